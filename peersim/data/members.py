"""The members for whom a formula is evaluated: their groups, columns, gaps and peers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from peersim.data.groups import codes_of, dummies
from peersim.data.pools import column_name
from peersim.data.roles import Roles
from peersim.model.equations import within_slope
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Missing


class Grouping(NamedTuple):
    """Some of a roster's members, put in groups and pools: a resample, or a reshuffle."""

    members: Ints  # (n,) their places in the roster; one may come several times
    group: Ints  # (n,) numbered from 0
    origin: Ints  # (r,) the roster's group whose size, category and cluster each group has
    pool: Ints | None  # (r,) numbered from 0


@dataclass(frozen=True, eq=False)
class Members:
    """N members in R groups. It holds the columns that a formula uses, and no more of the file."""

    positions: Ints  # (N,) each member's row in the data set; −1 if only a size column counts it
    group: Ints  # (N,) numbered from 0
    is_complete: Bools  # (N,) whose own row has all that the formula needs
    seen: Bools  # (N,) whose outcome is fitted: those of them who lack no term such as peer_sd(x)
    columns: dict[str, pd.Series]  # (N,) each: floats or a categorical, with NaN for a gap
    other_pools: tuple[str, ...]  # which of `columns` are factors after | that get dummies
    size: Ints  # (R,) above the number of members only where `size` implies none
    category: Ints  # (R,) index into `levels`
    levels: tuple[str, ...]
    pool: Ints | None  # (R,) numbered from 0
    pool_columns: tuple[str, ...]
    clusters: Ints | None  # (R,)
    instruments: Floats | None  # (q, R)
    roles: Roles
    missing: Missing
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def pool_name(self) -> str:
        return ":".join(self.pool_columns)

    @property
    def member_pool(self) -> Ints:
        """(N,) each member's pool. Without pools, all are in one."""
        return np.zeros_like(self.group) if self.pool is None else self.pool[self.group]

    @property
    def grouping(self) -> Grouping:
        """The members as they are."""
        return Grouping(np.arange(len(self)), self.group, np.arange(len(self.size)), self.pool)

    def take(self, grouping: Grouping, columns: dict[str, pd.Series]) -> "Members":
        """These members, in these groups and pools. `columns` replace theirs of the same name."""
        members, group, origin, pool = grouping
        picked = {name: pd.Series(column.array[members]) for name, column in self.columns.items()}
        return Members(
            positions=self.positions[members],
            group=group,
            is_complete=self.is_complete[members],
            seen=self.seen[members],
            columns=picked | columns,
            other_pools=self.other_pools,
            size=self.size[origin],
            category=self.category[origin],
            levels=self.levels,
            pool=pool,
            pool_columns=self.pool_columns,
            clusters=None if self.clusters is None else self.clusters[origin],
            instruments=None if self.instruments is None else self.instruments[:, origin],
            roles=self.roles,
            missing=self.missing,
            notes=(),
        )

    def setting_aside(self, lacking: Iterable[Bools]) -> "Members":
        """These members, without the outcomes of those who lack a term such as peer_sd(x).

        Under missing="drop" it is their whole groups. Those who lack the term hold all the known
        values, so once they are dropped, the rest lack it too.
        """
        is_lacking = np.logical_or.reduce([np.zeros(len(self), dtype=bool), *lacking])
        if self.missing == "drop":
            is_lacking = np.isin(self.group, self.group[is_lacking])
        return replace(self, seen=self.is_complete & ~is_lacking)

    def known(self, columns: Iterable[str]) -> Bools:
        """Who has a value in all these columns."""
        known = np.ones(len(self), dtype=bool)
        for name in columns:
            known &= self.columns[name].notna().to_numpy()
        return known

    def filled(self, values: Floats) -> Floats:
        """Put for each NaN the mean of its pool's known values."""
        unknown = np.isnan(values)
        if not unknown.any():
            return values
        pool = self.member_pool
        values = np.where(unknown, 0, values)
        totals = np.bincount(pool, values)
        counts = np.bincount(pool, ~unknown)
        # A pool with no known value has no outcome either, so any ordinary number will do.
        means = np.where(counts > 0, totals / np.maximum(counts, 1), totals.sum() / counts.sum())
        values[unknown] = means[pool[unknown]]
        return values

    def leave_out(self, values: Floats) -> Floats:
        """Each member's mean of the others' values. Any who are not listed count at the mean.

        It is one quotient, so a mean of whole numbers is correctly rounded: 1 of 2 is exactly 0.5.
        """
        listed = self._counts
        totals = np.asarray(np.bincount(self.group, values), dtype=float)
        sums = (totals * self.size)[self.group]
        sums -= values * listed[self.group]
        sums /= (listed * (self.size - 1))[self.group]
        return sums

    def own_values(self, peer_means: Floats) -> Floats:
        """The values whose `leave_out` these are."""
        means = (np.bincount(self.group, peer_means) / self._counts)[self.group]
        return means - (peer_means - means) / within_slope(self.size)[self.group]

    def pool_dummies(self) -> dict[str, Floats]:
        """The dummies of the factors after | that are not absorbed."""
        found = {}
        for name in self.other_pools:
            codes = self.columns[name].cat.codes.to_numpy()
            for level, column in enumerate(dummies(codes), start=1):
                found[f"{name}[{level}]"] = self.filled(np.where(codes < 0, np.nan, column))
        return found

    def fixed_effects(self) -> list[Ints]:
        """(N,) the members' levels in each factor after |."""
        levels = {
            name: self.columns[name].cat.codes.to_numpy(np.int64) for name in self.other_pools
        }
        within_pools = levels.pop(column_name(self.pool_columns), np.zeros_like(self.group))
        return [codes_of([self.member_pool, within_pools]), *levels.values()]

    @cached_property
    def _counts(self) -> Ints:
        return np.bincount(self.group)
