"""The groups and covariates of the user's file or frame, with the outcome drawn anew."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field

from peersim.formula import Formula
from peersim.notes import Note
from peersim.output.numbers import counted
from peersim.readers import Dataset, load
from peersim.sample.checksum import checksum
from peersim.sample.roster import Roster
from peersim.simulation.process_keys import Groups
from peersim.simulation.processes.formula import FormulaProcess, blaming, column_of, outcome_column
from peersim.simulation.processes.ids import IdColumns, Ids
from peersim.simulation.processes.records import Shape
from peersim.simulation.processes.resampling import Batch, RosterViewer
from peersim.simulation.processes.streams import Streams, generators

_READING = ("sep", "decimal", "encoding", "sheet")


@dataclass(frozen=True, eq=False)
class _Source:
    """What is kept of the data besides the rosters, so that a worker needs no file."""

    name: str
    sha256: str
    frame: pd.DataFrame
    outcome: str  # its column
    ids: IdColumns
    notes: tuple[Note, ...]


class RosterProcess(FormulaProcess):
    groups: Groups = ()  # By default the data's own, which are then not resampled.
    data: Annotated[Any, Field(exclude=True)]
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: int | str | None = None

    # The same rows give the same samples, from whatever file or frame.
    not_in_stream: ClassVar[tuple[str, ...]] = ("groups", "data", *_READING)
    viewer_class = RosterViewer

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        return "data" in keys or "formula" in keys

    def used_by(self, formulas: Sequence[str], *, gives_frames: bool) -> Self:
        process = super().used_by(formulas, gives_frames=gives_frames)
        _ = process.source  # Read now, so that copies and workers share it.
        return process

    @cached_property
    def dataset(self) -> Dataset:
        return load(self.data, **{key: getattr(self, key) for key in _READING})

    @cached_property
    def example(self) -> Roster:
        with blaming("data"):
            roster = self.read(self.dataset)
        outcome_column(roster.formula, self.dataset)  # It refuses what cannot be drawn.
        return roster

    @cached_property
    def shape(self) -> Shape:
        return Shape.of(self.example)

    @cached_property
    def source(self) -> _Source:
        data = self.dataset
        roster = self.example
        formulas = self.formulas(data)
        notes = tuple(data.notes)  # before those on columns that play no part
        frame = self.whole_frame(self.data, data)
        outcome = outcome_column(roster.formula, data)
        if self.data_file:
            sha256 = hashlib.sha256(self.data_file.read_bytes()).hexdigest()
        else:
            used = set(frame) if self._gives_frames else self._columns_in(formulas)
            sha256 = checksum(frame, used - {outcome}, roster.positions[roster.seen])
        ids = Ids(data, roster).columns(formulas)
        return _Source(data.name, sha256, frame, outcome, ids, notes)

    def _columns_in(self, formulas: Sequence[Formula]) -> set[str]:
        """The columns of these formulas, and of the groups and categories."""
        names = [*self.example.roles.group, *filter(None, [self.category])]
        for formula in formulas:
            names += formula.columns()
        return {self.dataset.find(name) or name for name in names}

    @property
    def data_file(self) -> Path | None:
        return Path(self.data).expanduser() if isinstance(self.data, str | os.PathLike) else None

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        data = {"sha256": self.source.sha256, "resampled": bool(self.groups)}
        return {"data": data} | super().resolved(defaults=defaults)

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        yield from (f"{self.source.name}: {note}" for note in self.source.notes)
        for unit, column in zip(("group", "pool"), self.source.ids, strict=True):
            if self.groups and self._gives_frames and column and column not in self.source.frame:
                yield (
                    f"The values of the {unit}s' ids are used in the model, so a resample keeps"
                    f" them. To tell copies of a {unit} apart, use the new column '{column}'."
                )

    def describe(self) -> str:
        roster = self.example
        name = self.source.name
        has_outcome = roster.outcomes_seen > 0
        sizes = counted(self.shape.sizes[[0, -1]], "member")
        who = f"{counted([has_outcome.sum()], 'group')} of {sizes}"
        if roster.pool is not None:
            who += f", in {counted([len(np.unique(roster.pool[has_outcome]))], 'pool')}"
        parts = [f"The {who}, are those of {name}"]
        if self.groups:
            units = "Groups" if roster.pool is None else "Pools"
            parts = [f"{units} are resampled from {name}, which has {who}"]
        if not roster.seen.all():
            unseen = f"{(~roster.seen).sum():,} of its {len(roster):,} outcomes are missing"
            has_gaps = not roster.known(use.column for use in roster.formula.uses()).all()
            parts.append(f"{unseen}, or set aside for a missing covariate" if has_gaps else unseen)
        unused = len(self.source.frame) - len(roster)
        if unused:
            parts.append(f"{unused:,} of its rows are left out, as by the QMLE")
        return f"{'; '.join(parts)}; the model is {self.formula}; {self.noise.describe()}."

    def draw(self, streams: Streams, groups: int) -> Batch:
        if not self.groups:
            return Batch(None, self.outcomes(streams, self.example))
        roster = self.example
        resamples = [roster.resample(rng, groups) for rng in generators(streams.for_groups)]
        outcomes = [
            self.outcomes(streams.only(b), roster, one)[0] for b, one in enumerate(resamples)
        ]
        return Batch(resamples, outcomes)

    def frame(self, batch: Batch, index: int) -> pd.DataFrame:
        source = self.source
        roster = self.example
        if batch.resamples is None:
            frame = source.frame.copy()
            frame[source.outcome] = column_of(roster, batch.outcomes[index], len(frame))
            return frame
        members, group, _, pool = batch.resamples[index]
        frame = source.frame.take(roster.positions[members]).reset_index(drop=True)
        frame[source.outcome] = np.where(roster.seen[members], batch.outcomes[index], np.nan)
        if source.ids.group is not None:
            frame[source.ids.group] = group + 1
        if pool is not None:
            frame[source.ids.pool] = pool[group] + 1
        return frame
