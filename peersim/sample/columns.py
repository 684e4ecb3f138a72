"""The raw variables, laid out cell by cell, and which of them are collinear."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells
from peersim.sample.roster import Roster
from peersim.sample.standardise import SLAB, independent, triangle

# How far rounding may have moved a column, as a share of its norm about zero.
_DOUBLE_ROUNDING = 2e-14
_SINGLE_ROUNDING = 1e-7  # for numbers stored in four bytes, as Stata's are by default
_FAINT = 1e-5  # A residual above this share of a column's spread is never single rounding.
_CLEARLY = 100  # times the rounding error
_PROBE = 1000  # rows that show how a column was stored


@dataclass(frozen=True, eq=False)
class CellOrder:
    """A roster's groups that have an outcome, cell by cell, and their seen members in turn."""

    cells: Cells
    counts: Ints  # (C,)
    groups: Ints  # (R,)
    members: Ints  # (rows,)
    pools: Ints | None  # (R,) numbered from 0

    @classmethod
    def of(cls, roster: Roster) -> "CellOrder":
        keys = np.stack([roster.outcomes_seen, roster.size, roster.category])
        groups = np.lexsort(keys)
        groups = groups[keys[0, groups] > 0]
        keys = keys[:, groups]
        starts = np.flatnonzero(np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)])
        seen, size, category = (key[starts] for key in keys)
        place = np.empty_like(roster.size)
        place[groups] = np.arange(len(groups))
        present, category = np.unique(category, return_inverse=True)
        members = np.flatnonzero(roster.seen)
        members = members[segments.order_by_label(place[roster.group[members]])]
        return cls(
            Cells(size, seen, category, tuple(roster.levels[j] for j in present)),
            np.diff(starts, append=len(groups)),
            groups,
            members,
            None if roster.pool is None else pd.factorize(roster.pool[groups])[0],
        )

    @property
    def npools(self) -> int:
        return 0 if self.pools is None else int(self.pools.max()) + 1

    @property
    def seen(self) -> Ints:
        """(R,) each group's outcomes."""
        return np.repeat(self.cells.seen, self.counts)


