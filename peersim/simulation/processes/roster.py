"""The groups and covariates of the user's file or frame, with the outcome drawn anew.

The groups are kept as they are, or resampled. An estimator's formula is read once on the whole
data, and then picked or evaluated for the rows of each sample.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field

from peersim.errors import ConfigError, DataError
from peersim.estimators import Estimator
from peersim.formula import Formula
from peersim.formula.expression import Expression
from peersim.formula.factors import Levels, as_levels
from peersim.formula.functions import Dependence
from peersim.formula.members import Variable
from peersim.model.numerics.compiled import Floats
from peersim.notes import Note
from peersim.readers import Dataset, load
from peersim.sample.frames import checksum
from peersim.sample.groups import codes_of
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Grouping, Roster
from peersim.sample.template import Template
from peersim.simulation.processes.base import Groups, Viewer
from peersim.simulation.processes.coding import View
from peersim.simulation.processes.formula import (
    FormulaProcess,
    column_of,
    errors_under_key,
    outcome_column,
    spellings,
)
from peersim.simulation.processes.population import Shape
from peersim.simulation.processes.streams import TRIALS, Streams, generators
from peersim.wording import counted

_READING = ("sep", "decimal", "encoding", "sheet")


class _IdColumns(NamedTuple):
    """The columns in which a resample's frame numbers its groups and its pools."""

    group: str | None  # None where the pool's is one of the group's columns, and is enough
    pool: str | None


class _Ids:
    """Tells apart the copies of a group or a pool in a resample, in a fit and in a frame.

    A column that is only an id can be numbered anew. One whose values a formula reads cannot.
    """

    def __init__(self, data: Dataset, design: Roster) -> None:
        self._data = data
        self._design = design
        self._pool = self.headers(design.pool_factor)
        terms = [use.column for use in design.formula.uses()]
        self._in_model = set(self.headers([*terms, *filter(None, [design.roles.category])]))

    def is_within_pools(self, factor: Iterable[str]) -> bool:
        """Whether a factor after | has all the pools' columns, and so new levels in each copy."""
        return bool(self._pool) and set(self._pool) <= set(self.headers(factor))

    def pool_dummies(self, formula: Formula) -> list[Expression]:
        """A formula's dummies for the resampled pools, as C(school), which each copy gets anew."""
        dummies = [factor for factor in formula.factors.values() if self._is_pool_dummies(factor)]
        read = self._in_model.union(self._columns_read(formula, dummies))
        return dummies if read.isdisjoint(self._pool) else []

    def columns(self, formulas: Sequence[Formula]) -> _IdColumns:
        """Choose among the ids' columns one that no formula reads, or else add one."""
        taken = set(self._in_model)
        for formula in formulas:
            taken.update(self._columns_read(formula, self.pool_dummies(formula)))
            for factor in formula.pools:
                if not self.is_within_pools(factor):
                    taken.update(self.headers(factor))
        pool = None
        if self._pool:
            free = [name for name in self._pool if name not in taken]
            pool = free[0] if free else self._data.unused_name("resampled_pool")

        taken.update(self.headers(name for f in formulas for names in f.pools for name in names))
        group = self.headers(self._design.roles.group)
        free = [name for name in group if name not in taken]
        for name in free:
            is_whole_id = self._data.labels(name).nunique() >= len(self._design.size)
            if is_whole_id:
                return _IdColumns(name, pool)
        if pool in group:
            return _IdColumns(None, pool)
        return _IdColumns(free[-1] if free else self._data.unused_name("resampled_group"), pool)

    def headers(self, names: Iterable[str]) -> list[str]:
        """The columns' names as the data spell them."""
        return [self._data.find(name) or name for name in names]

    def _is_pool_dummies(self, factor: Expression) -> bool:
        columns = self.headers(use.column for use in factor.uses())
        return factor.is_plain_dummies and columns == self._pool

    def _columns_read(self, formula: Formula, excluded: Sequence[Expression]) -> list[str]:
        """The columns in a formula's outcome and terms, other than the `excluded` factors."""
        others = [factor for factor in formula.factors.values() if factor not in excluded]
        return self.headers(use.column for one in [formula.outcome, *others] for use in one.uses())


class _Source(NamedTuple):
    """What is kept of the data besides the rosters, so that a worker needs no file."""

    name: str
    sha256: str
    frame: pd.DataFrame
    outcome: str  # its column
    ids: _IdColumns
    notes: tuple[Note, ...]


class _RosterBatch(NamedTuple):
    resamples: list[Grouping] | None
    outcomes: Floats | list[Floats]  # for the members of the roster, or of each resample


