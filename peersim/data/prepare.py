"""From a data set and a formula to the standardised sample that an estimator takes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from peersim.data.columns import Columns, Layout
from peersim.data.formula import Model
from peersim.data.readers import Dataset
from peersim.data.roles import Roles
from peersim.data.rows import Rows, dummies, fixed_effect_error
from peersim.data.standardise import Basis
from peersim.errors import DataError, IdentificationError
from peersim.model.numerics.compiled import Floats
from peersim.model.sample import Sample
from peersim.output.numbers import some_of

_FEWEST_GROUPS = 5
_LARGEST = 1e50  # The variance of a variance holds fourth powers, which must not overflow ...
_SMALLEST = 1e-50  # ... or vanish.
_RESERVED = re.compile(r"lambda|gamma2|sigma2_alpha|sigma2_eps.*")


@dataclass(frozen=True, eq=False)
class Prepared:
    sample: Sample  # a batch of one, in the standardised basis
    basis: Basis
    outcome: str
    terms: tuple[str, ...]  # the regressors that were kept, in the formula's order
    slopes: int  # how many of them are not the constant
    notes: tuple[str, ...]


def prepare(data: Dataset, model: Model, roles: Roles, *, instrumented: bool) -> Prepared:
    """`instrumented` prepares for Graham's estimator, whose instruments are not controls."""
    rows = Rows(data, model, roles)
    _require_groups(rows, 0)
    layout = Layout.of(rows)
    names, raw = _evaluate(model, rows, layout, instrumented)
    constant, *excluded = range(len(names), len(raw.means))

    # A term that is only the instrument again stays out of the controls without a note.
    candidates = [i for i in range(1, len(names)) if not _is_among(raw, i, constant, excluded)]
    # Of x and peer(x), where they are the same, it is x that is kept.
    kept = sorted(raw.independent(sorted(candidates, key=lambda i: "peer(" in names[i])))
    if not set(excluded) <= set(raw.independent(kept + excluded)):
        raise IdentificationError(
            f"The instrument '{roles.instrument or roles.category}' is constant, or collinear with"
            " the controls. Drop the controls that determine it, or choose another."
        )

    free = raw.independent_within(kept)
    absorbed = [i for i in kept if i not in free and raw.independent_within([i])]
    level = [i for i in kept if i not in free and i not in absorbed]
    _require_groups(rows, len(level) + len(absorbed) + len(excluded))
    _require_variation(raw, names[0], constant, kept, free)

    basis = Basis.of(raw.within, raw.between, level, absorbed, free)
    # Graham's second step takes every group-level column as a control; absorbed ones are not.
    first_varying = 1 + len(level) + (0 if instrumented else len(absorbed))
    varying = np.array([0, *range(first_varying, 1 + len(kept))])
    means = basis.mix.T @ raw.means
    controls = means[1 : 1 + len(level)]
    mix, shift = basis.coefficient_map(within_only=False)
    sample = Sample(
        layout.cells,
        layout.counts[None],
        means,
        raw.take_deviations(basis.mix[:, varying]),
        varying,
        tuple(names[i] for i in basis.columns),
        clusters=None if rows.clusters is None else rows.clusters[layout.groups],
        instruments=_partial_out(raw.means[excluded], controls) if excluded else None,
        reported=np.column_stack([-shift, mix]),
    )
    notes = [*data.notes, *model.translation.notes, *rows.notes]
    notes += _collinearity_notes(raw, names, candidates, kept)
    slopes = len(raw.independent([constant, *kept])) - 1
    return Prepared(sample, basis, names[0], tuple(names[i] for i in kept), slopes, tuple(notes))