class Columns:
    """The raw v = (y, z), split into means and deviations, with their triangular factors.

    Each `independent...` method returns those columns of `order` that are not, up to rounding,
    combinations of the ones kept before them, and of the pools' dummies.
    """

    def __init__(
        self, roster: Roster, order: CellOrder, columns: list[Floats], extra: Floats, *, gaps: bool
    ) -> None:
        """`extra` (q, R) adds group-level columns after z. `gaps` allows for unseen members."""
        length = len(order.members)
        seen = order.seen
        unseen = _Unseen(roster, order) if gaps else None
        deviations = np.empty((len(columns), length))  # Rows that stay unused cost no memory.
        self.means = np.empty((len(columns) + len(extra), len(seen)))
        self.means[len(columns) :] = extra
        self._varying: list[int] = []
        found = []
        for i, column in enumerate(columns):
            slot = deviations[len(self._varying)]
            np.take(column, order.members, out=slot, mode="clip")
            self.means[i] = segments.demean(slot, order.counts, order.cells.seen)
            gap = unseen.gap(column, self.means[i]) if unseen and i else np.zeros(len(seen))
            if i == 0 or slot[:_PROBE].any() or slot.any() or gap.any():
                self._varying.append(i)
                found.append(gap)
        self._deviations = deviations[: len(self._varying)]
        self._gaps = np.array(found) if gaps else None

        share = seen / length
        square = np.einsum("kr,kr,r->k", self.means, self.means, share)
        centred = self.means - (self.means @ share)[:, None]
        spread = np.einsum("kr,kr,r->k", centred, centred, share)
        if order.pools is not None:
            _demean(self.means, order.pools, seen)
        self.between = triangle(self.means * np.sqrt(share))
        block = np.ix_(self._varying, self._varying)
        self._seen_within = np.zeros_like(self.between)
        self._seen_within[block] = triangle(self._deviations) / length**0.5
        self.within = self._seen_within.copy()
        if self._gaps is not None:
            parts = self.within[block], triangle(self._gaps * np.sqrt(share))
            self.within[block] = triangle(np.vstack(parts).T)
        # A term that only unseen members set apart has no effect at λ = 0, so gaps do not count.
        self._whole = np.vstack([self._seen_within, self.between])

        inside = (self.within**2).sum(axis=0)
        magnitude = np.sqrt(inside + square)
        self._faint = _FAINT * np.sqrt(inside + spread)
        probes = [column[order.members[:_PROBE]] for column in columns] + list(extra[:, :_PROBE])
        is_single = list(map(_is_single, probes))
        single = np.minimum(_SINGLE_ROUNDING * magnitude, self._faint) * is_single
        self._rounding = _DOUBLE_ROUNDING * magnitude + single

    def independent(self, order: list[int]) -> list[int]:
        return independent(self._whole, order, self._rounding)

    def independent_with_unseen(self, order: list[int]) -> list[int]:
        return independent(np.vstack([self.within, self.between]), order, self._rounding)

    def independent_within(self, order: list[int]) -> list[int]:
        """Judges by the differences between all members, seen or not."""
        return independent(self.within, order, self._rounding)

    def independent_among_seen(self, order: list[int]) -> list[int]:
        return independent(self._seen_within, order, self._rounding)

    def independent_between(self, order: list[int]) -> list[int]:
        """Allows for rounding to a few decimals in the outcome's means, which others may copy."""
        rounding = self._rounding.copy()
        rounding[0] += self._faint[0]
        return independent(self.between, order, rounding)

    def clearly_independent(self, order: list[int]) -> list[int]:
        """Allows for rounding to about seven digits, as in a text file."""
        return independent(self._whole, order, self._rounding + self._faint / 100)

    def parts_of(self, combined: list[int], kept: list[int], *, within: bool) -> list[Ints]:
        """Return for each `combined` column those of the independent `kept` that it is made of.

        Without one of them, the combination would miss by its weight times its distance from the
        rest. `within` judges by the differences between members alone.
        """
        if not (combined and kept):
            return [np.zeros(0, dtype=np.int64) for _ in combined]
        matrix = self.within if within else self._whole
        basis, upper = np.linalg.qr(matrix[:, kept])
        inverse = solve_triangular(upper, basis.T)
        weights = np.abs(inverse @ matrix[:, combined]).T
        distances = 1 / np.linalg.norm(inverse, axis=1)
        rounding = self._rounding[combined] + weights @ self._rounding[kept]
        is_needed = weights * distances > _CLEARLY * rounding[:, None]
        return [np.compress(row, kept) for row in is_needed]

    def gaps(self, mix: Floats) -> Floats | None:
        """Return `mix`′ (z̄ₛ − z̄): the seen members' means less those of all."""
        return None if self._gaps is None else mix[self._varying].T @ self._gaps

    def take_deviations(self, mix: Floats) -> Floats:
        """Return `mix`′ v̈, written over v̈ to save memory. It can be called only once."""
        weights = np.ascontiguousarray(mix[self._varying].T)
        deviations = self._deviations
        del self._deviations
        for start in range(0, deviations.shape[1], SLAB):
            slab = deviations[:, start : start + SLAB]
            slab[: len(weights)] = weights @ slab
        return deviations[: len(weights)]


class _Unseen:
    """The members without an outcome, in the groups that have one."""

    def __init__(self, roster: Roster, order: CellOrder) -> None:
        place = np.empty_like(roster.size)
        place[order.groups] = np.arange(len(order.groups))
        members = np.flatnonzero(~roster.seen)
        self._members = members[roster.outcomes_seen[roster.group[members]] > 0]
        self._group = place[roster.group[self._members]]
        self._size = roster.size[order.groups]

    def gap(self, column: Floats, seen_means: Floats) -> Floats:
        """(R,) z̄ₛ − z̄, which is exactly zero for a column that is constant in the group."""
        shortfall = seen_means[self._group] - column[self._members]
        return np.bincount(self._group, shortfall, len(self._size)) / self._size


def _demean(means: Floats, pools: Ints, weights: Ints) -> None:
    """Subtract each pool's mean in place, from one of its groups so that a constant becomes 0."""
    totals = np.bincount(pools, weights)
    one = np.empty(len(totals), dtype=np.int64)
    one[pools] = np.arange(len(pools))
    for row in means:
        row -= row[one][pools]
        row -= (np.bincount(pools, row * weights) / totals)[pools]


def _is_single(values: Floats) -> bool:
    """Whether the values are fractions that four bytes hold exactly."""
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all() and (values % 1).any())