class _RosterViewer(Viewer):
    """Keeps the estimator's own roster, whose members and pools may differ from the design's."""

    process: "RosterProcess"

    def __init__(self, process: "RosterProcess", estimator: Estimator) -> None:
        super().__init__(process, estimator)
        design = process.example
        formula = self.formula(process.dataset)
        self._drawn = spellings(process.source.outcome, formula, process.dataset)
        if not self._drawn:
            raise ConfigError(
                f"its formula must have '{process.source.outcome}' left of ~. No other column is"
                " drawn anew, so the design's true values say nothing about one."
            )
        prepared = self._whole_data(formula, {})
        subset = prepared.roster.subset
        if subset and subset.reads_outcome:
            raise ConfigError("its subset cannot depend on the outcome, which is drawn anew.")
        if estimator.formula is None and estimator.capabilities.has_coefficients:
            _require_coefficients(process.beta, prepared)
        self.coding = self.coding_from([prepared])
        drops_a_level = not prepared.roster.factor_levels.items() <= self.coding.levels.items()
        if drops_a_level:
            prepared = self._whole_data(formula, self.coding.levels)

        roster = prepared.roster
        self._template = Template(prepared, design) if formula.outcome.is_column else None
        # The place in this roster of each of the design's members, or −1. Shape (N,).
        self._place = pd.Index(roster.positions).get_indexer(design.positions)

        # What gets new levels in each copy of a pool: the absorbed factor, and other columns.
        ids = _Ids(process.dataset, design)
        self._copies_pools = ids.is_within_pools(roster.pool_factor)
        self._cluster_by = ids.headers(roster.roles.cluster_by)
        dummies = ids.pool_dummies(formula)
        within_pools = filter(ids.is_within_pools, formula.pools)
        self._second_factors = [factor for factor in within_pools if factor in roster.other_pools]
        self._pool_ids = [use.column for factor in dummies for use in factor.uses()]
        renewed = {factor.name for factor in dummies}
        levels = {name: own for name, own in roster.factor_levels.items() if name not in renewed}
        self._roster = replace(roster, factor_levels=levels)

        has_designs_pools = formula.pools == design.formula.pools and len(formula.pools) == 1
        self._keeps_terms = not self._pool_ids and (has_designs_pools or not formula.pools)
        is_filled_in = not roster.known(use.column for use in formula.uses()).all()
        factors = roster.formula.factors.values()  # with any instruments
        is_by_group = all(factor.depends_on in Dependence.GROUP for factor in factors)
        self._keeps_values = is_by_group and not is_filled_in

    def _whole_data(self, formula: Formula, levels: Levels, trial: int = 0) -> Prepared:
        """Read the data as `fit` would, with a typical outcome."""
        data = self.process.dataset
        design = self.process.example
        outcome = self.process.outcomes(Streams.of_trial(trial), design)[0]
        drawn = dict.fromkeys(self._drawn, column_of(design, outcome, len(data)))
        roles = design.roles
        try:
            roster = self.estimator.read_roster(data, formula, roles, levels=levels, drawn=drawn)
        except DataError:
            if formula.outcome.is_column or trial + 1 == TRIALS:
                raise
            return self._whole_data(formula, levels, trial + 1)  # log(y) fails only on some draws.
        return self.estimator.prepare_roster(roster)

    def _batched(self, batch: _RosterBatch, exact: bool) -> list[View]:
        """The whole batch, if its terms can be picked from the roster's.

        Unless they must be `exact`, filled-in values and terms such as scale(x) are picked too.
        """
        resamples, outcomes = batch
        if self._template is None:
            return []
        prepared = self._template.prepared
        if resamples is None:
            sample = self._template.sample(np.asarray(outcomes))
            return [self.coding.view(np.arange(len(sample)), sample, prepared, refit=False)]
        if not self._keeps_terms or self._cluster_by or (exact and not self._keeps_values):
            return []
        if prepared.sample.outcome_gaps is not None:
            return []
        # A resample may lack a category or a level, and is then prepared by itself.
        parts = self._template.resampled(resamples, list(outcomes))
        return [self.coding.view(*part, prepared, refit=True) for part in parts]

    def roster(self, batch: _RosterBatch, index: int, levels: Levels) -> Roster:
        """The formula evaluated for one sample. The roster has the `levels` already."""
        roster = self._roster
        design = self.process.example
        resample = None if batch.resamples is None else batch.resamples[index]
        members = design.grouping.members if resample is None else resample.members
        outcome = np.where(design.seen[members], batch.outcomes[index], np.nan)
        is_kept = self._place[members] >= 0
        members = self._place[members[is_kept]]
        if resample is None:
            column = pd.Series(outcome[is_kept], members).reindex(range(len(roster)))
            return roster.regrouped(roster.grouping, dict.fromkeys(self._drawn, column))

        group, copies = pd.factorize(resample.group[is_kept])
        origin = np.empty_like(copies)
        origin[group] = roster.group[members]
        copy = np.zeros_like(copies) if resample.pool is None else resample.pool[copies]
        pool = None
        if roster.pool is not None:
            own = roster.pool[origin]
            pool = codes_of([own, copy] if self._copies_pools else [own])
        columns: dict[Variable, pd.Series] = dict.fromkeys(self._drawn, pd.Series(outcome[is_kept]))
        for factor in self._second_factors:
            codes = roster.columns[factor].cat.codes.to_numpy()[members]
            columns[factor] = as_levels(pd.Series(codes_of([codes, copy[group]])).mask(codes < 0))
        for name in self._pool_ids:  # numbered as in the resample's frame
            is_unknown = roster.columns[name].isna().to_numpy()[members]
            columns[name] = as_levels(pd.Series(copy[group] + 1).mask(is_unknown))
        roster = roster.regrouped(Grouping(members, group, origin, pool), columns)
        if roster.clusters is None:
            return roster
        # Clustering by an id that the resample's frame numbers anew keeps the copies apart.
        new_ids = zip(self.process.source.ids, (copies, copy), strict=True)
        apart = [codes for name, codes in new_ids if name in self._cluster_by]
        return replace(roster, clusters=codes_of([roster.clusters, *apart]))


