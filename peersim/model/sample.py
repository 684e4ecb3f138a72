"""Samples, split into group means and deviations from them, and laid out cell by cell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints


@dataclass(frozen=True, eq=False)
class Cells:
    """The kinds of group. A cell is all the groups that share a size and a variance category."""

    size: Ints  # (C,) members of a group
    seen: Ints  # (C,) members in the data; below `size` only where true sizes were given
    category: Ints  # (C,) index into `levels`
    levels: tuple[str, ...]  # (J,) the categories' names

    def __len__(self) -> int:
        return len(self.size)

    @property
    def membership(self) -> Floats:
        """(C, J) dummies for each cell's category."""
        return np.eye(len(self.levels))[self.category]

    @property
    def first_alike(self) -> Ints:
        """(C,) the first cell with each cell's size and category; pooling makes cells alike."""
        key = self.size * len(self.levels) + self.category
        _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
        return first[inverse]

    @property
    def variance_names(self) -> tuple[str, ...]:
        if len(self.levels) == 1:
            return ("sigma2_eps",)
        return tuple(f"sigma2_eps[{level}]" for level in self.levels)

    def sizes_by_category(self) -> list[list[int]]:
        return [np.unique(self.size[self.category == j]).tolist() for j in range(len(self.levels))]

    def pooled(self) -> Self:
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
    means: Floats  # (1 + k, B·R) v̄
    deviations: Floats  # (len(varying), rows) v̈, for the variables that vary within groups
    varying: Ints  # which of v those are, in rising order; the first is y
    covariates: tuple[str, ...]  # (k,) names of z
    clusters: Ints | None = None  # (R,) each group's cluster, numbered from 0
    instruments: Floats | None = None  # (q, B·R) group-level instruments
    reported: Floats | None = None  # (k, 1 + k) the user's β in terms of (λ, β), if z is a remix
    pools: Ints | None = None  # (B·R,) each group's pool, numbered from 0 in each replication
    gaps: Floats | None = None  # (len(varying) − 1, B·R) z̄ over the seen, less z̄ over all

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def groups(self) -> int:
        return int(self.counts[0].sum())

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
        """(B, R) each group's cell."""
        cell = np.tile(np.arange(len(self.cells)), len(self))
        return np.repeat(cell, self.counts.ravel()).reshape(len(self), -1)

    @cached_property
    def within_gram(self) -> Floats:
        """(B, C, len(varying), len(varying)) Σ v̈v̈′ over each cell."""
        gram = segments.grams(self.deviations, self.row_bounds)
        return gram.reshape(*self.counts.shape, *gram.shape[1:])

    @cached_property
    def between_gram(self) -> Floats:
        """(B, C, 1 + k, 1 + k) Σ m v̄v̄′ over each cell."""
        gram = segments.grams(self.means, self.group_bounds)
        return gram.reshape(*self.counts.shape, *gram.shape[1:]) * self.cells.seen[:, None, None]

    @cached_property
    def covariate_sums(self) -> Floats:
        """(B, C, k) Σ z̄ over each cell."""
        totals = segments.sums(self.means, self.group_bounds)
        return totals.reshape(*self.counts.shape, -1)[..., 1:]

    def sum_by_group(self, columns: Floats) -> Floats:
        """Sum `columns` (K, rows) over each group's members, giving (B, R, K)."""
        bounds = segments.bounds_of(self.cells.seen[self.group_cell])
        return segments.sums(columns, bounds).reshape(len(self), self.groups, len(columns))

    def pooled(self) -> Self:
        """The same data with one variance category."""
        return self if len(self.cells.levels) == 1 else replace(self, cells=self.cells.pooled())

    def take(self, replications: Ints) -> Self:
        """A copy of the chosen replications, which may repeat."""

        def pick(columns: Floats, bounds: Ints) -> Floats:
            edges = bounds[:: len(self.cells)]
            return np.hstack([columns[:, edges[b] : edges[b + 1]] for b in replications])

        instruments = self.instruments
        return replace(
            self,
            counts=self.counts[replications],
            means=pick(self.means, self.group_bounds),
            deviations=pick(self.deviations, self.row_bounds),
            instruments=None if instruments is None else pick(instruments, self.group_bounds),
        )