def _evaluate(
    model: Model, rows: Rows, layout: Layout, instrumented: bool
) -> tuple[list[str], Columns]:
    """Return the names of (y, z), and those columns followed by a constant and any instruments."""
    outcome, y, terms = model.evaluate(rows.columns, len(rows), rows.leave_out)
    for name, column in [(outcome, y), *terms.items()]:
        _require_ordinary(rows, name, column)
    if taken := next(filter(_RESERVED.fullmatch, terms), None):
        raise DataError(f"'{taken}' is the name of a parameter. Write I(`{taken}`) instead.")
    extra = [np.ones(len(rows.seen))]
    if instrumented:
        extra += list(dummies(rows.category) if rows.instruments is None else rows.instruments)
    return [outcome, *terms], Columns(layout, [y, *terms.values()], np.array(extra))


def _is_among(raw: Columns, column: int, constant: int, instruments: list[int]) -> bool:
    """Whether a column varies, and is a combination of the instruments and the constant."""
    if not instruments or column in raw.independent([constant, *instruments, column]):
        return False
    return column in raw.independent([constant, column])


def _collinearity_notes(
    raw: Columns, names: list[str], candidates: list[int], kept: list[int]
) -> Iterator[str]:
    if dropped := [names[i] for i in candidates if i not in kept]:
        yield f"Dropped as collinear with the other terms: {', '.join(dropped)}."
    clear = raw.clearly_independent(kept)
    if doubtful := [names[i] for i in kept if i not in clear]:
        yield (
            f"Nearly collinear with the other terms, but kept: {some_of(doubtful)}. Drop a term"
            " that only rounding sets apart, and centre a covariate that is far from zero."
        )


def _partial_out(columns: Floats, controls: Floats) -> Floats:
    return columns - np.linalg.lstsq(controls.T, columns.T)[0].T @ controls


def _require_ordinary(rows: Rows, name: str, column: Floats) -> None:
    largest = np.maximum(-column.min(), column.max())
    if not np.isfinite(largest):
        row = int(np.isfinite(column).argmin())
        what = "undefined" if np.isnan(column[row]) else "infinite"
        raise DataError(
            f"{rows.where(row)}: '{name}' is {what}. Change the formula, or mark the value as"
            " missing."
        )
    if largest > _LARGEST or 0 < largest < _SMALLEST:
        raise DataError(
            f"{rows.where(int(np.abs(column).argmax()))}: the largest value of '{name}' is"
            f" {largest:g}. Change its unit, to bring that between {_SMALLEST:g} and {_LARGEST:g}."
        )


def _require_groups(rows: Rows, group_level_terms: int) -> None:
    groups = len(rows.seen)
    if group_level_terms >= groups >= 2 * _FEWEST_GROUPS:
        raise fixed_effect_error("Together, the group-level terms are")
    if groups < (needed := max(_FEWEST_GROUPS, group_level_terms + 3)):
        raise DataError(
            f"Too few groups: {groups} with two or more members, and this model needs at least"
            f" {needed} (and many more to be precise). Check --group, or use fewer terms."
        )
    counts = np.bincount(rows.category)
    if counts.min() < 2:
        raise DataError(
            f"Too few groups: category '{rows.levels[counts.argmin()]}' has only one, and its"
            " variance needs more. Merge it with another category."
        )


def _require_variation(
    raw: Columns, outcome: str, constant: int, kept: list[int], free: list[int]
) -> None:
    if 0 not in raw.independent([constant, 0]):
        raise DataError(f"The outcome '{outcome}' is constant. Choose a column that varies.")
    if not raw.independent_within([0]):
        raise DataError(
            f"The outcome '{outcome}' is constant within every group. It must differ between"
            " members."
        )
    if 0 not in raw.independent_within([*free, 0]):
        raise DataError(
            f"Within groups the covariates fit the outcome '{outcome}' exactly, which leaves no"
            " error variance. Remove any term that is computed from the outcome."
        )
    could_miss = len(kept) + 3 <= raw.means.shape[1]  # More terms would fit any group means.
    means_differ = 0 in raw.independent_between([constant, 0])
    if could_miss and means_differ and 0 not in raw.independent_between([*kept, 0]):
        raise DataError(
            f"The covariates fit the group means of '{outcome}' exactly. Remove any mean of the"
            " outcome: its peer mean is always in the model, with the coefficient λ."
        )
