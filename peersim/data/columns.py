"""The raw variables, laid out cell by cell, and which of them are collinear."""

from dataclasses import dataclass

import numpy as np

from peersim.data.rows import Rows
from peersim.data.standardise import SLAB, independent, triangle
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells

# How far rounding may have moved a column, as a share of its norm about zero.
_DOUBLE_ROUNDING = 2e-14
_SINGLE_ROUNDING = 1e-7  # for numbers stored in four bytes, as Stata's are by default
_FAINT = 1e-5  # A residual above this share of a column's spread is never single rounding.
_PROBE = 1000  # rows that show how a column was stored


@dataclass(frozen=True, eq=False)
class Layout:
    """The order that puts groups cell by cell, and rows group by group."""

    cells: Cells
    counts: Ints  # (C,)
    groups: Ints  # (R,)
    rows: Ints  # (N,)

    @classmethod
    def of(cls, rows: Rows) -> "Layout":
        keys = np.stack([rows.seen, rows.size, rows.category])
        groups = np.lexsort(keys)
        keys = keys[:, groups]
        starts = np.flatnonzero(np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)])
        seen, size, category = (key[starts] for key in keys)
        first_row = np.empty_like(groups)
        first_row[groups] = segments.bounds_of(keys[0])[:-1]
        return cls(
            Cells(size, seen, category, rows.levels),
            np.diff(starts, append=len(groups)),
            groups,
            segments.order_by_group(rows.group, first_row),
        )


class Columns:
    """The raw v = (y, z), split into means and deviations, with their triangular factors.

    Each `independent...` method returns those columns of `order` that are not, up to rounding,
    combinations of the ones kept before them.
    """

    def __init__(self, layout: Layout, columns: list[Floats], extra: Floats) -> None:
        """`extra` (q, R) adds group-level columns after z."""
        length = len(layout.rows)
        deviations = np.empty((len(columns), length))  # Rows that stay unused cost no memory.
        self._varying: list[int] = []
        means = []
        for i, column in enumerate(columns):
            slot = deviations[len(self._varying)]
            np.take(column, layout.rows, out=slot, mode="clip")
            means.append(segments.demean(slot, layout.counts, layout.cells.seen))
            if i == 0 or slot[:_PROBE].any() or slot.any():
                self._varying.append(i)
        self._deviations = deviations[: len(self._varying)]
        self.means = np.vstack([*means, extra[:, layout.groups]])

        share = np.repeat(layout.cells.seen, layout.counts) / length
        self.between = triangle(self.means * np.sqrt(share))
        self.within = np.zeros_like(self.between)
        self.within[np.ix_(self._varying, self._varying)] = triangle(self._deviations) / length**0.5
        self._whole = np.vstack([self.within, self.between])

        magnitude = np.linalg.norm(self._whole, axis=0)
        centred = self.means - (self.means @ share)[:, None]
        self._faint = _FAINT * np.sqrt((self.within**2).sum(axis=0) + centred**2 @ share)
        is_single = [_is_single(column[:_PROBE]) for column in (*columns, *extra)]
        single = np.minimum(_SINGLE_ROUNDING * magnitude, self._faint) * is_single
        self._rounding = _DOUBLE_ROUNDING * magnitude + single

    def independent(self, order: list[int]) -> list[int]:
        return independent(self._whole, order, self._rounding)

    def independent_within(self, order: list[int]) -> list[int]:
        return independent(self.within, order, self._rounding)

    def independent_between(self, order: list[int]) -> list[int]:
        """Allows for rounding to a few decimals in the outcome's means, which others may copy."""
        rounding = self._rounding.copy()
        rounding[0] += self._faint[0]
        return independent(self.between, order, rounding)

    def clearly_independent(self, order: list[int]) -> list[int]:
        """Allows for rounding to about seven digits, as in a text file."""
        return independent(self._whole, order, self._rounding + self._faint / 100)

    def take_deviations(self, mix: Floats) -> Floats:
        """Return `mix`′ v̈, written over v̈ to save memory. It can be called only once."""
        weights, deviations = np.ascontiguousarray(mix[self._varying].T), self._deviations
        del self._deviations
        for start in range(0, deviations.shape[1], SLAB):
            slab = deviations[:, start : start + SLAB]
            slab[: len(weights)] = weights @ slab
        return deviations[: len(weights)]


def _is_single(values: Floats) -> bool:
    """Whether the values are fractions that four bytes hold exactly."""
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all() and (values % 1).any())
