"""The members for whom a formula is evaluated: their groups, columns, gaps and peers."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from peersim.model.equations import within_slope
from peersim.model.numerics.compiled import Bools, Floats, Ints


class PoolFactor(tuple[str, ...]):
    """A factor after |, as the columns whose combinations are its levels."""

    def __str__(self) -> str:
        return ":".join(self)


Variable = str | PoolFactor  # a column of the data, or a factor after | that gets dummies


@dataclass(frozen=True, eq=False)
class Members:
    """N members in R groups. It holds the columns that a formula uses, and no more of the file."""

    positions: Ints  # (N,) each member's row in the data set; −1 if only a size column counts it
    group: Ints  # (N,) numbered from 0
    seen: Bools  # (N,) whether the member's outcome is fitted
    columns: dict[Variable, pd.Series]  # (N,) each: floats or a categorical, with NaN for a gap
    size: Ints  # (R,) above the number of members only where `size` implies none
    pool: Ints | None  # (R,) numbered from 0

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def other_pools(self) -> list[PoolFactor]:
        """The factors after | that are not absorbed, and get dummies."""
        return [variable for variable in self.columns if isinstance(variable, PoolFactor)]

    @property
    def member_pool(self) -> Ints:
        """Each member's pool, of shape (N,). Without pools, all are in one."""
        return np.zeros_like(self.group) if self.pool is None else self.pool[self.group]

    def known(self, columns: Iterable[str]) -> Bools:
        """Whether each member has a value in all these columns."""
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

    def group_means(self, values: Floats) -> Floats:
        """The mean of the values in each member's group."""
        return (np.bincount(self.group, values) / self._listed)[self.group]

    def peer_sums(self, values: Floats) -> Floats:
        """Each member's sum of the others' values. Any who are not listed count at the mean."""
        return self._scaled_peer_sums(values) / self._listed[self.group]

    def peer_means(self, values: Floats) -> Floats:
        """Each member's mean of the others' values. Any who are not listed count at the mean.

        It is one quotient, so a mean of whole numbers is correctly rounded: 1 of 2 is exactly 0.5.
        """
        means = self._scaled_peer_sums(values)
        means /= (self._listed * (self.size - 1))[self.group]
        return means

    def own_values(self, peer_means: Floats) -> Floats:
        """The values whose `peer_means` these are."""
        means = self.group_means(peer_means)
        return means - (peer_means - means) / within_slope(self.size)[self.group]

    def _scaled_peer_sums(self, values: Floats) -> Floats:
        """The peers' sums, times the number of members who are listed in the group."""
        totals = np.asarray(np.bincount(self.group, values), dtype=float)
        sums = (totals * self.size)[self.group]
        sums -= values * self._listed[self.group]
        return sums

    @cached_property
    def _listed(self) -> Ints:
        return np.bincount(self.group)
