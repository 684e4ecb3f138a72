"""Groups whose members are in different levels of the factor after | that is absorbed."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from peersim.errors import DataError
from peersim.formula.factors import MOST_LEVELS
from peersim.model.numerics.compiled import Ints
from peersim.notes import Note
from peersim.readers import as_term

_NOTABLE = 0.1  # a share of the groups
_MANY_PIECES = 5  # for each group
_LIKE_GROUPS = 0.75  # the share of their pieces that have several members


class Spanning:
    """Which groups span levels, and what the user can do about it."""

    def __init__(self, group: Ints, level: Ints, factor: Sequence[str], ids: Sequence[str]) -> None:
        """`group` and `level` (n,) number each row's. `factor` and `ids` name their columns."""
        self._group = group
        self._level = level
        self._factor = factor
        self._ids = ids
        self.name = ":".join(factor)
        self._one_level = np.zeros(group.max(initial=0) + 1, dtype=np.int64)  # of each group
        self._one_level[group] = level
        self.spans = np.bincount(group, level != self._one_level[group]) > 0  # by group

    def linked_sets(self, levels: int) -> Ints:
        """Number the sets of levels that spanning groups link together, and give each level's."""
        from scipy.sparse import coo_matrix, csgraph

        links = np.ones(len(self._level)), (self._level, self._one_level[self._group])
        graph = coo_matrix(links, shape=(levels, levels))
        return csgraph.connected_components(graph, directed=False)[1]

    @property
    def are_most(self) -> bool:
        return bool(2 * self.spans.sum() > self._groups)

    @property
    def may_repeat_ids(self) -> bool:
        """Whether the pieces, which are a group's members in one level, look like groups."""
        return bool((self._pieces > 1).mean() > _LIKE_GROUPS)

    @property
    def must_repeat_ids(self) -> bool:
        """Whether most groups look like many, as where every school numbers its classes from 1."""
        has_many_pieces = len(self._pieces) > _MANY_PIECES * self.spans.sum()
        return bool(self.are_most and self.may_repeat_ids and has_many_pieces)

    def refusal(self) -> DataError:
        fact = (
            f"{self.spans.sum():,} of {self._groups:,} groups span more than one value of"
            f" '{self.name}', but a pool holds whole groups."
        )
        if self.may_repeat_ids:
            fact += f" {Note.of('ids_may_repeat', ids=self._longer_ids)}"
        return DataError(f"{fact} {self._remedy}")

    def on_left_out(self) -> Note:
        groups = self.spans.sum()
        if groups <= _NOTABLE * self._groups:
            return Note.of(
                "few_spanning_left_out", groups=groups, pool=self.name, ids=self._longer_ids
            )
        return Note.of(
            "many_spanning_left_out",
            groups=groups,
            pool=self.name,
            share=groups / self._groups,
            ids=self._longer_ids,
            remedy=self._remedy,
        )

    def on_kept(self, dummies: int) -> Note:
        kept = {"groups": self.spans.sum(), "pool": self.name}
        if self.may_repeat_ids:
            return Note.of("spanning_kept_ids_may_repeat", **kept, ids=self._longer_ids)
        if dummies > _NOTABLE * self._groups:
            return Note.of("spanning_kept_many_dummies", **kept)
        return Note.of("spanning_kept", **kept)

    @cached_property
    def _pieces(self) -> pd.Series:
        """How many members each has."""
        inside = self.spans[self._group]
        piece = self._group[inside] * (self._level.max() + 1) + self._level[inside]
        return pd.Series(piece).value_counts()

    @property
    def _groups(self) -> int:
        """How many have peers."""
        return int((np.bincount(self._group) > 1).sum())

    @property
    def _longer_ids(self) -> list[str]:
        """The columns that would tell the groups apart, if their ids may repeat across pools."""
        return list(dict.fromkeys([*self._factor, *self._ids])) if self.may_repeat_ids else []

    @property
    def _remedy(self) -> str:
        levels = len(np.unique(self._level))
        if levels == len(self._level):
            return one_row_each(self.name)
        if levels > MOST_LEVELS:
            return (
                f"A factor that varies within groups needs a dummy for each level, and"
                f" '{self.name}' has {levels:,}, where the limit is {MOST_LEVELS:,}. Leave it out,"
                " or use a coarser one."
            )
        term = ":".join(f"C({as_term(column)})" for column in self._factor)
        return (
            f"If '{self.name}' describes members, write the term {term} in its place, before any |."
        )


def one_row_each(name: str) -> str:
    return (
        f"Every row has a level of '{name}' to itself, whose effect fits it exactly. Leave it out."
    )
