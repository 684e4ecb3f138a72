"""The record of one factor of a formula, or of its outcome, such as `log(x)` or `peer(x) > 0`."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from peersim.formula.functions import Dependence, GroupFunction
from peersim.formula.labels import Label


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


@dataclass(frozen=True, eq=False)
class Expression:
    label: Label
    written: str  # as a formula would have it, with any backticks
    code: str  # Python, whose variables are the keys of `columns` and `calls`
    columns: dict[str, Use]
    calls: dict[str, Call]
    depends_on: Dependence
    has_unit_from_sample: bool = False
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
        depends_on = function.depends_on
        for argument in arguments:
            depends_on |= argument.depends_on
        has_unit = any(argument.has_unit_from_sample for argument in arguments)
        return cls(label, label.name, "_call", {}, {"_call": call}, depends_on, has_unit)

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

    def as_argument(self) -> "Expression":
        """The same, named as inside a call, where a column keeps its backticks."""
        return replace(self, label=self.label.spelt(self.written))

    def varies_within_groups(self, varying: Collection[str]) -> bool:
        """Whether it may, if these columns of the data do."""
        if any(use.column in varying for use in self.columns.values()):
            return True
        calls = (call for call in self.calls.values() if not call.function.is_group_level)
        return any(one.varies_within_groups(varying) for call in calls for one in call.arguments)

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
