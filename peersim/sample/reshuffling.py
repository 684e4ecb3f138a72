"""Move a roster's members among the places of their pools, and make the terms anew.

A place is a row of the roster. It keeps its group, and every column that is constant within groups.
A member takes the other columns along, and so the outcome, whether or not it is seen.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from peersim.formula.evaluation import Evaluation
from peersim.formula.expression import Expression
from peersim.formula.functions import Dependence
from peersim.formula.members import Variable
from peersim.model.numerics.compiled import Floats, Ints
from peersim.sample.groups import codes_of, is_constant_within
from peersim.sample.roster import Roster

_Column = Callable[[Ints], Floats]  # (N,) its value in each place, given the member who is there


class Reshuffler:
    """Draws reshuffles of one roster."""

    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        self.staying: dict[Variable, pd.Series] = {
            name: column
            for name, column in roster.columns.items()
            if is_constant_within(column, roster.group)
        }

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
        """The member who takes each place."""
        members = np.empty_like(self._cell)
        members[self._places_by_cell] = np.argsort(self._cell + rng.random(len(members)) / 2)
        return members

    def regrouped(self, members: Ints) -> Roster:
        return self.roster.regrouped(self.roster.grouping._replace(members=members), self.staying)


class QuickColumns(NamedTuple):
    """The outcome and some terms after a reshuffle, without evaluating the formula again.

    Each must be a product of members' own values, groups' values, and functions of the group, such
    as peer(), of one of those.
    """

    products: list[list[_Column]]

    @classmethod
    def of(cls, reshuffler: Reshuffler, terms: Sequence[str]) -> Self | None:
        """Return None if some term is of another kind."""
        roster = reshuffler.roster
        formula = roster.formula
        assert roster.outcome is not None
        inner = [one for factor in formula.factors.values() for one in factor.with_inner()]
        if any(call.function.fewest_peers for one in inner for call in one.calls.values()):
            return None  # With a function such as peer_sd(), who is fitted may depend on the group.
        if roster.subset is not None and not roster.subset.moves_with_members:
            return None
        outcome = _moved(reshuffler, [formula.outcome], {"": roster.outcome})
        if not outcome:
            return None

        evaluation = Evaluation(formula, roster, roster.factor_levels)
        columns_of = cache(partial(_columns, reshuffler, evaluation))
        products = [[outcome[""]]]
        for term in map(roster.covariates.__getitem__, terms):
            if term.is_control:
                products.append([_stays(roster.values[term.name])])
            elif all(map(columns_of, term.expressions)):
                products.append([columns_of(one)[level] for one, level in term.factors])
            else:
                return None
        return cls(products)

    def after(self, members: Ints) -> Floats:
        """The values in each place, of shape (1 + terms, N)."""
        columns = np.ones((len(self.products), len(members)))
        for column, product in zip(columns, self.products, strict=True):
            for factor in product:
                column *= factor(members)
        return columns


def _stays(values: Floats) -> _Column:
    return lambda members: values


def _columns(
    reshuffler: Reshuffler, evaluation: Evaluation, expression: Expression
) -> dict[str, _Column]:
    """What becomes of each column of a factor, by level. It is empty unless that is simple."""
    roster = reshuffler.roster
    call = expression.call
    if call is None:
        values = evaluation.columns_of(expression)
        return _moved(reshuffler, [expression], {k: roster.filled(v) for k, v in values.items()})
    compute = partial(call.function.compute, roster)
    if not call.arguments:
        return {"": _stays(compute())}
    arguments = _moved(reshuffler, call.arguments, evaluation.arguments_of(call))
    return {level: partial(_computed, compute, column) for level, column in arguments.items()}


def _computed(compute: Callable[[Floats], Floats], argument: _Column, members: Ints) -> Floats:
    return compute(argument(members))


def _moved(
    reshuffler: Reshuffler, factors: Sequence[Expression], values: dict[str, Floats]
) -> dict[str, _Column]:
    """The columns of a product, if they all stay with the places or all go with the members.

    A reshuffle leaves the same rows in the sample, so a term such as scale(x) keeps its values.
    """
    if any(factor.depends_on & (Dependence.GROUP | Dependence.ORDER) for factor in factors):
        return {}
    stays = {use.column in reshuffler.staying for factor in factors for use in factor.uses()}
    if len(stays) > 1:
        return {}
    return {
        level: column.take if False in stays else _stays(column) for level, column in values.items()
    }
