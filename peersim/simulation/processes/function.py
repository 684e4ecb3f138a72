"""Samples from the user's own function, with or without their outcome."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from pydantic import BeforeValidator, model_validator

from peersim.data.readers import load
from peersim.data.roster import Roster
from peersim.errors import DataError
from peersim.settings import InvalidKeyError, spelling
from peersim.simulation.processes.base import TRIALS
from peersim.simulation.processes.formula import (
    FormulaProcess,
    as_frame,
    blaming,
    column_of,
    label_columns,
)
from peersim.simulation.processes.streams import Streams, generators
from peersim.user_code.plugins import UserFunction, choose, describe_error, registered

_ENTRY_POINTS = "peersim.processes"
_TRIAL_GROUPS = 2000  # enough of them


class _Function(UserFunction):
    """`function(rng, groups)` gives a data frame."""

    process: str


def names_function(data: Any) -> bool:
    """Whether the value of the key `data` is a function, or stands for one."""
    if isinstance(data, Mapping):
        return any(spelling(key) == "process" and np.ndim(data[key]) == 0 for key in data)
    return callable(data) or (isinstance(data, str) and spelling(data) in registered(_ENTRY_POINTS))


class _Trials(NamedTuple):
    roster: Roster
    has_outcome: bool


class FunctionProcess(FormulaProcess):
    data: Annotated[
        _Function,
        BeforeValidator(lambda data: choose(data, "process", {}, _Function, _ENTRY_POINTS)),
    ]

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        return names_function(keys.get("data"))

    @model_validator(mode="after")
    def _check_with_trials(self) -> Self:
        self.check_parameters()
        return self

    def _call(self, rng: Generator, groups: int) -> object:
        found = self.data.function(rng, groups, **self.data.options)
        if not isinstance(found, Mapping) and not hasattr(found, "columns"):
            raise DataError(
                "the function must return a data frame with a row for each member, the column"
                f" '{', '.join(self.group)}' and the formula's columns, not an object of type"
                f" {type(found).__name__}."
            )
        return found

    @cached_property
    def _trials(self) -> _Trials:
        """Several draws, since one may lack a rare category or a dummy's level."""
        rng, groups = np.random.default_rng(0), self.groups[0]
        rosters: list[Roster] = []
        problem = ""
        for _ in range(TRIALS):
            try:
                found = self._call(rng, groups)
                data = load(found)
                formula, roster = self.read(data)
                if roster.outcome is None:
                    self.outcome_column(formula, data)
                rosters.append(roster)
            except InvalidKeyError:
                raise
            except (Exception, SystemExit) as error:
                problem = describe_error(error)
            if len(rosters) * groups >= _TRIAL_GROUPS:
                break
        with blaming("data"):
            if not rosters:
                raise DataError(
                    f"'{self.data.process}' failed in each of {TRIALS} trials with {groups:,}"
                    f" groups: {problem}"
                )
        fullest = max(rosters, key=lambda one: (len(one.levels), len(one.terms)))
        terms = {name: column for one in [fullest, *rosters] for name, column in one.terms.items()}
        return _Trials(replace(fullest, terms=terms), fullest.outcome is not None)

    @property
    def example(self) -> Roster:
        return self._trials.roster

    @property
    def follows_model(self) -> bool:
        return not self._trials.has_outcome

    @property
    def is_batched(self) -> bool:
        return False

    def truth(self) -> dict[str, float]:
        """Of an outcome that is the function's own, nothing is known but what the keys say."""
        truth = super().truth()
        if self.follows_model:
            return truth

        def key(name: str) -> str:
            by_stem = {"sigma2_alpha": "group_effect", "sigma2_eps": "error"}
            return "beta" if name in self.example.terms else by_stem.get(name.split("[")[0], "")

        return {name: truth[name] for name in truth if key(name) in {"", *self.model_fields_set}}

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        if abs((found := len(self.example.size)) / self.groups[0] - 1) > 0.2:
            yield (
                f"'{self.data.process}' was asked for {self.groups[0]:,} groups, but gave {found:,}"
                " with two or more members. Results are listed under the number asked for."
            )

    def describe(self) -> str:
        if not self.follows_model:
            return f"Whole samples from {self.data.process}; the model is {self.formula}."
        parts = [f"Groups from {self.data.process}", f"the model is {self.formula}"]
        return f"{'; '.join([*parts, *self.describe_noise()])}."

    def draw(self, streams: Streams, groups: int) -> pd.DataFrame:
        (rng,) = generators(streams.for_groups)
        data = load(found := self._call(rng, groups))
        formula, roster = self.read(data)
        frame = as_frame(found, data, label_columns(formula, self.roles, data))
        if (roster.outcome is None) != self.follows_model:
            raise DataError("the function must give the outcome in every frame, or in none.")
        if roster.outcome is not None:
            return frame
        # Without its first level a factor's dummies mean something else, so no term may be absent.
        if lacking := [term for term in self.beta if self.beta[term] and term not in roster.terms]:
            raise DataError(f"this frame has no term {lacking[0]}, which 'beta' gives an effect.")
        if unknown := sorted(set(roster.levels) - set(self.example.levels)):
            raise DataError(f"the category '{unknown[0]}' was in no trial, so it has no variance.")
        outcomes = column_of(roster, self.outcomes(streams, roster)[0], len(frame))
        return frame.assign(**{self.outcome_column(formula, data): outcomes})

    def frame(self, batch: pd.DataFrame, index: int) -> pd.DataFrame:
        return batch.copy()
