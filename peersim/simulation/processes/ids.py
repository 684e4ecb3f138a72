"""How the copies of a group or a pool in a resample are told apart, in a fit and in a frame."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from peersim.formula import Formula
from peersim.formula.expression import Expression
from peersim.readers import Dataset
from peersim.sample.roster import Roster


class IdColumns(NamedTuple):
    """The columns in which a resample's frame numbers its groups and its pools."""

    group: str | None  # None where the pool's is one of the group's columns, and is enough
    pool: str | None


class Ids:
    """The columns that are only ids in a design, and those whose values a formula reads."""

    def __init__(self, data: Dataset, design: Roster) -> None:
        self._data = data
        self._design = design
        self._pool = self._headers(design.pool_factor)
        terms = [use.column for use in design.formula.uses()]
        self._described = set(self._headers([*terms, *filter(None, [design.roles.category])]))

    def is_within_pools(self, factor: Iterable[str]) -> bool:
        """Whether a factor after | has all the pools' columns, and so new levels in each copy."""
        return bool(self._pool) and set(self._pool) <= set(self._headers(factor))

    def pool_dummies(self, formula: Formula) -> list[Expression]:
        """An estimator's C(school), where `| school` is resampled: it stands for the copies."""
        dummies = [factor for factor in formula.factors.values() if self._is_pools(factor)]
        is_read_otherwise = self._described.union(self._read(formula, dummies)) & set(self._pool)
        return [] if is_read_otherwise else dummies

    def columns(self, formulas: Sequence[Formula]) -> IdColumns:
        """Choose among the ids' columns one that no formula reads, or else add one."""
        taken = set(self._described)
        for formula in formulas:
            taken.update(self._read(formula, self.pool_dummies(formula)))
            for factor in formula.pools:
                if not self.is_within_pools(factor):
                    taken.update(self._headers(factor))
        pool = None
        if self._pool:
            free = [name for name in self._pool if name not in taken]
            pool = free[0] if free else self._new("resampled_pool")

        taken.update(self._headers(name for f in formulas for names in f.pools for name in names))
        group = self._headers(self._design.roles.group)
        free = [name for name in group if name not in taken]
        for name in free:
            is_whole_id = self._data.labels(name).nunique() >= len(self._design.size)
            if is_whole_id:
                return IdColumns(name, pool)
        if pool in group:
            return IdColumns(None, pool)
        return IdColumns(free[-1] if free else self._new("resampled_group"), pool)

    def _is_pools(self, factor: Expression) -> bool:
        columns = self._headers(use.column for use in factor.uses())
        return factor.is_plain_dummies and columns == self._pool

    def _read(self, formula: Formula, but: Sequence[Expression]) -> list[str]:
        """The columns in a formula's outcome and terms, `but` for these factors."""
        others = [factor for factor in formula.factors.values() if factor not in but]
        return self._headers(use.column for one in [formula.outcome, *others] for use in one.uses())

    def _headers(self, names: Iterable[str]) -> list[str]:
        return [self._data.find(name) or name for name in names]

    def _new(self, name: str) -> str:
        return self._new(f"{name}_") if self._data.find(name) else name
