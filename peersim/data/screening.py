"""What is refused in a sample, and what is pointed out about it."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from peersim.data.columns import CellOrder, Columns
from peersim.data.formula import Formula
from peersim.data.groups import fixed_effect_error
from peersim.data.readers import as_term
from peersim.data.roster import Roster
from peersim.errors import DataError
from peersim.model.numerics.compiled import Floats
from peersim.output.numbers import some_of
from peersim.wording import Caveat, option

_FEWEST_GROUPS = 5
_MOST_LISTED = 5  # levels of one term, in a note
_LEVEL = re.compile(r"\[[^\]]*\]")
_NAMES_A_QUANTITY = re.compile(
    r"(?!.*(id|code)$).*(exp(?!erim)|tenure|senior|years|yrs|months|days|hours|size|enrol|count\b"
    r"|\bage\b|score|salary|wage|income|budget|rating|percent|pct|^(n|num|number) )"
)


def require_groups(roster: Roster, order: CellOrder, group_level_terms: int, pools: int) -> None:
    groups, effects = len(order.groups), group_level_terms + pools
    if pools == groups > 1:
        raise fixed_effect_error(f"The pool '{roster.pool_name}' is")
    if groups < effects + 3 and pools and (lone := lone_groups(order)):
        raise DataError(f"Too few groups share a pool. {lone}")
    if effects >= groups >= 2 * _FEWEST_GROUPS:
        raise fixed_effect_error("Together, the group-level terms are")
    if groups < (needed := max(_FEWEST_GROUPS, effects + 3)):
        raise DataError(
            f"Too few groups: {groups} with two or more members, and this model needs at least"
            f" {needed} (and many more to be precise). Check {option('group')}, or use fewer terms."
        )
    cells = order.cells
    counts = np.bincount(cells.category, order.counts)
    if counts.min() < 2:
        raise DataError(
            f"Too few groups: category '{cells.levels[counts.argmin()]}' has only one, and its"
            " variance needs more. Merge it with another category."
        )
    if cells.seen.max() < 2:
        raise DataError("No group has two members with complete data, which the fit needs.")


def require_variation(
    raw: Columns, outcome: str, constant: int, kept: list[int], free: list[int], means: int
) -> None:
    """`means` counts the group means that the pools leave free."""
    if 0 not in raw.independent([constant, 0]):
        where = "" if raw.independent([constant]) else " within every pool"
        raise DataError(f"The outcome '{outcome}' is constant{where}. Choose a column that varies.")
    if not raw.independent_among_seen([0]):
        raise DataError(
            f"The outcome '{outcome}' is constant within every group. It must differ between"
            " members."
        )
    if 0 not in raw.independent_among_seen([*free, 0]):
        raise DataError(
            f"Within groups the covariates fit the outcome '{outcome}' exactly, which leaves no"
            " error variance. Remove any term that is computed from the outcome."
        )
    could_miss = len(kept) + 3 <= means  # More terms would fit any group means.
    means_differ = 0 in raw.independent_between([constant, 0])
    if could_miss and means_differ and 0 not in raw.independent_between([*kept, 0]):
        raise DataError(
            f"The covariates fit the group means of '{outcome}' exactly. Remove any mean of the"
            " outcome: its peer mean is always in the model, with the coefficient λ."
        )


def lone_groups(order: CellOrder) -> str:
    """What to say if most groups are alone in their pools, and otherwise nothing."""
    alone = 0 if order.pools is None else int((np.bincount(order.pools) == 1).sum())
    if 2 * alone <= len(order.groups):
        return ""
    return (
        f"{alone:,} of {len(order.groups):,} groups are alone in their pool, whose effect absorbs"
        f" their mean. Use a coarser pool, or the CMLE ({option('estimator', 'cmle')}), which needs"
        " only the variation within groups."
    )


def on_dropped(
    raw: Columns,
    names: list[str],
    terms: list[int],
    kept: list[int],
    controls: list[int],
    roster: Roster,
) -> Iterator[str]:
    if not (lost := [i for i in terms if i not in kept]):
        return
    unseen = raw.independent_with_unseen(kept + lost)
    dropped: dict[str, list[str]] = {}
    for i in lost:
        if not roster.terms[names[i]].any():
            reason = "zero for every member"
        elif roster.pool is not None and i not in raw.independent_with_unseen([*controls, i]):
            reason = "absorbed by the pools"
        elif i in unseen:
            reason = "set apart only by members whose outcome is unseen"
        else:
            reason = "collinear with the other terms"
        dropped.setdefault(reason, []).append(names[i])
    for reason, columns in dropped.items():
        yield Caveat(f"Dropped as {reason}: {_listed(columns)}.")


def _listed(columns: list[str]) -> str:
    """Name every term, but only count the levels of one that has many."""
    terms = [_LEVEL.sub("", column) for column in columns]
    levels = Counter(terms)
    names = (
        f"{levels[term]:,} levels of {term}" if levels[term] > _MOST_LISTED else column
        for column, term in zip(columns, terms, strict=True)
    )
    return ", ".join(dict.fromkeys(names))


def on_near_collinearity(raw: Columns, names: list[str], kept: list[int]) -> Iterator[str]:
    clear = raw.clearly_independent(kept)
    if doubtful := [names[i] for i in kept if i not in clear]:
        yield (
            f"Nearly collinear with the other terms, but kept: {some_of(doubtful)}. Drop a term"
            " that only rounding sets apart, and centre a covariate that is far from zero."
        )


def on_ids(formula: Formula, roster: Roster, group_level: list[str]) -> Iterator[str]:
    """Point out a column of whole numbers that several groups share, unless it is a quantity."""
    factors = formula.factors.values()
    computed = {u.column for f in factors if not f.is_column for u in f.uses() if not u.as_labels}
    columns = {factor.name for factor in factors if factor.is_column} - computed
    for name in filter(columns.__contains__, group_level):
        values = np.zeros(len(roster.size))
        values[roster.group] = roster.terms[name]
        if (values % 1).any() or _is_quantity(name, values, roster):
            continue
        if 2 < (distinct := len(np.unique(values))) <= len(values) / 2:
            term = as_term(name)
            yield (
                f"'{name}' enters as one slope, but its {distinct:,} whole numbers are each shared"
                f" by whole groups. If it is an id, give it fixed effects: | {term}, or C({term})."
            )


def _is_quantity(name: str, values: Floats, roster: Roster) -> bool:
    """Whether its name says so, or it is the group's size, perhaps with a few who are absent."""
    if _NAMES_A_QUANTITY.match(name.lower().replace("_", " ").replace(".", " ")):
        return True
    return bool(np.var(values - roster.size) <= np.var(values) / 2)
