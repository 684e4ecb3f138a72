"""A batch of samples as one frame, which an estimator reads at once, as `fit` reads any data."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from peersim.errors import PeersimError
from peersim.estimators import Estimator
from peersim.formula import Formula
from peersim.formula.factors import as_levels
from peersim.formula.functions import Dependence
from peersim.formula.members import Members, PoolFactor
from peersim.model.numerics.compiled import Ints
from peersim.readers import label_text, load
from peersim.sample.roster import Roster
from peersim.sample.stack import Stack
from peersim.simulation.processes.base import Process, Viewer
from peersim.simulation.processes.coding import View
from peersim.simulation.processes.streams import TRIAL_GROUPS, TRIALS, Streams

_REPLICATION = "(replication)"  # the column that keeps the ids of a batch's samples apart


class FrameBatch(NamedTuple):
    """The samples of a batch, one below another."""

    frame: pd.DataFrame
    bounds: Ints  # (B + 1,) of each sample's rows
    groups: int  # that were asked for
    members: Members | None = None  # if they are the rows, and any pools are in the column `pool`

    @property
    def samples(self) -> int:
        return len(self.bounds) - 1

    @property
    def replication(self) -> Ints:
        """Each row's."""
        return np.repeat(np.arange(self.samples), np.diff(self.bounds))

    def part(self, start: int, stop: int) -> "FrameBatch":
        rows = self.frame.iloc[self.bounds[start] : self.bounds[stop]].reset_index(drop=True)
        return FrameBatch(rows, self.bounds[start : stop + 1] - self.bounds[start], self.groups)

    def read(self, trial: Roster, read: Callable[..., Roster]) -> Roster:
        """The batch as one roster, in which no group or pool holds members of two samples.

        `trial` is a sample like these, as `read` gives it from a data set, a formula and roles.
        """
        roster = self._without_reading(trial)
        if roster is not None:
            return roster.evaluated(trial.factor_levels, lambda member: "In a sample")
        nest = (_REPLICATION,) if self.samples > 1 else ()
        data = load(dict(self.frame.items()) | dict.fromkeys(nest, self.replication))
        formula = Formula.parse(trial.formula.text, data, safe=True)
        pools = tuple(PoolFactor((*nest, *factor)) for factor in formula.pools)
        roles = trial.roles.model_copy(update={"group": (*nest, *trial.roles.group)})
        return read(data, replace(formula, pools=pools), roles, levels=trial.factor_levels)

    def _without_reading(self, trial: Roster) -> Roster | None:
        """The same several times as fast, if the members are known and no row has a gap."""
        members = self.members
        category = trial.roles.category
        if members is None or trial.subset or {*trial.columns, category} - {*self.frame, None}:
            return None
        drawn_pools = () if members.pool is None else (("pool",),)
        if trial.formula.pools not in ((), drawn_pools):
            return None
        columns = {}
        for name, like in trial.columns.items():
            column = self.frame[name]
            if column.hasnans:
                return None
            columns[name] = column.astype(float) if like.dtype == float else as_levels(column)
        codes, levels = np.zeros_like(members.group), trial.levels
        if category is not None:
            codes, labels = pd.factorize(self.frame[category], sort=True)
            levels = tuple(map(label_text, labels))
        of_groups = np.empty_like(members.size)
        of_groups[members.group] = codes
        roster, lacking = replace(
            trial,
            positions=members.positions,
            group=members.group,
            seen=members.seen,
            is_complete=members.seen,
            columns=columns,
            size=members.size,
            pool=members.pool if trial.formula.pools else None,
            category=of_groups,
            levels=levels,
        ).with_enough_peers()
        has_mixed_groups = category and ((codes < 0) | (codes != of_groups[members.group])).any()
        return None if lacking or has_mixed_groups else roster


def can_be_read_together(roster: Roster) -> bool:
    """Whether samples like this one get the same terms when they are read as one data set."""
    formula = roster.formula
    expressions = [formula.outcome, *formula.factors.values()]
    is_by_group = all(expression.depends_on in Dependence.GROUP for expression in expressions)
    has_gaps = not roster.known(use.column for use in formula.uses()).all()
    fills_from_whole_sample = has_gaps and roster.pool is None
    return is_by_group and not fills_from_whole_sample and not roster.other_pools


class StackViewer(Viewer):
    def __init__(self, process: Process, estimator: Estimator) -> None:
        super().__init__(process, estimator)
        self._stacks: dict[int, Stack | None] = {}  # by the number of groups

    def _batched(self, batch: FrameBatch, exact: bool) -> Iterator[View]:
        if batch.groups not in self._stacks:
            self._stacks[batch.groups] = self._stack(batch.groups)
        stack = self._stacks[batch.groups]
        if stack is not None:
            yield from self._views(stack, batch, 0)

    def _stack(self, groups: int) -> Stack | None:
        """From the first trial that keeps every term, unless samples must be read one by one."""
        shape = self.process.shape
        for trial in range(TRIALS):
            with suppress(Exception, SystemExit):  # The replications say why they fail.
                batch = self.process.draw(Streams.of_trial(trial), min(groups, TRIAL_GROUPS))
                roster = self.roster(batch, 0, self.coding.levels)
                if not can_be_read_together(roster) or roster.clusters is not None:
                    return None
                if roster.subset and roster.missing == "drop":  # A stack has no `outcome_gaps`.
                    return None
                prepared = self.estimator.prepare_roster(roster)
                sample = prepared.sample
                kept = len(sample.covariates) + len(sample.instrument_names)
                if kept == len(roster.terms) + len(roster.instrument_terms):
                    levels = shape.categories if roster.roles.category else roster.levels
                    return Stack(prepared, shape.sizes, levels)
        return None

    def _views(self, stack: Stack, batch: FrameBatch, first: int) -> Iterator[View]:
        """A sample that is refused, or has a new level, is found by halving, and is left out."""
        trial = stack.prepared.roster
        try:
            roster = batch.read(trial, self.estimator.read_roster)
        except PeersimError:
            roster = None
        if roster is not None and list(roster.values) == list(trial.values):
            replication = np.empty_like(roster.size)
            replication[roster.group] = batch.replication[roster.positions]
            for indices, sample in stack.samples(roster, replication):
                yield self.coding.view(first + indices, sample, stack.prepared, refit=True)
        elif batch.samples > 1:
            middle = batch.samples // 2
            yield from self._views(stack, batch.part(0, middle), first)
            yield from self._views(stack, batch.part(middle, batch.samples), first + middle)
