"""Which gaps in the data leave a member without a value, and the notes on those members."""

import ast
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache

import numpy as np

from peersim.data.formula import Formula
from peersim.data.formula.expression import Expression, PeerCall
from peersim.data.groups import causes
from peersim.data.members import Members
from peersim.data.summaries import SUMMARIES, known_peers
from peersim.model.numerics.compiled import Bools
from peersim.output.numbers import counted
from peersim.wording import Caveat

# These have a value where their column has none.
_METHODS = ("isna", "isnull", "notna", "notnull", "fillna")
_FUNCTIONS = ("isnan", "isfinite", "nan_to_num")


@lru_cache  # Each resample and reshuffle asks again.
def _tested(expression: Expression) -> frozenset[str]:
    """The columns and calls whose gaps an expression deals with itself, as `score.isna()` does."""
    tested = []
    for node in ast.walk(ast.parse(expression.code)):
        match node:
            case ast.Call(ast.Attribute(column, method)) if method in _METHODS:
                tested.append(column)
            case ast.Call(ast.Attribute(_, function), [column, *_]) if function in _FUNCTIONS:
                tested.append(column)
    variables = {node.id for one in tested for node in ast.walk(one) if isinstance(node, ast.Name)}
    names = {variable: use.column for variable, use in expression.columns.items()}
    names |= {variable: call.name for variable, call in expression.peers.items()}
    return frozenset(name for variable, name in names.items() if variable in variables)


def _own_columns(expression: Expression) -> set[str]:
    """The member's own columns without which an expression has no value."""
    return {use.column for use in expression.columns.values()} - _tested(expression)


def _summaries(expression: Expression) -> list[PeerCall]:
    """The calls such as peer_sd(x) without which an expression has no value."""
    calls = [call for call in expression.peers.values() if call.function in SUMMARIES]
    return [call for call in calls if call.name not in _tested(expression)]


def needed_columns(expressions: Iterable[Expression]) -> set[str]:
    """The columns that a member needs: those in peer() too, but not those in peer_sd() and its kin.

    A peer mean is of all the members, and the other summaries are of those who have a value.
    """
    expressions = list(expressions)
    inner = [one for expression in expressions for one in expression.with_inner()]
    means = [call for one in inner for call in one.peers.values() if call.function == "peer"]
    expressions += [factor for call in means for factor in call.factors]
    return {column for expression in expressions for column in _own_columns(expression)}


def has_value(expression: Expression, members: Members) -> Bools:
    """(N,) for whom an expression has a value, before any is filled in."""
    known = members.known(_own_columns(expression))
    if any(use.column in _tested(expression) for use in expression.columns.values()):
        known &= members.positions >= 0  # Of a member without a row, not even the gaps are known.
    for call in _summaries(expression):
        known &= ~_lacks(call, members)
    return known


def _lacks(call: PeerCall, members: Members) -> Bools:
    is_known = np.logical_and.reduce([has_value(factor, members) for factor in call.factors])
    return known_peers(is_known, members.group) < SUMMARIES[call.function].fewest_peers


def lacking_summaries(formula: Formula, members: Members, *, has_outcome: bool) -> dict[str, Bools]:
    """For each call such as peer_sd(x) that some members have too few known peers for, who does."""
    expressions = list(formula.factors.values())
    if has_outcome:
        expressions.append(formula.outcome)
    inner = (one for expression in expressions for one in expression.with_inner())
    lacking = {call.name: _lacks(call, members) for one in inner for call in _summaries(one)}
    return {name: gap for name, gap in lacking.items() if gap.any()}


def why_lacking(names: Iterable[str]) -> str:
    """Say what these calls, such as peer_sd(x), need."""
    needs = {name: SUMMARIES[name.partition("(")[0]].needs for name in names}
    return " ".join(f"{name} needs {peers}." for name, peers in needs.items())


def on_unseen(
    members: Members, gaps: dict[str, Bools], covariates: Collection[str], outcome: Collection[str]
) -> Iterator[Caveat]:
    """Say what became of the members who have `gaps`, or no row. The rest name columns."""
    if members.seen.all():
        return
    is_fitted = np.bincount(members.group, members.seen) > 0
    is_left_out = ~is_fitted[members.group]
    has_row = members.positions >= 0
    if is_left_out.any():
        note = (
            f"Left out {counted([(~is_fitted).sum()], 'group')} in which nobody has complete data"
            f" ({counted([is_left_out.sum()], 'member')})"
        )
        pools = 0 if members.pool is None else (np.bincount(members.pool, is_fitted) == 0).sum()
        if pools:
            note += f", and with them {counted([pools], 'pool')}"
        theirs = {name: gap & is_left_out & has_row for name, gap in gaps.items()}
        yield Caveat(f"{note}, for missing values ({causes(theirs)}).")

    is_unseen = ~is_left_out & ~members.seen
    if is_unseen.any():
        lacks_outcome = np.logical_or.reduce([~has_row, *(gaps[n] for n in gaps if n in outcome)])
        counts = {
            "whose outcome is missing": (is_unseen & lacks_outcome).sum(),
            "whose outcome is set aside for a missing covariate": (
                is_unseen & ~lacks_outcome
            ).sum(),
        }
        who = (f"{counted([count], 'member')} {why}" for why, count in counts.items() if count)
        yield Caveat(
            f"Sizes and peer means include {', and '.join(who)}.",
            "Outcomes are taken to be missing at random.",
        )
    filled = {name: gap & is_unseen & has_row for name, gap in gaps.items() if name in covariates}
    filled["no row"] = is_unseen & ~has_row
    lacking = np.logical_or.reduce(list(filled.values())).sum()
    if covariates and lacking:
        yield Caveat(
            f"Filled in the missing covariates of {counted([lacking], 'member')}"
            f" ({causes(filled)}).",
            f"They take the {'sample' if members.pool is None else 'pool'}'s mean, or their group's"
            " own value. That leans on random assignment.",
        )
