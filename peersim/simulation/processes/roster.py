"""The groups and covariates of the user's file or frame, with the outcome drawn anew."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from peersim.data.formula import Formula
from peersim.data.readers import load
from peersim.data.roster import Roster
from peersim.data.template import Template
from peersim.errors import ConfigError
from peersim.estimators import Estimator
from peersim.model.numerics.compiled import Floats
from peersim.output.numbers import counted
from peersim.simulation.processes.base import Groups, View
from peersim.simulation.processes.formula import (
    FormulaProcess,
    as_frame,
    blaming,
    column_of,
    label_columns,
)
from peersim.simulation.processes.streams import Streams, generators

_READING = ("sep", "decimal", "encoding", "sheet")
# Functions whose value for one member depends on who else is in the sample.
_OF_WHOLE_SAMPLE = re.compile(r"\b(center|scale|poly|bs|contr\.\w+)\b")


@dataclass(frozen=True, eq=False)
class _Source:
    """All that is needed of the data, so that a worker needs no file."""

    name: str
    sha256: str
    frame: pd.DataFrame
    roster: Roster
    outcome: str  # its column
    pools: tuple[tuple[str, ...], ...]  # the formula's factors after |
    group_id: str  # the columns in which a resample numbers its groups ...
    pool_id: str | None  # ... and its pools
    notes: tuple[str, ...]


class _Batch(NamedTuple):
    resamples: list[Roster] | None
    outcomes: Floats | list[Floats]  # for the members of the roster, or of each resample


class RosterProcess(FormulaProcess):
    groups: Groups = ()  # By default the data's own, which are then not resampled.
    data: Annotated[Any, Field(exclude=True)]
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: int | str | None = None

    # The same rows give the same samples, from whatever file or frame.
    not_in_stream: ClassVar[tuple[str, ...]] = ("groups", "data", *_READING)
    _is_for_planning: bool = False

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        return "data" in keys or "formula" in keys

    @model_validator(mode="after")
    def _check_with_data(self) -> Self:
        self.check_parameters()
        return self

    @cached_property
    def source(self) -> _Source:
        with blaming("data"):
            data = load(self.data, **{key: getattr(self, key) for key in _READING})
            formula, roster = self.read(data)
            notes = tuple(data.notes)  # before those on columns that play no part
            frame = as_frame(self.data, data, label_columns(formula, self.roles, data))
        if path := self.data_file:
            content = path.read_bytes()
        else:
            as_text = {name: str for name in frame if frame[name].dtype == object}
            rows = pd.util.hash_pandas_object(frame.astype(as_text), index=False).to_numpy()
            content = repr(list(frame.columns)).encode() + rows.tobytes()

        # Of the columns of an id, renumber one that plays no other part.
        taken = {data.find(use.column) for use in formula.uses()} | {data.find(self.category or "")}
        absorbed = (names for names in formula.pools if ":".join(names) == roster.pool_name)
        pool_id = min(map(data.header, next(absorbed, ())), key=taken.__contains__, default=None)
        taken.update(data.header(name) for names in formula.pools for name in names)
        group = self.roles.split_for(data).group[::-1]
        return _Source(
            data.name,
            hashlib.sha256(content).hexdigest(),
            frame,
            roster,
            self.outcome_column(formula, data),
            formula.pools,
            min(map(data.header, group), key=taken.__contains__),
            pool_id,
            notes,
        )

    @property
    def example(self) -> Roster:
        return self.source.roster

    @property
    def data_file(self) -> Path | None:
        return Path(self.data).expanduser() if isinstance(self.data, str | os.PathLike) else None

    @property
    def needs_python(self) -> bool:
        return self.data_file is None or super().needs_python

    @property
    def own_groups(self) -> int:
        return int(np.count_nonzero(self.example.outcomes_seen))

    @property
    def group_counts(self) -> tuple[int, ...]:
        return self.groups or (self.own_groups,)

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        data = {"sha256": self.source.sha256, "resampled": bool(self.groups)}
        return {"data": data} | super().resolved(defaults=defaults)

    def for_planning(self, groups: int) -> Self:
        process = super().for_planning(groups)
        process._is_for_planning = True
        return process

    def trial(self) -> tuple[Self, int]:
        return self.model_copy(update={"groups": ()}), self.own_groups

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        yield from (f"{self.source.name}: {note}" for note in self.source.notes)

    def describe(self) -> str:
        roster, name = self.example, self.source.name
        sizes = self.size_table()[0]
        who = f"{counted([self.own_groups], 'group')} of {counted(sizes[[0, -1]], 'member')}"
        if roster.pool is not None:
            who += (
                f", in {counted([len(np.unique(roster.pool[roster.outcomes_seen > 0]))], 'pool')}"
            )
        parts = [f"The {who}, are those of {name}"]
        if self.groups:
            units = "Groups" if roster.pool is None else "Pools"
            parts = [f"{units} are resampled from {name}, which has {who}"]
        if unseen := len(roster) - int(roster.seen.sum()):
            parts.append(f"{unseen:,} of its {len(roster):,} outcomes are unseen")
        if unused := len(self.source.frame) - len(roster):
            parts.append(f"{unused:,} of its rows are left out, as in a fit")
        return f"{'; '.join([*parts, f'the model is {self.formula}', *self.describe_noise()])}."

    def draw(self, streams: Streams, groups: int) -> _Batch:
        if not self.groups:
            return _Batch(None, self.outcomes(streams, self.example))
        rosters = [self.example.resample(rng, groups) for rng in generators(streams.for_groups)]
        outcomes = [self.outcomes(streams.only(b), one)[0] for b, one in enumerate(rosters)]
        return _Batch(rosters, outcomes)

    def frame(self, batch: _Batch, index: int) -> pd.DataFrame:
        source, outcomes = self.source, batch.outcomes[index]
        if batch.resamples is None:
            frame = source.frame.copy()
            frame[source.outcome] = column_of(source.roster, outcomes, len(frame))
            return frame
        roster = batch.resamples[index]
        frame = source.frame.take(roster.positions).reset_index(drop=True)
        frame[source.outcome] = np.where(roster.seen, outcomes, np.nan)
        frame[source.group_id] = roster.group + 1
        if roster.pool is not None:
            frame[source.pool_id] = roster.pool[roster.group] + 1
        return frame

    def views(self, batch: _Batch, estimator: Estimator) -> list[View] | None:
        template, survives, is_exact = self._template(estimator)
        if template is None:
            return None
        if batch.resamples is None:
            sample = template.sample(np.asarray(batch.outcomes))
            return [View(np.arange(len(sample)), sample, template.prepared)]
        if not (survives and (is_exact or self._is_for_planning)):
            return None
        # A resample may lack a category or a dummy's level, which only `fit` itself would drop.
        parts = template.resampled(batch.resamples, list(batch.outcomes))
        return [View(*part, template.prepared, refit_failures=True) for part in parts]

    @cached_property
    def _templates(self) -> dict[str, tuple[Template | None, bool, bool]]:
        return {}

    def _template(self, estimator: Estimator) -> tuple[Template | None, bool, bool]:
        """The formula evaluated once, if it has the drawn outcome.

        Also whether its terms keep their meaning in a resample, and whether even their values.
        """
        if (key := estimator.model_dump_json()) not in self._templates:
            self._templates[key] = self._evaluate(estimator)
        return self._templates[key]

    def _evaluate(self, estimator: Estimator) -> tuple[Template | None, bool, bool]:
        source = self.source
        typical = self.outcomes(Streams(np.random.SeedSequence(0), range(1)), source.roster)
        data = load(self.frame(_Batch(None, typical), 0))
        formula = Formula.parse(estimator.formula or self.formula, data, safe=True)
        if source.outcome not in {data.find(use.column) for use in formula.outcome.uses()}:
            raise ConfigError(
                f"its formula must have '{source.outcome}' left of ~. No other column is drawn"
                " anew, so the design's true values say nothing about one."
            )
        if not formula.outcome.is_column:
            return None, False, False
        prepared = estimator.prepare(data, formula, self.roles.split_for(data))
        if estimator.formula is None and estimator.has_coefficients:
            self.require_coefficients(prepared.terms)

        used = {data.header(use.column) for use in formula.uses()}
        has_own_pools = formula.pools and (formula.pools != source.pools or len(source.pools) > 1)
        survives = not (has_own_pools or used & {source.group_id, source.pool_id})
        rows = prepared.roster.positions
        is_filled_in = any(data.labels(name).isna().to_numpy()[rows].any() for name in used)
        is_exact = not (is_filled_in or _OF_WHOLE_SAMPLE.search(formula.text))
        return Template(prepared, source.roster), survives, is_exact
