"""From a data set and a formula to the standardised sample that an estimator takes."""

import re
from dataclasses import dataclass

import numpy as np

from peersim.errors import DataError, IdentificationError
from peersim.fitting.files import Dataset
from peersim.fitting.formula import Model
from peersim.fitting.rows import Roles, Rows, dummies, fixed_effect_error
from peersim.fitting.standardise import Basis, independent, triangle
from peersim.model import segments
from peersim.model.compiled import Floats, Ints
from peersim.model.sample import Cells, Sample

_FEWEST_GROUPS = 5
_LARGEST = 1e100  # Squares of larger values could overflow.


@dataclass(frozen=True, eq=False)
class Prepared:
    sample: Sample  # a batch of one, in the standardised basis
    basis: Basis
    outcome: str
    terms: tuple[str, ...]  # the regressors that were kept, in the formula's order
    slopes: int  # how many of them are not the constant
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Layout:
    """The order that puts groups cell by cell, and rows group by group."""

    cells: Cells
    counts: Ints  # (C,)
    groups: Ints  # (R,)
    rows: Ints  # (N,)

    @classmethod
    def of(cls, rows: Rows) -> "_Layout":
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


class _Columns:
    """The raw v = (y, z), split into means and deviations, with their triangular factors."""

    def __init__(self, layout: _Layout, columns: list[Floats], extra: Floats) -> None:
        """`extra` (q, R) adds group-level columns after z."""
        length = len(layout.rows)
        self.deviations = np.empty((len(columns), length))  # Rows that stay unused cost no memory.
        self.varying: list[int] = []
        means = []
        for i, column in enumerate(columns):
            slot = self.deviations[len(self.varying)]
            np.take(column, layout.rows, out=slot, mode="clip")
            means.append(segments.demean(slot, layout.counts, layout.cells.seen))
            if i == 0 or slot.any():
                self.varying.append(i)
        self.deviations = self.deviations[: len(self.varying)]
        self.means = np.vstack([means, extra[:, layout.groups]])

        share = np.repeat(layout.cells.seen, layout.counts) / length
        self.between = triangle(self.means * np.sqrt(share))
        self.within = np.zeros_like(self.between)
        self.within[np.ix_(self.varying, self.varying)] = triangle(self.deviations) / length**0.5
        self.whole = np.vstack([self.within, self.between])
        self.magnitude = np.linalg.norm(self.whole, axis=0)
        self.within_spread = np.linalg.norm(self.within, axis=0)
        centred = self.means - (self.means @ share)[:, None]
        self.spread = np.sqrt(self.within_spread**2 + centred**2 @ share)

    def independent(self, order: list[int]) -> list[int]:
        return independent(self.whole, order, self.magnitude, self.spread)

    def independent_within(self, order: list[int]) -> list[int]:
        return independent(self.within, order, self.magnitude, self.within_spread)


