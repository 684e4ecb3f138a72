"""Processes whose model is a formula over the user's own columns, and drawing their outcomes."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from peersim.errors import DataError, PeersimError, suggest
from peersim.formula import Formula
from peersim.formula.factors import Levels
from peersim.model.equations import BETWEEN_SLOPE, within_slope
from peersim.model.numerics.compiled import Floats, Ints, compiled
from peersim.notes import Note, Severity
from peersim.output.numbers import some_of
from peersim.readers import Dataset, load
from peersim.sample.frames import as_frame, label_columns
from peersim.sample.groups import Roles
from peersim.sample.listing import read_roster
from peersim.sample.roster import Grouping, Roster
from peersim.settings import InvalidKeyError, Listed, Number, key_spelling
from peersim.simulation.processes.base import Process
from peersim.simulation.processes.coding import all_levels
from peersim.simulation.processes.population import TrueModel, Variances, peer_effects
from peersim.simulation.processes.streams import Streams, fill_normal

_IN_THE_DATA = (
    "is for groups that are drawn. Here 'data' and 'formula' say who is in which group and pool,"
    " with what covariates, and whose outcome is seen"
)
_READERS = ("dataset", "trials")  # the cached properties that hold a `Dataset`


class FormulaProcess(Process):
    formula: str
    group: Annotated[tuple[str, ...], Listed, Field(min_length=1)]
    category: str | None = None
    beta: dict[str, Number] = Field(default_factory=dict)

    # Other processes' keys, each with the reason why this one lacks it.
    foreign_keys: ClassVar[dict[str, str]] = dict.fromkeys(
        ("group_size", "covariates", "category_from_size", "pools", "missing_outcomes"),
        _IN_THE_DATA,
    )
    _own_formulas: tuple[str, ...] = ()  # the estimators'
    _gives_frames: bool = False

    @property
    @abstractmethod
    def example(self) -> Roster:
        """A roster like those of its samples, with every term and category."""

    @model_validator(mode="before")
    @classmethod
    def _check_kinds(cls, given: Any) -> Any:
        keys = {key: value for key, value in given.items() if value is not None}
        for key, value in keys.items():
            if key_spelling(key) in cls.foreign_keys:
                raise InvalidKeyError(cls.foreign_keys[key_spelling(key)], key)
            if key_spelling(key) == "beta" and not isinstance(value, dict):
                raise InvalidKeyError("must name its terms, as in {x: 1, peer(x): 0.5}", key)
        return keys

    def __getstate__(self) -> dict[Any, Any]:
        """A worker gets what was learnt from the data, and not their readers."""
        state = super().__getstate__()
        kept = {name: value for name, value in state["__dict__"].items() if name not in _READERS}
        return state | {"__dict__": kept}

    def used_by(self, formulas: Sequence[str], *, gives_frames: bool) -> Self:
        process = self.model_copy()
        process._own_formulas = tuple(formulas)
        process._gives_frames = gives_frames
        return process

    def read(self, data: Dataset, levels: Levels | None = None) -> Roster:
        """Evaluate the formula for every member, whether or not the outcome is seen."""
        with errors_under_key("formula"):
            formula = self.parse(self.formula, data)
        roles = self.roles.split_for(data)
        return read_roster(data, formula, roles, missing="model", levels=levels)

    def formulas(self, data: Dataset) -> list[Formula]:
        """The true model and the estimators' own. One that is refused is reported by its trial."""
        found = []
        for text in dict.fromkeys([self.formula, *self._own_formulas]):
            with suppress(PeersimError):
                found.append(self.parse(text, data))
        return found

    def whole_frame(self, source: object, data: Dataset) -> pd.DataFrame:
        """The data for the user's own code, with the labels and numbers that the formulas read."""
        labels = set()
        numbers = set()
        for formula in self.formulas(data):
            with suppress(PeersimError):
                labels |= label_columns(formula, self.roles, data)
            numbers |= {data.header(use.column) for use in formula.uses() if not use.as_labels}
        for name in labels & numbers:  # Numbers serve as both, unless they merge 1.1 and 1.10.
            with suppress(PeersimError):
                if data.values(name).nunique() == data.labels(name).nunique():
                    labels.remove(name)
        return as_frame(source, data, labels)

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        roster = self.example
        for term in sorted(self.beta.keys() - roster.terms.keys()):
            hint = suggest(term, roster.terms) if roster.terms else "It has none."
            raise InvalidKeyError(f"is not a coefficient of the formula. {hint}", "beta", term)
        each = f"or one for each value of '{self.category}': {some_of(roster.levels, 10)}"
        alternative = each if self.category else "unless there is a category"
        self._check_variance_counts(len(roster.levels), alternative)
        spreads = (abs(b) * roster.values[term].std() for term, b in self.beta.items())
        self._check_signals(beta=max(spreads, default=0))
        return self

    @property
    def roles(self) -> Roles:
        return Roles(group=self.group, category=self.category)

    @property
    def true_model(self) -> TrueModel:
        return TrueModel(self.formula, self.roles, self.example.factor_levels)

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        draws_outcome = self.true_model.draws_outcome
        for note in self.example.notes:
            if note.severity is Severity.ALERT:
                yield str(Note.of("warning_of_process", draws_outcome=draws_outcome, note=note))

    def truth(self) -> dict[str, float]:
        beta = dict.fromkeys(self.example.terms, 0.0) | self.beta
        return peer_effects(self.lambda_) | self.noise.truth() | beta

    def describe_model(self) -> str:
        return f"the model is {self.formula}; {self.noise.describe()}"

    def outcomes(
        self, streams: Streams, roster: Roster, resample: Grouping | None = None
    ) -> Floats:
        """Outcomes drawn from the model. Shape (B, members)."""
        variances = self.variances_of(roster)
        return draw_outcomes(self, streams, roster, self.beta, variances, resample=resample)

    def variances_of(self, roster: Roster) -> Variances:
        """Those of a sample's groups. Refuse a sample that the design's parameters do not fit."""
        for term in filter(self.beta.get, self.beta):
            if term not in roster.terms:
                raise DataError(f"this frame has no term {term}, which 'beta' gives an effect.")
        if not set(roster.levels) <= set(self.shape.categories):
            raise DataError(f"a value of '{self.category}' was in no trial, so it has no variance.")
        numbers = np.array([self.shape.categories.index(level) for level in roster.levels])
        return self.noise.variances(roster.size, numbers[roster.category])


