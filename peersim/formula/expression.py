"""One factor of a formula, or its outcome, such as `log(x)`: its record, and who has a value."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from peersim.formula.functions import Dependence, GroupFunction
from peersim.formula.labels import Label
from peersim.formula.members import Members
from peersim.model.numerics.compiled import Bools


class Use(NamedTuple):
    """One place where an expression names a column."""

    column: str
    as_labels: bool  # as in C(column)
    inside: GroupFunction | None = None  # the outermost one that it stands inside


class Call(NamedTuple):
    """A call of a function of the group, such as peer(x)."""

    name: str  # as it is written
    function: GroupFunction
    arguments: tuple["Expression", ...]  # the factors of its term

    @property
    def depends_on(self) -> Dependence:
        return dependence_of(self.arguments) | self.function.depends_on

    def has_too_few_peers(self, members: Members) -> Bools:
        """Whether each member has fewer peers with a value than the function needs. Shape (N,)."""
        is_known = np.logical_and.reduce([one.has_value(members) for one in self.arguments])
        return members.group_totals(is_known) - is_known < self.function.fewest_peers


@dataclass(frozen=True, eq=False)
class Expression:
    label: Label
    written: str  # as a formula would have it, with any backticks
    code: str  # Python, whose variables are the keys of `columns` and `calls`
    columns: dict[str, Use]
    calls: dict[str, Call]
    depends_on: Dependence
    # The names of the columns and calls whose gaps it deals with itself, as `score.isna()` does.
    handles_gaps_of: frozenset[str] = frozenset()
    is_categorical: bool = False  # whether any levels are its own: those of a column, or of C()
    is_plain_dummies: bool = False  # whether it is just C(column)
    is_sum_of_columns: bool = False  # whether it is written like `a + b`, outside any call

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """Whatever signs its name holds."""
        columns = {"_column": Use(name, as_labels=False)}
        label = Label.plain(name)
        return cls(label, name, "_column", columns, {}, Dependence.ROW, is_categorical=True)

    @classmethod
    def calling(cls, function: GroupFunction, arguments: Sequence["Expression"]) -> "Expression":
        """The function of the product of these."""
        label = function.label_of([one.as_argument().label for one in arguments])
        call = Call(label.name, function, tuple(arguments))
        return cls(label, label.name, "_call", {}, {"_call": call}, call.depends_on)

    @property
    def name(self) -> str:
        """What a result calls it."""
        return self.label.name

    @property
    def is_column(self) -> bool:
        return self.code in self.columns

    @property
    def call(self) -> Call | None:
        """The call of a function of the group that it is, if it is no more than that."""
        return self.calls.get(self.code)

    @property
    def involves_peers(self) -> bool:
        return any(call.arguments for call in self.calls.values())

    @property
    def own_columns(self) -> set[str]:
        """The member's own columns without which it has no value."""
        return {use.column for use in self.columns.values()} - self.handles_gaps_of

    @property
    def calls_that_need_peers(self) -> list[Call]:
        """Those such as peer_sd(x), without which it has no value."""
        calls = (call for call in self.calls.values() if call.function.fewest_peers)
        return [call for call in calls if call.name not in self.handles_gaps_of]

    def has_value(self, members: Members) -> Bools:
        """Whether each member has a value of it, before gaps are filled. Shape (N,)."""
        known = members.known(self.own_columns)
        if any(use.column in self.handles_gaps_of for use in self.columns.values()):
            known &= members.positions >= 0  # Without a row, not even a member's gaps are known.
        for call in self.calls_that_need_peers:
            known &= ~call.has_too_few_peers(members)
        return known

    def as_argument(self) -> "Expression":
        """The same, named as inside a call, where a column keeps its backticks."""
        return replace(self, label=self.label.spelt(self.written))

    def varies_within_groups(self, varying: Collection[str]) -> bool:
        """Whether it may, if these columns of the data do."""
        return self._reads(varying, through=lambda function: not function.is_group_level)

    def holds_own_value(self, varying: Collection[str]) -> bool:
        """Whether the member's own value in any of these columns sets it apart from the peers'."""
        return self._reads(varying, through=lambda function: function.compares_member)

    def _reads(self, columns: Collection[str], through: Callable[[GroupFunction], bool]) -> bool:
        """Whether it uses any of these columns, directly or `through` functions of one kind."""
        if any(use.column in columns for use in self.columns.values()):
            return True
        calls = (call for call in self.calls.values() if through(call.function))
        return any(one._reads(columns, through) for call in calls for one in call.arguments)

    def uses(self) -> Iterator[Use]:
        yield from self.columns.values()
        for call in self.calls.values():
            for argument in call.arguments:
                yield from (use._replace(inside=call.function) for use in argument.uses())

    def with_inner(self) -> Iterator["Expression"]:
        """Itself, and the arguments of its calls, at any depth."""
        yield self
        for call in self.calls.values():
            for argument in call.arguments:
                yield from argument.with_inner()


def dependence_of(expressions: Iterable[Expression]) -> Dependence:
    """All that any of them depends on."""
    return reduce(or_, (expression.depends_on for expression in expressions), Dependence.ROW)


def needed_columns(expressions: Iterable[Expression]) -> set[str]:
    """The columns that a member needs: those in peer() too, but not those in peer_sd().

    A function that fills in gaps is of all the members, and the others are of those with a value.
    """
    needed = list(expressions)
    calls = [call for one in needed for inner in one.with_inner() for call in inner.calls.values()]
    needed += [one for call in calls if not call.function.fewest_peers for one in call.arguments]
    return {column for expression in needed for column in expression.own_columns}


def with_too_few_peers(expressions: Iterable[Expression], members: Members) -> dict[Call, Bools]:
    """For each call such as peer_sd(x) that some members have too few known peers for, who does."""
    inner = (one for expression in expressions for one in expression.with_inner())
    calls = {call.name: call for one in inner for call in one.calls_that_need_peers}
    lacking = {call: call.has_too_few_peers(members) for call in calls.values()}
    return {call: who for call, who in lacking.items() if who.any()}
