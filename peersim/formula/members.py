"""The members for whom a formula is evaluated: their groups, columns, gaps and peers.

Each summary of the peers takes `values` (N,), gives (N,), and takes time linear in the members.
"""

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

    def group_totals(self, values: Floats | Bools) -> Floats:
        """The sum of the values in each member's group."""
        return np.asarray(np.bincount(self.group, values), dtype=float)[self.group]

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

    def peer_max(self, values: Floats) -> Floats:
        """The highest of the others' values that are not NaN, or NaN if there is none."""
        is_highest = self._one_highest(values)
        rest = np.where(is_highest, np.nan, values)
        return np.where(is_highest, self._highest(rest), self._highest(values))

    def peer_min(self, values: Floats) -> Floats:
        return -self.peer_max(-values)

    def peer_sd(self, values: Floats) -> Floats:
        """The sample s.d. of the others' values that are not NaN, or NaN if there are not two.

        Leaving out one of k values, whose deviation is d, takes d² k/(k − 1) off their sum of
        squares. That loses every digit if the one is an outlier. Only the farthest from the mean
        can be that, so for this member the sum is taken anew. With one division, whole numbers give
        an exact variance.
        """
        deviations, count = self._scaled_deviations(values)
        is_farthest = self._one_highest(np.where(np.isnan(values), np.nan, np.abs(deviations)))
        of_rest, rest_count = self._scaled_deviations(np.where(is_farthest, np.nan, values))
        others = count - ~np.isnan(values)
        others[others < 2] = np.nan

        squares = others * self.group_totals(deviations**2) - (others + 1) * deviations**2
        squares = np.where(is_farthest, others * self.group_totals(of_rest**2), squares)
        count = np.where(is_farthest, rest_count, count)
        return np.sqrt(squares / (count**2 * others * (others - 1)))

    def _scaled_peer_sums(self, values: Floats) -> Floats:
        """The peers' sums, times the number of members who are listed in the group."""
        totals = np.asarray(np.bincount(self.group, values), dtype=float)
        sums = (totals * self.size)[self.group]
        sums -= values * self._listed[self.group]
        return sums

    def _scaled_deviations(self, values: Floats) -> tuple[Floats, Floats]:
        """The deviations from the group's mean times the count of its known values, and that count.

        They are measured from one of the values, so that equal ones give 0. A gap gives 0 too.
        """
        shifted = values - self._highest(values)
        count = self.group_totals(~np.isnan(values))
        return np.nan_to_num(count * shifted - self.group_totals(np.nan_to_num(shifted))), count

    def _highest(self, values: Floats) -> Floats:
        """The highest known value in each member's group."""
        highest = np.full(len(self.size), np.nan)
        np.fmax.at(highest, self.group, values)
        return highest[self.group]

    def _one_highest(self, values: Floats) -> Bools:
        """True for one member of each group who holds its highest value."""
        holders = np.flatnonzero(values == self._highest(values))
        chosen = np.full(len(self.size), -1)
        chosen[self.group[holders]] = holders
        return chosen[self.group] == np.arange(len(self))

    @cached_property
    def _listed(self) -> Ints:
        return np.bincount(self.group)
