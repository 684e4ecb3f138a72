"""Samples, split into group means and deviations from them, and laid out cell by cell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from peersim.model.fixed_effects import FixedEffects
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints

Missing = Literal["drop", "model"]  # whether a member with no outcome is still one of the group


class PoolSums(NamedTuple):
    """Sums over parts. A part is the groups that a pool has in one cell, each with n outcomes."""

    first_pool: Ints  # (B + 1,) the bounds of each replication's pools
    first_part: Ints  # (pools + 1,) the bounds of each pool's parts
    cell: Ints  # (parts,)
    members: Floats  # (parts,) Σ n
    sums: Floats  # (parts, W) Σ n x, for x = (ȳ, z̄, any gaps)


@dataclass(frozen=True, eq=False)
class Cells:
    """The kinds of group. A cell's groups share a size, a number seen and a category."""

    size: Ints  # (C,) members of a group
    seen: Ints  # (C,) members with an outcome; a group with none takes no part in any estimate
    category: Ints  # (C,) index into `levels`
    levels: tuple[str, ...]  # (J,) the categories' names

    def __len__(self) -> int:
        return len(self.size)

    @property
    def membership(self) -> Floats:
        """Dummies for each cell's category. Shape (C, J)."""
        return np.eye(len(self.levels))[self.category]

    @property
    def first_alike(self) -> Ints:
        """The first cell of each cell's size and category, which repeat once merged. Shape (C,)."""
        key = self.size * len(self.levels) + self.category
        _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
        return first[inverse]

    @property
    def missing_share(self) -> Floats:
        """The share of a group's members who have no outcome. Shape (C,)."""
        return 1 - self.seen / self.size

    @property
    def within_df(self) -> Floats:
        """The degrees of freedom within one group. Shape (C,)."""
        return np.maximum(self.seen - 1.0, 0)

    def sizes_by_category(self, least_seen: int = 1) -> list[list[int]]:
        """The sizes in each category, among the groups with at least so many outcomes."""
        category = np.where(self.seen >= least_seen, self.category, -1)
        return [np.unique(self.size[category == j]).tolist() for j in range(len(self.levels))]

    def size_range(self, category: int) -> tuple[int, int]:
        """A category's smallest and largest size, among the groups that have an outcome."""
        sizes = self.size[(self.category == category) & (self.seen > 0)]
        return (int(sizes.min()), int(sizes.max())) if len(sizes) else (0, 0)

    def merged(self) -> Self:
        """The same cells, all in one category."""
        return replace(self, category=np.zeros_like(self.category), levels=("all",))


