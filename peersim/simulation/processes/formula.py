"""The keys of the processes whose model is a formula over the user's own columns."""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from peersim.data.formula import Formula
from peersim.data.readers import Dataset
from peersim.data.roles import Roles
from peersim.data.roster import Roster
from peersim.errors import ConfigError, PeersimError, suggest
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import variance_names
from peersim.output.numbers import some_of
from peersim.settings import InvalidKeyError, Listed, Number, key_spelling
from peersim.simulation.processes.base import Process
from peersim.simulation.processes.outcomes import draw_outcomes
from peersim.simulation.processes.streams import Streams

_IN_THE_DATA = ("group_size", "covariates", "category_from_size", "pools", "missing_outcomes")


class FormulaProcess(Process):
    formula: str
    group: Annotated[tuple[str, ...], Listed, Field(min_length=1)]
    category: str | None = None
    beta: dict[str, Number] = Field(default_factory=dict)

    @property
    @abstractmethod
    def example(self) -> Roster:
        """A roster like those of its samples, with every term and category."""

    @model_validator(mode="before")
    @classmethod
    def _check_kinds(cls, given: Any) -> Any:
        keys = {key: value for key, value in given.items() if value is not None}
        for key, value in keys.items():
            if key_spelling(key) in _IN_THE_DATA:
                raise InvalidKeyError(
                    "is for the paper's design. Here 'data' and 'formula' say who is in which group"
                    " and pool, with what covariates, and whose outcome is seen",
                    key,
                )
            if key_spelling(key) == "beta" and not isinstance(value, dict):
                raise InvalidKeyError("must name its terms, as in {x: 1, peer(x): 0.5}", key)
        return keys

    def read(self, data: Dataset) -> tuple[Formula, Roster]:
        """Evaluate the formula for every member, whether or not the outcome is seen."""
        with blaming("formula"):
            formula = Formula.parse(self.formula, data, safe=True)
        return formula, Roster.of(data, formula, self.roles.split_for(data), missing="model")

    def outcome_column(self, formula: Formula, data: Dataset) -> str:
        """Where a drawn outcome is written."""
        if not formula.outcome.is_column:
            raise InvalidKeyError(
                f"must have a plain name left of ~, not {formula.outcome.name}: peersim draws that"
                " outcome itself",
                "formula",
            )
        (use,) = formula.outcome.uses()
        return data.find(use.column) or use.column

    def check_parameters(self) -> None:
        roster = self.example
        for term in sorted(self.beta.keys() - roster.terms.keys()):
            hint = suggest(term, roster.terms) if roster.terms else "It has none."
            raise InvalidKeyError(f"is not a coefficient of the formula. {hint}", "beta", term)
        if len(self.error.variance) not in (1, len(roster.levels)):
            wanted = f"or one for each value of '{self.category}': {some_of(roster.levels, 10)}"
            raise InvalidKeyError(
                f"must be one number, {wanted if self.category else 'unless there is a category'}",
                "error",
                "variance",
            )
        spreads = (abs(b) * roster.terms[term].std() for term, b in self.beta.items())
        self.check_limits({"beta": max(spreads, default=0)})

    def require_coefficients(self, kept: Collection[str]) -> None:
        """Refuse an effect of a term that `fit` drops: it would pass for the other terms'."""
        if dropped := [term for term in self.beta if self.beta[term] and term not in kept]:
            raise ConfigError(
                f"'beta' gives {dropped[0]} an effect, but that term has no coefficient: it is"
                " collinear with the other terms, or the pools absorb it."
            )

    @property
    def roles(self) -> Roles:
        return Roles(group=self.group, category=self.category)

    def fit_arguments(self) -> tuple[str, Roles]:
        return self.formula, self.roles

    @property
    def categories(self) -> int:
        return len(self.example.levels)

    @property
    def variables(self) -> int:
        return 1 + len(self.example.terms) + len(self.example.controls)

    @property
    def seen_share(self) -> float:
        return float(self.example.seen.mean())

    @property
    def error_variances(self) -> dict[str, float]:
        """By category."""
        variances = np.broadcast_to(self.error.variance, self.categories).tolist()
        return dict(zip(self.example.levels, variances, strict=True))

    def size_table(self) -> tuple[Ints, Floats]:
        roster = self.example
        sizes, counts = np.unique(roster.size[roster.outcomes_seen > 0], return_counts=True)
        return sizes, counts / counts.sum()

    def truth(self) -> dict[str, float]:
        names, variances = variance_names(self.example.levels), self.error_variances.values()
        beta = dict.fromkeys(self.example.terms, 0.0) | self.beta
        return self.model_truth(dict(zip(names, variances, strict=True))) | beta

    def outcomes(self, streams: Streams, roster: Roster) -> Floats:
        """(B, members) drawn from the model."""
        variances = np.array([self.error_variances[level] for level in roster.levels])
        return draw_outcomes(self, streams, roster, self.beta, variances[roster.category])


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Give an error the place of a key in the experiment."""
    try:
        yield
    except PeersimError as error:
        raise InvalidKeyError(f"is refused. {error}", key) from None


def as_frame(source: object, data: Dataset, labels: set[str]) -> pd.DataFrame:
    """Every column that can be read. Those of a pandas frame stay exactly as they are."""
    if isinstance(source, pd.DataFrame) and list(source.columns) == data.columns:
        return source.reset_index(drop=True)
    columns = {}
    for name in data.columns:
        for read in (data.labels,) if name in labels else (data.values, data.labels):
            try:
                columns[name] = read(name)
                break
            except PeersimError:  # If a formula needs the column, that says so.
                continue
    return pd.DataFrame(columns)


def label_columns(formula: Formula, roles: Roles, data: Dataset) -> set[str]:
    """The columns in which "01" and "1" are different."""
    uses = formula.uses()
    names = {use.column for use in uses} - {use.column for use in uses if not use.as_labels}
    names.update(roles.split_for(data).group, *formula.pools, filter(None, [roles.category]))
    return set(map(data.header, names))


def column_of(roster: Roster, outcomes: Floats, rows: int) -> Floats:
    """The outcome for each row of the roster's data, with NaN where it is unseen."""
    column = np.full(rows, math.nan)
    column[roster.positions[roster.seen]] = outcomes[roster.seen]
    return column
