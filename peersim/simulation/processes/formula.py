"""What the processes share whose model is a formula over the user's own columns."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from peersim.errors import PeersimError, suggest
from peersim.formula import Formula
from peersim.formula.factors import Levels
from peersim.model.numerics.compiled import Floats
from peersim.notes import Note, Severity
from peersim.output.numbers import some_of
from peersim.readers import Dataset, load
from peersim.sample.listing import read_roster
from peersim.sample.roles import Roles
from peersim.sample.roster import Grouping, Roster
from peersim.sample.whole_frame import as_frame, label_columns
from peersim.settings import InvalidKeyError, Listed, Number, key_spelling
from peersim.simulation.processes.base import Process
from peersim.simulation.processes.outcomes import draw_outcomes
from peersim.simulation.processes.records import TrueModel, peer_effects
from peersim.simulation.processes.streams import Streams

_IN_THE_DATA = ("group_size", "covariates", "category_from_size", "pools", "missing_outcomes")
_READERS = ("dataset", "trials")  # the cached properties that hold a `Dataset`


class FormulaProcess(Process):
    formula: str
    group: Annotated[tuple[str, ...], Listed, Field(min_length=1)]
    category: str | None = None
    beta: dict[str, Number] = Field(default_factory=dict)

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
            if key_spelling(key) in _IN_THE_DATA:
                raise InvalidKeyError(
                    "is for the paper's design. Here 'data' and 'formula' say who is in which group"
                    " and pool, with what covariates, and whose outcome is seen",
                    key,
                )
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
        with blaming("formula"):
            formula = Formula.parse(self.formula, data, safe=True)
        return read_roster(
            data, formula, self.roles.split_for(data), missing="model", levels=levels
        )

    def formulas(self, data: Dataset) -> list[Formula]:
        """The true model and the estimators' own. One that is refused is reported by its trial."""
        found = []
        for text in dict.fromkeys([self.formula, *self._own_formulas]):
            with suppress(PeersimError):
                found.append(Formula.parse(text, data, safe=True))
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
        for key, distribution in self.distributions.items():
            if len(distribution.variance) not in (1, len(roster.levels)):
                each = f"or one for each value of '{self.category}': {some_of(roster.levels, 10)}"
                otherwise = each if self.category else "unless there is a category"
                raise InvalidKeyError(f"must be one number, {otherwise}", key, "variance")
        spreads = (abs(b) * roster.values[term].std() for term, b in self.beta.items())
        self._check_signals({"beta": max(spreads, default=0)})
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

    def outcomes(
        self, streams: Streams, roster: Roster, resample: Grouping | None = None
    ) -> Floats:
        """(B, members) drawn from the model."""
        numbers = np.array([self.shape.categories.index(level) for level in roster.levels])
        variances = self.noise.variances(roster.size, numbers[roster.category])
        return draw_outcomes(self, streams, roster, self.beta, variances, resample=resample)


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Give an error the place of a key in the experiment."""
    try:
        yield
    except PeersimError as error:
        raise InvalidKeyError(f"is refused. {error}", key) from None


def outcome_column(formula: Formula, data: Dataset) -> str:
    """Where a drawn outcome is written."""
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
    column = np.full(rows, np.nan)
    column[roster.positions[roster.seen]] = outcomes[roster.seen]
    return column