def _require_coefficients(beta: dict[str, float], prepared: Prepared) -> None:
    """Refuse an effect of a term that `fit` drops: it would pass for the other terms'."""
    for term, effect in beta.items():
        if effect and term not in prepared.terms:
            raise ConfigError(
                f"'beta' gives {term} an effect, but that term has no coefficient: it is"
                " collinear with the other terms, or the pools absorb it."
            )


class OnRoster(FormulaProcess):
    """The base of the processes whose members are those of the user's data."""

    groups: Groups = ()  # By default the data's own, which are then not resampled.
    data: Annotated[Any, Field(exclude=True)]
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: int | str | None = None

    # The same rows give the same samples, from whatever file or frame.
    not_in_stream = ("groups", "data", *_READING)

    def used_by(self, formulas: Sequence[str], *, gives_frames: bool) -> Self:
        process = super().used_by(formulas, gives_frames=gives_frames)
        _ = process.source  # Read now, so that copies and workers share it.
        return process

    @cached_property
    def dataset(self) -> Dataset:
        return self.load()

    def load(self) -> Dataset:
        return load(self.data, **{key: getattr(self, key) for key in _READING})

    @cached_property
    def example(self) -> Roster:
        with errors_under_key("data"):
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
        ids = _Ids(data, roster)
        if self.data_file:
            sha256 = hashlib.sha256(self.data_file.read_bytes()).hexdigest()
        else:
            names = [*roster.roles.group, *filter(None, [self.category])]
            names += [name for formula in formulas for name in formula.columns()]
            used = set(frame if self._gives_frames else ids.headers(names))
            sha256 = checksum(frame, used - self.drawn_columns, roster.positions[roster.seen])
        return _Source(data.name, sha256, frame, outcome, ids.columns(formulas), notes)

    @property
    def drawn_columns(self) -> set[str]:
        return {outcome_column(self.example.formula, self.dataset)}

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
        return f"{'; '.join(parts)}; {self.describe_model()}."

    def resampled_frame(self, resample: Grouping, outcome: Floats) -> pd.DataFrame:
        source = self.source
        members, group, _, pool = resample
        frame = source.frame.take(self.example.positions[members]).reset_index(drop=True)
        frame[source.outcome] = outcome
        if source.ids.group is not None:
            frame[source.ids.group] = group + 1
        if pool is not None:
            frame[source.ids.pool] = pool[group] + 1
        return frame


class RosterProcess(OnRoster):
    viewer_class = _RosterViewer

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        return "data" in keys or "formula" in keys

    def draw(self, streams: Streams, groups: int) -> _RosterBatch:
        if not self.groups:
            return _RosterBatch(None, self.outcomes(streams, self.example))
        roster = self.example
        resamples = [roster.resample(rng, groups) for rng in generators(streams.for_groups)]
        outcomes = [
            self.outcomes(streams.only(b), roster, one)[0] for b, one in enumerate(resamples)
        ]
        return _RosterBatch(resamples, outcomes)

    def frame(self, batch: _RosterBatch, index: int) -> pd.DataFrame:
        roster = self.example
        outcomes = batch.outcomes[index]
        if batch.resamples is None:
            frame = self.source.frame.copy()
            frame[self.source.outcome] = column_of(roster, outcomes, len(frame))
            return frame
        resample = batch.resamples[index]
        return self.resampled_frame(
            resample, np.where(roster.seen[resample.members], outcomes, np.nan)
        )
