"""What is refused in a sample, and what is pointed out about it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from peersim.errors import DataError, IdentificationError
from peersim.formula.terms import Term
from peersim.model.numerics.compiled import Floats, Ints
from peersim.notes import Note
from peersim.output.numbers import some_of
from peersim.readers import as_term
from peersim.sample.columns import CellOrder, Columns
from peersim.sample.groups import fixed_effect_error
from peersim.sample.roster import Roster
from peersim.wording import option

_FEWEST_GROUPS = 5
FEWEST_IN_CATEGORY = 2
_PROBE = 1000  # rows that rule out most columns as whole numbers
_MOST_LISTED = 5  # levels of one term, in a note
_NAMES_A_QUANTITY = re.compile(
    r"(?!.*(id|code)$).*(exp(?!erim)|tenure|senior|years|yrs|months|days|hours|size|enrol|count\b"
    r"|\bage\b|score|salary|wage|income|budget|rating|percent|pct|^(n|num|number) )"
)


def fewest_groups(effects: int | Ints) -> Ints:
    """That a model needs, with so many pools and group-level terms."""
    return np.maximum(_FEWEST_GROUPS, effects + 3)


def require_groups(roster: Roster, order: CellOrder, group_level_terms: int, pools: int) -> None:
    groups = len(order.groups)
    effects = group_level_terms + pools
    if pools == groups > 1:
        raise fixed_effect_error(f"The pool '{roster.pool_factor}' is")
    lone = lone_groups(order)
    if groups < effects + 3 and pools and lone:
        raise DataError(f"Too few groups share a pool. {lone}")
    if effects >= groups >= 2 * _FEWEST_GROUPS:
        raise fixed_effect_error("Together, the group-level terms are")
    needed = fewest_groups(effects)
    if groups < needed:
        raise DataError(
            f"Too few groups: {groups} with two or more members, and this model needs at least"
            f" {needed} (and many more to be precise). Check {option('group')}, or use fewer terms."
        )


def require_groups_in_categories(order: CellOrder) -> None:
    cells = order.cells
    counts = np.bincount(cells.category, order.counts)
    if counts.min() < FEWEST_IN_CATEGORY:
        raise DataError(
            f"Too few groups: category '{cells.levels[counts.argmin()]}' has only one, and its"
            " variance needs more. Merge it with another category."
        )


def require_varying_outcome(raw: Columns) -> None:
    if raw.whole.spans([raw.constant], 0):
        where = " within every pool" if raw.whole.is_zero(raw.constant) else ""
        raise DataError(
            f"The outcome '{raw.names[0]}' is constant{where}. Choose a column that varies."
        )


def require_variation(raw: Columns, kept: list[int], free: list[int], means: int) -> None:
    """Within groups and between them. `means` counts the group means that the pools leave free."""
    outcome = raw.names[0]
    if raw.among_seen.is_zero(0):
        raise DataError(
            f"The outcome '{outcome}' is constant within every group. It must differ between"
            " members."
        )
    if raw.among_seen.spans(free, 0):
        raise DataError(
            f"Within groups the covariates fit the outcome '{outcome}' exactly, which leaves no"
            " error variance. Remove any term that is computed from the outcome, or use fewer."
        )
    could_miss = len(kept) + 3 <= means  # More terms would fit any group means.
    means_differ = not raw.between.spans([raw.constant], 0)
    if could_miss and means_differ and raw.between.spans(kept, 0):
        raise DataError(
            f"The covariates fit the group means of '{outcome}' exactly. Remove any mean of the"
            " outcome: its peer mean is always in the model, with the coefficient λ."
        )


def require_residuals(raw: Columns, kept: list[int]) -> None:
    if raw.whole.spans(kept, 0):
        raise DataError(
            f"The covariates fit the outcome '{raw.names[0]}' exactly. Remove any term that is"
            " computed from the outcome."
        )


def usable_instruments(raw: Columns, kept: list[int]) -> list[int]:
    """The instruments of 2SLS that the `kept` terms, the pools and the others do not span."""
    for column, name in raw.instruments.items():
        if raw.within.is_zero(column):
            raise IdentificationError(
                f"The instrument {name} is constant within groups. A group's sums of the outcome"
                " and of its peer mean are equal, so that would force λ towards 1. Use the peers'"
                " mean of a trait that varies within groups."
            )
    usable = [i for i in raw.whole.independent([*kept, *raw.instruments]) if i in raw.instruments]
    if raw.instruments and not usable:
        raise IdentificationError(
            "2SLS has no instrument for λ: the terms and the pools span"
            f" {some_of(list(raw.instruments.values()))}. Leave an instrument out of the formula."
        )
    return usable


def lone_groups(order: CellOrder) -> Note | None:
    """What to say if most groups are alone in their pools."""
    alone = 0 if order.pools is None else int((np.bincount(order.pools) == 1).sum())
    groups = len(order.groups)
    return Note.of("lone_groups", alone=alone, groups=groups) if 2 * alone > groups else None


def on_dropped(
    roster: Roster, raw: Columns, terms: list[int], kept: list[int], controls: list[int]
) -> Iterator[Note]:
    lost = [i for i in terms if i not in kept]
    if not lost:
        return
    unseen = raw.with_unseen.independent(kept + lost)
    dropped: dict[Note, list[Term]] = {}
    for i in lost:
        if not roster.values[raw.names[i]].any():
            reason = Note.of("dropped_zero")
        elif roster.pool is not None and raw.with_unseen.spans(controls, i):
            reason = Note.of("dropped_absorbed")
        elif roster.subset is not None:
            reason = Note.of("dropped_in_subset")
        elif i in unseen:
            reason = Note.of("dropped_without_outcomes")
        else:
            reason = Note.of("dropped_collinear")
        dropped.setdefault(reason, []).append(roster.terms[raw.names[i]])
    for reason, columns in dropped.items():
        yield Note.of("dropped_terms", reason=reason, terms=_listed(columns))


def on_collinearity(
    roster: Roster, raw: Columns, kept: list[int], usable: list[int]
) -> Iterator[Note]:
    """Name the instruments that are not `usable`, and terms that only rounding may set apart."""
    if spanned := [name for i, name in raw.instruments.items() if i not in usable]:
        terms = _listed([roster.instrument_terms[name] for name in spanned])
        yield Note.of("dropped_instruments", terms=terms)
    clear = raw.as_in_text.independent(kept)
    if unclear := [raw.names[i] for i in kept if i not in clear]:
        yield Note.of("nearly_collinear", terms=unclear)


def _listed(terms: list[Term]) -> list[Note | str]:
    """Name every term, but only count the levels of one that has many."""
    levels = Counter(term.stem.name for term in terms)
    names: list[Note | str] = []
    for term in terms:
        count = levels[term.stem.name]
        counted = Note.of("levels_of_term", levels=count, term=term.stem.name)
        names.append(counted if count > _MOST_LISTED else term.name)
    return list(dict.fromkeys(names))


def on_ids_as_slopes(roster: Roster, terms: Sequence[Term]) -> Iterator[Note]:
    """Point out a column of whole numbers that several groups share, unless it is a quantity.

    It may be one of the `terms`, or a factor in one of them.
    """
    factors = [one for factor in roster.formula.factors.values() for one in factor.with_inner()]
    uses = (use for factor in factors if not factor.is_column for use in factor.columns.values())
    computed = {use.column for use in uses if not use.as_labels}
    for name in dict.fromkeys(use.column for one in factors if one.is_column for use in one.uses()):
        is_slope = roster.columns[name].dtype == float and name not in computed
        if not (is_slope and any(name in term.columns for term in terms)):
            continue
        if (roster.columns[name][:_PROBE] % 1 > 0).any():
            continue
        by_group = roster.columns[name][roster.seen].groupby(roster.group[roster.seen])
        values = by_group.min().to_numpy()
        if (values != by_group.max()).any():
            continue
        if (values % 1).any() or _is_quantity(name, values, roster.size[roster.outcomes_seen > 0]):
            continue
        distinct = len(np.unique(values))
        if 2 < distinct <= len(values) / 2:
            is_term = any(term.name == name for term in terms)
            yield Note.of(
                "id_as_slope", column=name, values=distinct, is_term=is_term, term=as_term(name)
            )


def _is_quantity(name: str, values: Floats, sizes: Ints) -> bool:
    """Whether its name says so, or it is the group's size, perhaps with a few who are absent."""
    if _NAMES_A_QUANTITY.match(name.lower().replace("_", " ").replace(".", " ")):
        return True
    return bool(np.var(values - sizes) <= np.var(values) / 2)