def prepare(data: Dataset, model: Model, roles: Roles, *, instrumented: bool) -> Prepared:
    """`instrumented` prepares for Graham's estimator, whose instruments are not controls."""
    rows = Rows(data, model, roles)
    outcome, y, terms = model.evaluate(rows.columns, len(rows), rows.leave_out)
    for name, column in [(outcome, y), *terms.items()]:
        _require_finite(rows, name, column)
    if taken := [name for name in terms if re.match("(lambda|gamma2)$|sigma2_(alpha|eps)", name)]:
        raise DataError(f"'{taken[0]}' is the name of a parameter. Write I(`{taken[0]}`) instead.")
    _require_groups(rows, 0)
    layout = _Layout.of(rows)

    instruments = np.empty((0, len(rows.seen)))
    if instrumented:
        instruments = dummies(rows.category) if rows.instruments is None else rows.instruments
    raw = _Columns(layout, [y, *terms.values()], np.vstack([np.ones(len(rows.seen)), instruments]))
    names = [outcome, *terms]
    constant, *excluded = range(len(names), len(raw.means))

    # A term that is only the instrument again stays out of the controls without a note.
    candidates = [
        i
        for i in range(1, len(names))
        if not excluded
        or i not in raw.independent([constant, i])
        or i in raw.independent([constant, *excluded, i])
    ]
    kept = raw.independent(candidates)
    notes = [*data.notes, *rows.notes]
    if collinear := [names[i] for i in candidates if i not in kept]:
        notes.append(f"Dropped as collinear with earlier terms: {', '.join(collinear)}.")
    if instrumented and len(raw.independent(kept + excluded)) < len(kept) + len(excluded):
        raise IdentificationError(
            f"The instrument '{roles.instrument or roles.category}' is constant, or collinear with"
            " the controls. Drop the controls that determine it, or choose another."
        )

    free = raw.independent_within(kept)
    absorbed = [i for i in kept if i not in free and raw.independent_within([i])]
    level = [i for i in kept if i not in free and i not in absorbed]
    _require_groups(rows, len(level) + len(absorbed) + len(excluded))
    _require_variation(raw, outcome, constant, free)

    basis = Basis.of(raw.within, raw.between, level, absorbed, free)
    # Graham's second step takes every group-level column as a control; absorbed ones are not.
    varying = np.array(
        [0, *range(1 + len(level) + len(absorbed) * (not instrumented), 1 + len(kept))]
    )
    means = basis.mix.T @ raw.means
    sample = Sample(
        layout.cells,
        layout.counts[None],
        means,
        basis.mix[np.ix_(np.array(raw.varying), varying)].T @ raw.deviations,
        varying,
        tuple(names[i] for i in basis.columns),
        clusters=None if rows.clusters is None else rows.clusters[layout.groups],
        instruments=_partial_out(raw.means[excluded], means[1 : 1 + len(level)])
        if excluded
        else None,
    )
    slopes = len(raw.independent([constant, *kept])) - 1
    return Prepared(sample, basis, outcome, tuple(names[i] for i in kept), slopes, tuple(notes))


def _partial_out(columns: Floats, controls: Floats) -> Floats:
    return columns - np.linalg.lstsq(controls.T, columns.T)[0].T @ controls


def _require_finite(rows: Rows, name: str, column: Floats) -> None:
    if not -_LARGEST < column.min() <= column.max() < _LARGEST:
        row = int((~(np.abs(column) < _LARGEST)).argmax())
        what = "undefined" if np.isnan(column[row]) else f"{column[row]:g}"
        raise DataError(
            f"{rows.where(row)}: '{name}' is {what}. Every term must be finite and below 1e100:"
            " change the formula, or mark the value as missing."
        )


def _require_groups(rows: Rows, group_level_terms: int) -> None:
    groups = len(rows.seen)
    if group_level_terms >= groups >= 2 * _FEWEST_GROUPS:
        raise fixed_effect_error("Together, the group-level terms are")
    if groups < (needed := max(_FEWEST_GROUPS, group_level_terms + 3)):
        raise DataError(
            f"Too few groups: {groups} with two or more members, and this model needs at least"
            f" {needed} (and many more to be precise). Check --group, or use fewer group-level terms."
        )
    counts = np.bincount(rows.category)
    if counts.min() < 2:
        raise DataError(
            f"Too few groups: category '{rows.levels[counts.argmin()]}' has only one, and its"
            " variance needs more. Merge it with another category."
        )


def _require_variation(raw: _Columns, outcome: str, constant: int, free: list[int]) -> None:
    if 0 not in raw.independent([constant, 0]):
        raise DataError(f"The outcome '{outcome}' is constant. Choose a column that varies.")
    if not raw.independent_within([0]):
        raise DataError(
            f"The outcome '{outcome}' is constant within every group. It must differ between members."
        )
    if 0 not in raw.independent_within([*free, 0]):
        raise DataError(
            f"Within groups the covariates fit the outcome '{outcome}' exactly, which leaves no error"
            " variance. Remove any term that is computed from the outcome."
        )