@dataclass(frozen=True, eq=False)
class Sample:
    """A batch of B samples of R groups each. One real data set is a batch of one.

    The variables are v = (y, z). Groups are ordered by replication, then by cell, and rows by
    group, so that each cell of each replication is one segment of `means` and of `deviations`.
    """

    cells: Cells
    counts: Ints  # (B, C) groups in each cell
    means: Floats  # (1 + k, B·R) v̄, over the members who are seen
    deviations: Floats  # (len(varying), rows) v̈, for the variables that vary within groups
    varying: Ints  # which of v those are, in rising order; the first is y
    covariates: tuple[str, ...]  # (k,) names of z
    clusters: Ints | None = None  # (R,) each group's cluster, numbered from 0
    instruments: Floats | None = None  # (q, B·R) their group means
    reported: Floats | None = None  # (k, 1 + k) the user's β in terms of (λ, β), if z is a remix
    pools: Ints | None = None  # (B·R,) each group's pool, numbered from 0 in each replication
    gaps: Floats | None = None  # (len(varying) − 1, B·R) z̄ over the seen, less z̄ over all
    outcome_gaps: Floats | None = None  # (B·R,) the same for y, if the others' outcomes are known
    tied: int = 0  # how many group-level z, the last, stand for terms that vary, like x + peer(x)
    instrument_deviations: Floats | None = None  # (q, rows) where they vary within groups
    instrument_names: tuple[str, ...] = ()  # of those
    has_fixed_covariates: bool = False  # whether the replications differ only in their outcomes
    fixed_effects: FixedEffects | None = None  # their counts, where some of them are among z

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def groups(self) -> int:
        return int(self.counts[0].sum())

    @property
    def groups_by_category(self) -> Floats:
        """How many groups of each category have an outcome. Shape (B, J)."""
        return (self.counts * (self.cells.seen > 0)) @ self.cells.membership

    @property
    def group_level(self) -> Ints:
        """Which of v are constant within groups."""
        return np.setdiff1d(np.arange(len(self.means)), self.varying)

    @property
    def restricted_for(self) -> Ints:
        """Which of v are the formula's own group-level terms, which restriction allows for."""
        return self.group_level[: len(self.group_level) - self.tied]

    def names_of(self, variables: Ints) -> list[str]:
        """The names of some of v, other than y."""
        return [self.covariates[variable - 1] for variable in variables]

    @property
    def varying_covariates(self) -> list[str]:
        """The names of those that vary within groups."""
        return self.names_of(self.varying[1:])

    @property
    def cluster_count(self) -> int | None:
        """None if there are no clusters but the groups."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def pool_count(self) -> int:
        """The most pools that a replication has."""
        return 0 if self.pools is None else int(self.pools.max()) + 1

    @cached_property
    def batch_pools(self) -> Ints:
        """Each group's pool, numbered through the whole batch. Shape (B, R)."""
        assert self.pools is not None
        return segments.through_batch(self.pools.reshape(len(self), -1))

    @cached_property
    def group_bounds(self) -> Ints:
        """Bounds of the B·C segments of `means`."""
        return segments.bounds_of(self.counts)

    @cached_property
    def row_bounds(self) -> Ints:
        """Bounds of the B·C segments of `deviations`."""
        return segments.bounds_of(self.counts * self.cells.seen)

    @cached_property
    def group_cell(self) -> Ints:
        """Each group's cell. Shape (B, R)."""
        cell = np.tile(np.arange(len(self.cells)), len(self))
        return np.repeat(cell, self.counts.ravel()).reshape(len(self), -1)

    @cached_property
    def within_gram(self) -> Floats:
        """Σ v̈v̈′ over each cell. Shape (B, C, len(varying), len(varying))."""
        gram = segments.grams(self.deviations, self.row_bounds)
        return gram.reshape(*self.counts.shape, *gram.shape[1:])

    @cached_property
    def between_gram(self) -> Floats:
        """Σ n v̄v̄′ over each cell. Shape (B, C, 1 + k, 1 + k)."""
        return self._between_products(self.means)

    @cached_property
    def gapped_gram(self) -> Floats:
        """Σ n xx′ over each cell, for x = (ȳ, z̄, any gaps). Shape (B, C, W, W)."""
        if self.gaps is None:
            return self.between_gram
        return self._between_products(self._means_and_gaps)

    @property
    def _means_and_gaps(self) -> Floats:
        return self.means if self.gaps is None else np.vstack([self.means, self.gaps])

    @cached_property
    def pool_sums(self) -> PoolSums:
        """Parts and pools in which nobody has an outcome are left out."""
        x = self._means_and_gaps
        if self.pools is None:
            bounds = np.zeros(len(self) + 1, dtype=np.int64)
            return PoolSums(bounds, bounds[:1], bounds[:0], np.zeros(0), np.zeros((0, len(x))))
        group_keys = self.batch_pools * len(self.cells) + self.group_cell
        keys, part = np.unique(group_keys.ravel(), return_inverse=True)
        pool, cell = np.divmod(keys, len(self.cells))
        seen = self.cells.seen[cell].astype(float)
        members = np.bincount(part) * seen
        sums = segments.sum_by_label(x.T[None], part)[0]
        sums *= seen[:, None]
        if not seen.all():
            pool, cell, members, sums = (array[seen > 0] for array in (pool, cell, members, sums))
        pools, first_part = np.unique(pool, return_index=True)
        first_pool = np.searchsorted(pools, self.pool_count * np.arange(len(self) + 1))
        return PoolSums(first_pool, np.append(first_part, len(pool)), cell, members, sums)

    def _between_products(self, columns: Floats) -> Floats:
        gram = segments.grams(columns, self.group_bounds)
        return gram.reshape(*self.counts.shape, *gram.shape[1:]) * self.cells.seen[:, None, None]

    @cached_property
    def covariate_sums(self) -> Floats:
        """Σ z̄ over each cell. Shape (B, C, k)."""
        totals = segments.sums(self.means, self.group_bounds)
        return totals.reshape(*self.counts.shape, -1)[..., 1:]

    def group_products(self, columns: Floats, values: Floats) -> Floats:
        """Sum `columns` (K, rows) times `values` (rows,) over each group, giving (B, R, K)."""
        totals = segments.products(columns, values, self._member_bounds)
        return totals.reshape(len(self), self.groups, len(columns))

    def group_squares(self, values: Floats) -> Floats:
        """The sum of the squares of `values` (rows,) in each group. Shape (B, R)."""
        return self.group_products(values[None], values)[..., 0]

    @cached_property
    def _member_bounds(self) -> Ints:
        return segments.bounds_of(self.cells.seen[self.group_cell])

    def by_group(self, columns: Floats) -> Floats:
        """Rearrange `columns` (K, B·R) as (B, R, K), in a copy that the caller may change."""
        return columns.T.copy().reshape(len(self), self.groups, len(columns))

    def of_groups(self, by_cell: Floats) -> Floats:
        """Give each group its cell's values: from (B, C, …) to (B, R, …)."""
        rest = by_cell.shape[2:]
        repeated = np.repeat(by_cell.reshape(self.counts.size, *rest), self.counts.ravel(), axis=0)
        return repeated.reshape(len(self), self.groups, *rest)

    def pool_totals(self, values: Floats) -> Floats:
        """Give each group its pool's sum of `values` (B, R, K)."""
        return segments.label_totals(values, self.batch_pools)

    def pool_shares(self, weights: Floats) -> Floats:
        """Each group's share of its pool's `weights`, or zero without pools. Shape (B, R)."""
        shares = np.zeros(weights.shape)
        if self.pools is None:
            return shares
        return np.divide(weights, self.pool_totals(weights), out=shares, where=weights != 0)

    def within_pools(self, values: Floats, weights: Floats) -> Floats:
        """Subtract from `values` (B, R, K) their weighted mean in the pool, if there are pools."""
        if self.pools is None:
            return values
        return values - self.pool_totals(values * self.pool_shares(weights)[..., None])

    def merged(self) -> Self:
        """The same data with one variance category."""
        return self if len(self.cells.levels) == 1 else replace(self, cells=self.cells.merged())

    def take(self, replications: Ints) -> Self:
        """A copy of the chosen replications, which may repeat."""

        def pick(columns: Any, bounds: Ints = self.group_bounds) -> Any:
            if columns is None:
                return None
            edges = bounds[:: len(self.cells)]
            return np.hstack([columns[..., edges[b] : edges[b + 1]] for b in replications])

        return replace(
            self,
            counts=self.counts[replications],
            means=pick(self.means),
            deviations=pick(self.deviations, self.row_bounds),
            instruments=pick(self.instruments),
            instrument_deviations=pick(self.instrument_deviations, self.row_bounds),
            pools=pick(self.pools),
            gaps=pick(self.gaps),
            outcome_gaps=pick(self.outcome_gaps),
        )
