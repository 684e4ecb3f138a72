"""The raw variables, laid out cell by cell, and which of them are collinear."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import lapack, solve_triangular

from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells
from peersim.readers.suspect_values import is_single
from peersim.sample.groups import one_in_group
from peersim.sample.roster import Roster

# How far rounding may have moved a column, as a share of its norm about zero.
_DOUBLE_ROUNDING = 2e-14
_SINGLE_ROUNDING = 1e-7  # for numbers stored in four bytes, as Stata's are by default
_FAINT = 1e-5  # A residual above this share of a column's spread is never single rounding.
_CLEARLY = 100  # times the rounding error
_PROBE = 1000  # rows that show how a column was stored
_SLAB = 2048  # This many rows stay in the processor's cache.
_BLOCK = 4  # columns that LAPACK factors at once


@dataclass(frozen=True, eq=False)
class CellOrder:
    """A roster's groups that have an outcome, cell by cell, and their seen members in turn."""

    cells: Cells
    counts: Ints  # (C,), or (B·C,) where the roster holds a batch of samples
    groups: Ints  # (R,)
    members: Ints  # (rows,)
    pools: Ints | None  # (R,) numbered from 0
    unseen: Ints  # the other members of these groups
    unseen_group: Ints  # their places among the groups

    @classmethod
    def of(cls, roster: Roster) -> Self:
        keys = np.stack([roster.outcomes_seen, roster.size, roster.category])
        groups = np.lexsort(keys)
        groups = groups[keys[0, groups] > 0]
        keys = keys[:, groups]
        starts = np.flatnonzero(np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)])
        seen, size, category = (key[starts] for key in keys)
        place = np.full_like(roster.size, -1)
        place[groups] = np.arange(len(groups))
        present, category = np.unique(category, return_inverse=True)
        members = np.flatnonzero(roster.seen)
        members = members[segments.order_by_label(place[roster.group[members]])]
        unseen = np.flatnonzero(~roster.seen)
        unseen = unseen[place[roster.group[unseen]] >= 0]
        return cls(
            Cells(size, seen, category, tuple(roster.levels[j] for j in present)),
            np.diff(starts, append=len(groups)),
            groups,
            members,
            None if roster.pool is None else pd.factorize(roster.pool[groups])[0],
            unseen,
            place[roster.group[unseen]],
        )

    @property
    def npools(self) -> int:
        return 0 if self.pools is None else int(self.pools.max()) + 1

    @property
    def seen_by_cell(self) -> Ints:
        """How many outcomes a group has, for each of `counts`."""
        return np.tile(self.cells.seen, len(self.counts) // len(self.cells))

    @property
    def seen(self) -> Ints:
        """How many outcomes each group has. Shape (R,)."""
        return np.repeat(self.seen_by_cell, self.counts)

    def gap(self, column: Floats, seen_means: Floats) -> Floats:
        """Return z̄ₛ − z̄ (R,), which is exactly zero for a column that is constant in the group."""
        shortfall = seen_means[self.unseen_group] - column[self.unseen]
        sizes = self.seen + np.bincount(self.unseen_group, minlength=len(self.groups))
        return np.bincount(self.unseen_group, shortfall, len(sizes)) / sizes

    def outcome_gaps(self, outcome: Floats) -> Floats:
        """The same for an outcome that the unseen members have too, as outside a subset."""
        return self.gap(
            outcome, segments.demean(outcome[self.members], self.counts, self.cells.seen)
        )


class ColumnSpace(NamedTuple):
    """Tells which columns are, up to rounding, combinations of others."""

    factor: Floats  # any matrix whose columns have their inner products
    rounding: Floats  # a bound on the norm of each column's error

    def independent(self, order: list[int]) -> list[int]:
        """Return those columns in `order` that are not combinations of the ones kept before them.

        A residual within the sum of the rounding errors counts as zero.
        """
        kept: list[int] = []
        basis = np.empty((len(order), len(self.factor)))
        upper = np.zeros((len(order), len(order)))
        for column in order:
            n = len(kept)
            rest = self.factor[:, column].copy()
            upper[:, n] = 0
            for _ in range(2):  # Gram-Schmidt is exact to rounding only when repeated.
                part = basis[:n] @ rest
                rest -= part @ basis[:n]
                upper[:n, n] += part
            weights = solve_triangular(upper[:n, :n], upper[:n, n]) if n else np.zeros(0)
            upper[n, n] = np.linalg.norm(rest)
            if upper[n, n] > self.rounding[column] + np.abs(weights) @ self.rounding[kept]:
                basis[n] = rest / upper[n, n]
                kept.append(column)
        return kept

    def spans(self, given: list[int], column: int) -> bool:
        return column not in self.independent([*given, column])

    def is_zero(self, column: int) -> bool:
        return self.spans([], column)

    def parts_of(self, combined: list[int], kept: list[int]) -> list[Ints]:
        """Return for each `combined` column those of the independent `kept` that it is made of.

        Without one of them, the combination would miss by its weight times its distance from the
        rest.
        """
        if not (combined and kept):
            return [np.zeros(0, dtype=np.int64) for _ in combined]
        basis, upper = np.linalg.qr(self.factor[:, kept])
        inverse = solve_triangular(upper, basis.T)
        weights = np.abs(inverse @ self.factor[:, combined]).T
        distances = 1 / np.linalg.norm(inverse, axis=1)
        rounding = self.rounding[combined] + weights @ self.rounding[kept]
        is_needed = weights * distances > _CLEARLY * rounding[:, None]
        return [np.compress(row, kept) for row in is_needed]


class Columns:
    """The raw v = (y, z), as means and deviations, and net of the pools' dummies.

    After v come any instruments of 2SLS, a constant, and any `excluded` (q, R) group-level
    instruments of Graham's. `gaps` allows for unseen members.
    """

    def __init__(self, roster: Roster, order: CellOrder, excluded: Floats, *, gaps: bool) -> None:
        assert roster.outcome is not None
        self.names = [roster.formula.outcome.name, *roster.covariates]  # of v
        self.instruments = dict(enumerate(roster.instrument_terms, len(self.names)))
        others = [*roster.covariates, *roster.instrument_terms]
        columns = [roster.outcome, *(roster.values[name] for name in others)]
        self.constant = len(columns)
        length = len(order.members)
        seen = order.seen
        deviations = np.empty((len(columns), length))  # Rows that stay unused cost no memory.
        self.means = np.ones((len(columns) + 1 + len(excluded), len(seen)))
        self.means[self.constant + 1 :] = excluded
        probes = [column[order.members[:_PROBE]] for column in columns]
        are_single = list(map(is_single, [*probes, *self.means[self.constant :, :_PROBE]]))
        self._varying: list[int] = []
        found = []
        for i, column in enumerate(columns):
            slot = deviations[len(self._varying)]
            np.take(column, order.members, out=slot, mode="clip")
            self.means[i] = segments.demean(slot, order.counts, order.cells.seen)
            gap = order.gap(column, self.means[i]) if gaps and i else np.zeros(len(seen))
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
            demean_pools(self.means, order.pools, seen)
        between = triangle(self.means * np.sqrt(share))
        block = np.ix_(self._varying, self._varying)
        among_seen = np.zeros_like(between)
        among_seen[block] = triangle(self._deviations) / length**0.5
        within = among_seen.copy()
        if self._gaps is not None:
            parts = within[block], triangle(self._gaps * np.sqrt(share))
            within[block] = triangle(np.vstack(parts).T)

        inside = (within**2).sum(axis=0)
        magnitude = np.sqrt(inside + square)
        faint = _FAINT * np.sqrt(inside + spread)
        single = np.minimum(_SINGLE_ROUNDING * magnitude, faint) * are_single
        rounding = _DOUBLE_ROUNDING * magnitude + single
        self.within = ColumnSpace(within, rounding)  # between all members, seen or not
        self.among_seen = ColumnSpace(among_seen, rounding)
        # Other columns may copy the outcome's means, rounded to a few decimals.
        self.between = ColumnSpace(between, np.r_[rounding[0] + faint[0], rounding[1:]])
        # A term that only unseen members set apart has no effect at λ = 0, so gaps do not count.
        self.whole = ColumnSpace(np.vstack([among_seen, between]), rounding)
        self.with_unseen = ColumnSpace(np.vstack([within, between]), rounding)
        # This allows for rounding to about seven digits, as in a text file.
        self.as_in_text = ColumnSpace(self.whole.factor, rounding + faint / 100)

    def gaps(self, mix: Floats) -> Floats | None:
        """Return `mix`′ (z̄ₛ − z̄): the seen members' means less those of all."""
        return None if self._gaps is None else mix[self._varying].T @ self._gaps

    def take_deviations(self, mix: Floats) -> Floats:
        """Return `mix`′ v̈, written over v̈ to save memory. It can be called only once."""
        weights = np.ascontiguousarray(mix[self._varying].T)
        deviations = self._deviations
        del self._deviations
        for start in range(0, deviations.shape[1], _SLAB):
            slab = deviations[:, start : start + _SLAB]
            slab[: len(weights)] = weights @ slab
        return deviations[: len(weights)]


def triangle(columns: Floats) -> Floats:
    """Return the (K, K) triangular R with R′R = XX′, for X = `columns` (K, n)."""
    width, length = columns.shape
    step = max(_SLAB, 8 * width)
    if length <= step:
        return _factor(np.vstack([columns.T, np.zeros((width, width))]))
    # Factors of factors keep the rounding error small, however many rows there are.
    slabs = (columns[:, start : start + step].T for start in range(0, length, step))
    return triangle(np.vstack([_factor(slab) for slab in slabs]).T)


def _factor(matrix: Floats) -> Floats:
    """The R of a QR factorisation. LAPACK's recursive routine is the quick one for few columns."""
    packed = lapack.dgeqrt(min(*matrix.shape, _BLOCK), matrix)[0]
    return np.triu(packed[: matrix.shape[1]])


def demean_pools(means: Floats, pools: Ints, weights: Ints) -> None:
    """Subtract each pool's mean in place, from one of its groups so that a constant becomes 0."""
    totals = np.bincount(pools, weights)
    one = one_in_group(np.arange(len(pools)), pools)
    for row in means:
        row -= row[one]
        row -= (np.bincount(pools, row * weights) / totals)[pools]
