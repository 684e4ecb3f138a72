"""Whether members seem to have several rows in one group, as in a panel in long form.

The rule: count how many rows of a group share each value, of one column or of whole rows. Members
who repeat make those counts heap, as at 2 for two waves. Coarse values, sorting and peer means
make ties as well, but no heap.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from peersim.model.numerics.compiled import Floats, Ints
from peersim.notes import Note
from peersim.sample.groups import codes_of, some_groups
from peersim.sample.roster import Roster

_ENOUGH_ROWS = 20_000  # Of more, only a share of the groups is looked at.
_MOST_BETWEEN = 0.8  # of a trait's variance. A peer mean has 1 − 1/m of it between groups of m.
_TIMES_CHANCE = 2
_LUCK = 4  # values added to those that are found, so that a few prove nothing
_ENOUGH_VALUES = 40  # Chance makes this many counts all even once in a million times at most.
_MOST_DESIGNED_SPLITS = 10


def on_roster(roster: Roster) -> Iterator[Note]:
    """Yield a note if a fit's members repeat, judged by their covariates and their outcome."""
    assert roster.outcome is not None
    formula = roster.formula
    columns = {use.column: _as_numbers(roster.columns[use.column]) for use in formula.uses()}
    columns[formula.outcome.name] = np.where(roster.seen, roster.outcome, np.nan)
    group = np.where(roster.positions >= 0, roster.group, -1)
    return on_repeated_members(columns.items(), group, roster.roles.group)


def on_repeated_members(
    columns: Iterable[tuple[str, Floats]], group: Ints, group_columns: Sequence[str]
) -> Iterator[Note]:
    """Yield a note if the named `columns`, each (N,), show that members repeat.

    `group` (N,) is numbered from 0. A row with a negative group, or with NaN, is passed over.
    """
    rows, group = some_groups(group, _ENOUGH_ROWS)
    if names := _showing_repeats({name: column[rows] for name, column in columns}, group):
        quoted = [f"'{name}'" for name in names]
        yield Note.of("repeated_members", columns=quoted, group=list(group_columns))


def _showing_repeats(columns: dict[str, Floats], group: Ints) -> list[str]:
    """The first column that shows repeats by itself, or together with the traits before it."""
    traits: list[str] = []
    whole_rows = np.zeros(len(group))  # a number for each combination of the traits' values
    for name, values in columns.items():
        alone = _Tally(values, group)
        is_trait = alone.is_of_a_trait()
        if alone.has_only_multiples() or (is_trait and alone.heaps()):
            if not any(_summarises_peers(values, own, group) for own in columns.values()):
                return [name]
        elif is_trait:
            traits.append(name)
            has_gap = np.isnan(whole_rows) | np.isnan(values)
            whole_rows = np.where(has_gap, np.nan, codes_of([whole_rows, values]))
            if _Tally(whole_rows, group).heaps():
                return traits
    return []


def _summarises_peers(values: Floats, own: Floats, group: Ints) -> bool:
    """Whether `values` fall in steps as `own` rises in a group, as the peers' median of it does."""
    known = np.flatnonzero(~np.isnan(values) & ~np.isnan(own))
    order = known[np.lexsort((own[known], group[known]))]
    is_same_group = np.diff(group[order]) == 0
    steps = np.diff(values[order])[is_same_group]
    own_rises = np.diff(own[order])[is_same_group] > 0
    is_monotone = (steps[own_rises] <= 0).all() and not steps[~own_rises].any()
    return bool(is_monotone and 0 < np.count_nonzero(steps) < np.count_nonzero(own_rises))


class _Tally:
    """For each value in each group, the `count` of its rows and the `size` of the group."""

    def __init__(self, values: Floats, group: Ints) -> None:
        is_known = ~np.isnan(values)
        self._values = values[is_known]
        self._group = codes_of([group[is_known]])
        self._sizes = np.bincount(self._group)
        cell = codes_of([self._group, self._values])
        self.count = np.bincount(cell)
        self.size = np.zeros_like(self.count)
        self.size[cell] = self._sizes[self._group]
        self.ties = self.count @ (self.count - 1)  # ordered pairs of rows

    def is_of_a_trait(self) -> bool:
        """Whether the column neither describes groups, nor is balanced or centred within them."""
        if not self.count.size:
            return False
        means = np.bincount(self._group, self._values) / self._sizes
        between = np.var(means[self._group])
        total = np.var(self._values)
        by_chance = total * len(means) / len(self._values)
        return bool(by_chance / _TIMES_CHANCE < between < _MOST_BETWEEN * total)

    def heaps(self) -> bool:
        """Whether some count is far commoner than its neighbours, with ties that are the groups'.

        Let f(k) values be held by k rows of a group. If a group's rows are independent draws, from
        any distribution of its own, then f(k)² ≤ 3 f(k − 1) f(k + 1) in expectation. An experiment
        may fix the counts of its arms, but then rows tie across groups of like size as well.
        """
        length = self.count.max(initial=0) + 2
        found = np.bincount(self.count[self.count < self.size], minlength=length)
        around = np.bincount(self.count, minlength=length) + _LUCK
        if not (found[2:-1] > _TIMES_CHANCE * np.sqrt(around[1:-2] * around[3:])).any():
            return False
        rank = self._sizes.argsort(kind="stable").argsort()
        across = _Tally(self._values, rank[self._group] // 2).ties - self.ties
        return bool(self.ties > _TIMES_CHANCE * across)

    def has_only_multiples(self) -> bool:
        """Whether every count is even, say: a heap so sharp that even a dummy shows it.

        An experiment may fix the counts of its arms, but it then splits groups in only a few ways.
        """
        splits = np.column_stack([self.count, self.size])[self.count < self.size]
        if len(splits) < _ENOUGH_VALUES or np.gcd.reduce(self.count) == 1:
            return False
        return len(np.unique(splits, axis=0)) > _MOST_DESIGNED_SPLITS


def _as_numbers(column: pd.Series) -> Floats:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.codes.where(column.notna())
    return column.to_numpy(dtype=float)