def fullest_of(trials: Sequence[Roster]) -> Roster:
    """The trial with most categories and terms, coded with every level that any of them has."""
    fullest = max(trials, key=lambda one: (len(one.levels), len(one.terms)))
    levels = all_levels([roster.factor_levels for roster in trials])
    return replace(fullest, factor_levels=levels).regrouped(fullest.grouping)


@contextmanager
def errors_under_key(*path: str | int) -> Iterator[None]:
    """Report an error in the block as a fault of this key of the experiment."""
    try:
        yield
    except PeersimError as error:
        raise InvalidKeyError(f"is refused. {error}", *path) from None


def outcome_column(formula: Formula, data: Dataset) -> str:
    """The name of the column that a drawn outcome is written to."""
    if not formula.outcome.is_column:
        raise InvalidKeyError(
            f"must have a plain name left of ~, not {formula.outcome.name}: peersim draws that"
            " outcome itself",
            "formula",
        )
    (use,) = formula.outcome.uses()
    return data.find(use.column) or use.column


def spellings(outcome: str, formula: Formula, data: Dataset) -> list[str]:
    """How a formula's left side spells the drawn `outcome`, which the data may lack."""
    return [
        use.column
        for use in formula.outcome.uses()
        if data.find(use.column) in (outcome, None) and load({outcome: [0]}).find(use.column)
    ]


def column_of(roster: Roster, outcomes: Floats, rows: int) -> Floats:
    """The outcome for each row of the roster's data, with NaN where it is unseen."""
    if np.count_nonzero(roster.seen) == rows:
        return outcomes[:rows]
    column = np.full(rows, np.nan)
    column[roster.positions[roster.seen]] = outcomes[roster.seen]
    return column


def draw_outcomes(
    process: Process,
    streams: Streams,
    roster: Roster,
    beta: Mapping[str, float],
    variances: Variances,
    *,
    full_mean: bool = False,
    resample: Grouping | None = None,
) -> Floats:
    """Return (B, members) outcomes, given β by term and the variances of the roster's groups.

    With a `resample`, they are for its members, who keep the terms that they have in the roster.
    """
    chosen, group, origin, _ = resample or roster.grouping
    size = roster.size[origin]
    batch = len(streams)
    groups = len(size)
    members = len(chosen)
    signal = signal_of(roster, beta, chosen)
    error_sd = np.sqrt(variances.error[origin])
    steps = np.arange(batch + 1)
    listed = np.bincount(group)
    unlisted = size - listed  # Those whom only a size column counts are peers too.

    errors = np.empty((batch, members))
    by_group = np.zeros((2, batch, groups))
    effects, others = by_group
    fill_normal(streams.for_values, errors.reshape(1, -1), steps * members)
    fill_normal(streams.for_values, by_group.reshape(2, -1)[: 1 + unlisted.any()], steps * groups)
    process.noise.reshape(streams, errors.reshape(-1), steps * members, effects)
    effects *= np.sqrt(variances.group_effect[origin])
    if unlisted.any():
        others *= error_sd * np.sqrt(unlisted)
        others += unlisted * np.bincount(group, signal) / listed

    within, between = multipliers(process.lambda_, size, full_mean=full_mean)
    solve(errors, signal, error_sd, effects, others, group, size, within, between)
    return errors


def signal_of(roster: Roster, beta: Mapping[str, float], members: Ints | slice) -> Floats:
    """zβ for these members."""
    signal = np.zeros(len(roster))[members]
    for term in filter(beta.get, roster.covariates):
        signal += beta[term] * roster.values[term][members]
    return signal


def multipliers(lam: float, size: Ints, *, full_mean: bool = False) -> tuple[Floats, float]:
    """What the peer effect makes of a deviation in groups of these sizes, and of a group's mean."""
    a = 1 + lam * within_slope(size, full_mean=full_mean)
    b = 1 + lam * BETWEEN_SLOPE
    return 1 / a, 1 / b


@compiled
def solve(
    values: Floats,
    signal: Floats,
    error_sd: Floats,
    effects: Floats,
    totals: Floats,
    group: Ints,
    size: Ints,
    within: Floats,
    between: float,
) -> None:
    """Turn unit errors into y = (u − ū)/a + (ū + α)/b in place, where u = zβ + ε.

    `totals` (B, R) starts as the sum of u over the members who are not listed.
    """
    for b in range(len(values)):
        u = values[b]
        shared = totals[b]
        for i in range(len(u)):
            u[i] = signal[i] + error_sd[group[i]] * u[i]
            shared[group[i]] += u[i]
        for r in range(len(shared)):
            shared[r] = shared[r] / size[r] * (between - within[r]) + effects[b, r] * between
        for i in range(len(u)):
            u[i] = u[i] * within[group[i]] + shared[group[i]]
