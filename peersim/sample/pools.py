"""The factors after |: which of them is absorbed, and the groups that span its levels."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from peersim.errors import DataError
from peersim.formula.factors import MOST_LEVELS
from peersim.formula.members import PoolFactor
from peersim.model.numerics.compiled import Ints
from peersim.model.sample import Missing
from peersim.notes import Note
from peersim.readers import Dataset, as_term
from peersim.sample.groups import (
    ids_of,
    known_codes,
    known_in_group,
    one_in_group,
    shared_in_groups,
)

_NOTABLE = 0.1  # a share of the groups
_MANY_PIECES = 5  # for each group
_LIKE_GROUPS = 0.75  # the share of their pieces that have several members


class PoolFactors:
    """The factors after |, for every row of a data set. Each column has NaN for a gap.

    One factor is absorbed, and the others get dummies. A pool holds whole groups, so it is the
    factor that splits the fewest groups, and of several such the one with most levels. One with
    too many levels for dummies has to be absorbed.
    """

    def __init__(
        self, factors: Sequence[PoolFactor], data: Dataset, ids: Sequence[str], missing: Missing
    ) -> None:
        """`ids` name the columns that identify the groups."""
        self._data = data
        self._ids = ids
        self._missing = missing
        self.absorbed = factors[0] if factors else PoolFactor()
        self.with_dummies: dict[PoolFactor, pd.Series] = {}  # each factor's codes
        self.linked: pd.Series | None = None  # the pools, if they are sets of levels
        self.labels: dict[str, pd.Series] = {}  # the columns of those that have codes
        self.notes: list[Note] = []
        if len(factors) < 2:
            return
        self.with_dummies = {factor: self._codes(factor) for factor in factors}
        self.absorbed = max(factors, key=self._priority)
        del self.with_dummies[self.absorbed]
        for factor, codes in self.with_dummies.items():
            if codes.nunique() > MOST_LEVELS:
                raise DataError(
                    f"Only one factor after | is absorbed, and the others get dummies. Both"
                    f" '{self.absorbed}' and '{factor}' have more levels than the limit"
                    f" of {MOST_LEVELS:,} for those. Leave one out, or use a coarser one."
                )

    def link_levels(self, required: Iterable[pd.Series]) -> None:
        """Keep the groups that span the absorbed factor's levels, if any of them would be fitted.

        The levels that groups link become one pool, in which all but the first have a dummy.
        A row is fitted only if it has a value in the `required` columns.
        """
        group = self._group
        codes = self._codes(self.absorbed)
        is_known = codes.notna().to_numpy() & (group >= 0)
        others = [*required, *self.with_dummies.values()]
        counts = np.logical_and.reduce([is_known, *map(pd.notna, others)])
        if self._missing == "model":
            counts = is_known & np.isin(group, group[counts])
        level = codes.fillna(0).to_numpy(dtype=np.int64)
        spanning = Spanning(group[counts], level[counts], self.absorbed, self._ids)
        if not spanning.spans.any():
            return

        pool = spanning.linked_sets(level.max() + 1)
        has_dummy = pd.Series(pool).duplicated().to_numpy()
        if has_dummy.sum() >= MOST_LEVELS or spanning.must_repeat_ids:
            raise spanning.refusal()
        dummy = has_dummy * has_dummy.cumsum()  # 0 for the first level of every pool
        self.with_dummies[self.absorbed] = pd.Series(dummy[level]).mask(codes.isna())
        self.linked = pd.Series(pool[level]).mask(codes.isna())
        self.notes.append(spanning.on_kept(has_dummy.sum()))

    @cached_property
    def _group(self) -> Ints:
        return ids_of(self._data, self._ids)

    def _codes(self, factor: PoolFactor) -> pd.Series:
        """Number a factor's levels, with NaN for a gap that the member's group does not settle."""
        group = self._group
        columns = [self._data.labels(name) for name in factor]
        if self._missing == "model":
            columns = [shared_in_groups(column, group) for column in columns]
        self.labels.update(zip(factor, columns, strict=True))
        codes = pd.Series(known_codes(columns))
        codes = codes.mask(codes < 0)
        if codes.nunique() == codes.count() > 1:
            raise DataError(str(Note.of("one_row_each", factor=str(factor))))
        return codes

    def _priority(self, factor: PoolFactor) -> tuple[bool, int, int]:
        codes = self.with_dummies[factor]
        differs = codes.notna() & (codes != known_in_group(codes, self._group)) & (self._group >= 0)
        groups_split = len(np.unique(self._group[differs]))
        return codes.nunique() > MOST_LEVELS, -groups_split, codes.nunique()


class Spanning:
    """Which groups have members in several levels of a factor, and what the user can do."""

    def __init__(self, group: Ints, level: Ints, factor: PoolFactor, ids: Sequence[str]) -> None:
        """`group` and `level` (n,) number each row's. `ids` name the groups' columns."""
        self._level = level
        self._factor = factor
        self._groups_level = one_in_group(level, group)
        self.spans = np.bincount(group, level != self._groups_level) > 0  # by group
        inside = self.spans[group]
        self._count = self.spans.sum()
        self._members = inside.sum()
        self._groups = int((np.bincount(group) > 1).sum())  # that have peers
        self.are_most = 2 * self._count > self._groups

        # A piece is a spanning group's members in one level. Pieces that look like groups suggest
        # that ids repeat. They must if most groups look like many, as where every school numbers
        # its classes from 1.
        piece = group[inside] * (level.max(initial=0) + 1) + level[inside]
        sizes = np.unique(piece, return_counts=True)[1]
        may_repeat_ids = (sizes > 1).sum() > _LIKE_GROUPS * len(sizes)
        has_many_pieces = len(sizes) > _MANY_PIECES * self._count
        self.must_repeat_ids = self.are_most and may_repeat_ids and has_many_pieces
        # These columns would then tell the groups apart.
        self._longer_ids = list(dict.fromkeys([*factor, *ids])) if may_repeat_ids else []

    def linked_sets(self, levels: int) -> Ints:
        """Number the sets of levels that spanning groups link together, and give each level's."""
        from scipy.sparse import coo_matrix, csgraph

        links = np.ones(len(self._level)), (self._level, self._groups_level)
        graph = coo_matrix(links, shape=(levels, levels))
        return csgraph.connected_components(graph, directed=False)[1]

    def refusal(self) -> DataError:
        fact = (
            f"{self._count:,} of {self._groups:,} groups span more than one value of"
            f" '{self._factor}', but a pool holds whole groups."
        )
        if self._longer_ids:
            fact += f" {Note.of('ids_may_repeat', ids=self._longer_ids)}"
        return DataError(f"{fact} {self._remedy()}")

    def on_left_out(self) -> Note:
        figures = {"groups": self._count, "pool": str(self._factor), "ids": self._longer_ids}
        figures["members"] = self._members
        if self._count <= _NOTABLE * self._groups:
            return Note.of("few_spanning_left_out", **figures)
        share = self._count / self._groups
        return Note.of("many_spanning_left_out", **figures, share=share, remedy=self._remedy())

    def on_kept(self, dummies: int) -> Note:
        figures = {"groups": self._count, "pool": str(self._factor)}
        if self._longer_ids:
            return Note.of("spanning_kept_ids_may_repeat", **figures, ids=self._longer_ids)
        if dummies > _NOTABLE * self._groups:
            return Note.of("spanning_kept_many_dummies", **figures)
        return Note.of("spanning_kept", **figures)

    def _remedy(self) -> Note:
        factor = str(self._factor)
        levels = len(np.unique(self._level))
        if levels == len(self._level):
            return Note.of("one_row_each", factor=factor)
        if levels > MOST_LEVELS:
            return Note.of("too_many_for_dummies", factor=factor, levels=levels, most=MOST_LEVELS)
        term = ":".join(f"C({as_term(column)})" for column in self._factor)
        return Note.of("write_as_dummies", factor=factor, term=term)
