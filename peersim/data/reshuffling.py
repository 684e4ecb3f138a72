"""Move a roster's members among the places of their pools, and make the terms anew.

A place is a row of the roster. It keeps its group, and every column that is constant within groups.
A member takes the other columns along, and so the outcome, whether or not it is seen.
"""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pandas as pd

from peersim.data.formula.expression import Expression
from peersim.data.groups import codes_of
from peersim.data.roster import Roster
from peersim.data.terms import Evaluation
from peersim.model.numerics.compiled import Floats, Ints
from peersim.output.names import factors_of

_Column = Callable[[Ints], Floats]  # (N,) its value in each place, given the member who is there


class Reshuffler:
    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        one_of_group = roster.by_group.items[roster.by_group.starts][roster.group]
        self.staying: dict[str, pd.Series] = {}
        for name, column in roster.columns.items():
            codes = codes_of([column])
            if (codes == codes[one_of_group]).all():
                self.staying[name] = column

        # Members move within the cells of all the factors after |. A group that lacks a value of
        # its own has no outcome that can be fitted, so its members mix only with others like them.
        factors = [roster.columns[name] for name in roster.other_pools]
        gaps = [column.isna() for column in self.staying.values()]
        self._cell = codes_of([roster.member_pool, *factors, *gaps])
        self._places_by_cell = np.argsort(self._cell, kind="stable")

    @property
    def can_change_groups(self) -> bool:
        """Whether any cell has places in more than one group."""
        cell = self._cell[self._places_by_cell]
        group = self.roster.group[self._places_by_cell]
        return bool(((np.diff(cell) == 0) & (np.diff(group) != 0)).any())

    def draw(self, rng: np.random.Generator) -> Ints:
        """(N,) the member who takes each place."""
        members = np.empty_like(self._cell)
        members[self._places_by_cell] = np.argsort(self._cell + rng.random(len(members)) / 2)
        return members

    def regrouped(self, members: Ints) -> Roster:
        return self.roster.regrouped(self.roster.grouping._replace(members=members), self.staying)


class QuickColumns:
    """The outcome and some terms after a reshuffle, without evaluating the formula again.

    Each must be a product of members' own values, groups' values, and peer means of own values.
    """

    def __init__(self, products: list[list[_Column]]) -> None:
        self._products = products

    @classmethod
    def of(cls, reshuffler: Reshuffler, terms: Sequence[str]) -> Self | None:
        """None if some term is of another kind."""
        roster = reshuffler.roster
        assert roster.outcome is not None
        expressions = [roster.formula.outcome, *roster.formula.factors.values()]
        inner = [one for expression in expressions for one in expression.with_inner()]
        if any(call.function != "peer" for one in inner for call in one.peers.values()):
            return None  # With peer_sd() and its kin, who is fitted may depend on the group.
        evaluation = Evaluation(roster.formula, roster, roster.factor_levels, lambda member: "")
        factors = {
            name: _column(reshuffler, expression, values)
            for name, expression, values in evaluation.factor_columns()
        }
        products = [[_column(reshuffler, roster.formula.outcome, roster.outcome)]]
        for term in terms:
            if term in roster.controls or term == "Intercept":
                products.append([_stays(roster.covariates[term])])
            else:
                parts = factors_of(term, roster.columns)
                names = [name if level is None else f"{name}[{level}]" for name, level in parts]
                products.append([factors.get(name) for name in names])
        complete = [[column for column in product if column is not None] for product in products]
        return cls(complete) if complete == products else None

    def after(self, members: Ints) -> Floats:
        """(1 + terms, N) the values in each place."""
        columns = np.ones((len(self._products), len(members)))
        for column, product in zip(columns, self._products, strict=True):
            for factor in product:
                column *= factor(members)
        return columns


def _stays(values: Floats) -> _Column:
    return lambda members: values


def _column(reshuffler: Reshuffler, expression: Expression, values: Floats) -> _Column | None:
    """What becomes of one column of a factor, if that is simple."""
    roster = reshuffler.roster
    inner = list(expression.with_inner())
    if any(one.has_group_size for one in inner):  # It is evaluated only for the fitted groups.
        sizes = roster.size[roster.group].astype(float)
        return _stays(sizes) if expression.name == "group_size()" else None
    used = {use.column for use in expression.uses()}
    if used <= reshuffler.staying.keys():
        return _stays(values)
    if used & reshuffler.staying.keys():
        return None
    if not expression.peers:
        return values.take
    is_peer_mean = expression.code in expression.peers and not any(one.peers for one in inner[1:])
    if not is_peer_mean:
        return None
    own = roster.own_values(values)
    return lambda members: roster.leave_out(own.take(members))
