"""Which gaps in the data leave a member without a value of an expression."""

from collections.abc import Iterable

import numpy as np

from peersim.formula.expression import Call, Expression
from peersim.formula.members import Members
from peersim.formula.summaries import known_peers
from peersim.model.numerics.compiled import Bools


def needed_columns(expressions: Iterable[Expression]) -> set[str]:
    """The columns that a member needs: those in peer() too, but not those in peer_sd().

    A function that fills in gaps is of all the members, and the others are of those with a value.
    """
    expressions = list(expressions)
    inner = [one for expression in expressions for one in expression.with_inner()]
    filling = [
        call for one in inner for call in one.calls.values() if not call.function.fewest_peers
    ]
    expressions += [argument for call in filling for argument in call.arguments]
    return {column for expression in expressions for column in _own_columns(expression)}


def has_value(expression: Expression, members: Members) -> Bools:
    """Whether each member has a value of the expression, before gaps are filled. Shape (N,)."""
    known = members.known(_own_columns(expression))
    if any(use.column in expression.handles_gaps_of for use in expression.columns.values()):
        known &= members.positions >= 0  # Of a member without a row, not even the gaps are known.
    for call in _calls_that_need_peers(expression):
        known &= ~_has_too_few_peers(call, members)
    return known


def with_too_few_peers(expressions: Iterable[Expression], members: Members) -> dict[Call, Bools]:
    """For each call such as peer_sd(x) that some members have too few known peers for, who does."""
    inner = (one for expression in expressions for one in expression.with_inner())
    calls = {call.name: call for one in inner for call in _calls_that_need_peers(one)}
    lacking = {call: _has_too_few_peers(call, members) for call in calls.values()}
    return {call: who for call, who in lacking.items() if who.any()}


def _own_columns(expression: Expression) -> set[str]:
    """The member's own columns without which an expression has no value."""
    return {use.column for use in expression.columns.values()} - expression.handles_gaps_of


def _calls_that_need_peers(expression: Expression) -> list[Call]:
    calls = [call for call in expression.calls.values() if call.function.fewest_peers]
    return [call for call in calls if call.name not in expression.handles_gaps_of]


def _has_too_few_peers(call: Call, members: Members) -> Bools:
    is_known = np.logical_and.reduce([has_value(one, members) for one in call.arguments])
    return known_peers(is_known, members.group) < call.function.fewest_peers
