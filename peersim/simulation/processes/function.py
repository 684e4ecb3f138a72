"""Samples from the user's own function, with or without their outcome."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from pydantic import BeforeValidator

from peersim.errors import DataError
from peersim.formula.factors import Levels
from peersim.model.numerics.compiled import Floats
from peersim.parameters import ERROR_VARIANCE, GROUP_VARIANCE, stem_of
from peersim.plugins import UserFunction, choose, describe_error, registered
from peersim.readers import Dataset, load
from peersim.sample.roster import Roster
from peersim.settings import InvalidKeyError, spelling
from peersim.simulation.processes.base import Viewer
from peersim.simulation.processes.formula import (
    FormulaProcess,
    column_of,
    fullest_of,
    outcome_column,
    spellings,
)
from peersim.simulation.processes.population import Shape, TrueModel
from peersim.simulation.processes.streams import TRIAL_GROUPS, TRIALS, Streams, generators

_ENTRY_POINTS = "peersim.processes"


class _Function(UserFunction):
    """`function(rng, groups)` gives a data frame."""

    process: str


def _function_from(data: Any) -> _Function:
    return choose(data, "process", {}, _Function, _ENTRY_POINTS)


def names_function(data: Any) -> bool:
    """Whether the value of the key `data` is a function, or stands for one."""
    if isinstance(data, Mapping):
        return any(spelling(key) == "process" and np.ndim(data[key]) == 0 for key in data)
    return callable(data) or (isinstance(data, str) and spelling(data) in registered(_ENTRY_POINTS))


class _FunctionBatch(NamedTuple):
    found: object  # the one sample, as the function gave it
    data: Dataset
    roster: Roster  # of the true model
    drawn: dict[str, Floats]  # the outcome's column, unless the function gives that too


class _FunctionViewer(Viewer):
    """Reads the function's own frame, so that no column passes through another form."""

    process: "FunctionProcess"

    def roster(self, batch: _FunctionBatch, index: int, levels: Levels) -> Roster:
        data = batch.data
        formula = self.formula(data)
        drawn = {
            name: column
            for outcome, column in batch.drawn.items()
            for name in spellings(outcome, formula, data)
        }
        roles = self.process.roles.split_for(data)
        return self.estimator.read_roster(data, formula, roles, levels=levels, drawn=drawn)

    def trial_batches(self) -> Iterator[_FunctionBatch]:
        for trial, sample in enumerate(self.process.trials):
            with suppress(DataError):
                yield self.process.with_outcome(sample, Streams.of_trial(trial))


class FunctionProcess(FormulaProcess):
    data: Annotated[_Function, BeforeValidator(_function_from)]

    viewer_class = _FunctionViewer
    foreign_keys: ClassVar[dict[str, str]] = FormulaProcess.foreign_keys | {
        "variables": "cannot go with a function for 'data': let the function draw them"
    }

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        return names_function(keys.get("data"))

    def _sample(self, rng: Generator, groups: int, levels: Levels) -> _FunctionBatch:
        found = self.data.function(rng, groups, **self.data.options)
        if not isinstance(found, Mapping) and not hasattr(found, "columns"):
            raise DataError(
                "the function must return a data frame with a row for each member, the column"
                f" '{', '.join(self.group)}' and the formula's columns, not an object of type"
                f" {type(found).__name__}."
            )
        data = load(found)
        return _FunctionBatch(found, data, self.read(data, levels), {})

    @cached_property
    def trials(self) -> list[_FunctionBatch]:
        """Several draws, since one may lack a rare category or a level."""
        rng = np.random.default_rng(0)
        groups = self.groups[0]
        trials = []
        problem = ""
        for _ in range(TRIALS):
            try:
                trial = self._sample(rng, groups, {})
                if trial.roster.outcome is None:
                    outcome_column(trial.roster.formula, trial.data)
                trials.append(trial)
            except InvalidKeyError:
                raise
            except (Exception, SystemExit) as error:
                problem = describe_error(error)
            if len(trials) * groups >= TRIAL_GROUPS:
                break
        if not trials:
            raise InvalidKeyError(
                f"is refused. '{self.data.process}' failed in each of {TRIALS} trials with"
                f" {groups:,} groups: {problem}",
                "data",
            )
        return trials

    @cached_property
    def example(self) -> Roster:
        return fullest_of([trial.roster for trial in self.trials])

    @cached_property
    def shape(self) -> Shape:
        shape = Shape.of(self.example, *(trial.roster for trial in self.trials))
        return replace(shape, has_known_sizes=False, is_batched=False, own_groups=None)

    @property
    def true_model(self) -> TrueModel:
        return replace(super().true_model, draws_outcome=self.example.outcome is None)

    def truth(self) -> dict[str, float]:
        """If the function gives the outcome, the only true values are those that the keys set."""
        if self.true_model.draws_outcome:
            return super().truth()
        keys = {GROUP_VARIANCE: "group_effect", ERROR_VARIANCE: "error"}
        key_of = {name: keys[stem_of(name)] for name in self.noise.truth()}
        key_of |= dict.fromkeys(self.example.terms, "beta")
        unknown = {name for name, key in key_of.items() if key not in self.model_fields_set}
        return {name: value for name, value in super().truth().items() if name not in unknown}

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        found = len(self.example.size)
        if abs(found / self.groups[0] - 1) > 0.2:
            in_pool = "" if self.example.pool is None else ", all in one pool"
            yield (
                f"'{self.data.process}' was asked for {self.groups[0]:,} groups, but gave {found:,}"
                f" with two or more members{in_pool}. Results are listed under the number asked"
                " for."
            )

    def describe(self) -> str:
        model = f"{self.data.process}; the model is {self.formula}"
        if self.true_model.draws_outcome:
            return f"Groups from {model}; {self.noise.describe()}."
        return f"Whole samples from {model}."

    def draw(self, streams: Streams, groups: int) -> _FunctionBatch:
        (rng,) = generators(streams.for_groups)
        sample = self._sample(rng, groups, self.example.factor_levels)
        return self.with_outcome(sample, streams)

    def with_outcome(self, sample: _FunctionBatch, streams: Streams) -> _FunctionBatch:
        _, data, roster, _ = sample
        if (roster.outcome is None) != self.true_model.draws_outcome:
            raise DataError("the function must give the outcome in every frame, or in none.")
        if roster.outcome is not None:
            return sample
        outcomes = column_of(roster, self.outcomes(streams, roster)[0], len(data))
        return sample._replace(drawn={outcome_column(roster.formula, data): outcomes})

    def frame(self, batch: _FunctionBatch, index: int) -> pd.DataFrame:
        return self.whole_frame(batch.found, batch.data).assign(**batch.drawn)
