"""The record of one column of a model: what it is made of, what it is called, and its partner.

A term's effect within groups differs from its effect between them, through λ. Its partner is the
peer mean of a member's own value, or the own value behind a peer mean. With the partner in the
model too, that difference is free; without it, it is read as λ.
"""

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from peersim.formula.expression import Expression, dependence_of
from peersim.formula.functions import GROUP_MEAN, PEER_MEAN, Dependence, GroupFunction
from peersim.formula.labels import Label

CONSTANT = "Intercept"


class Kind(Enum):
    """What makes a term vary within groups."""

    OWN = auto()  # a member's own value, as in x, x:small or x:peer(z)
    PEER_MEAN = auto()  # one peer mean, as in peer(x) or peer(x):small
    OF_PEERS = auto()  # anything else about the peers alone, such as peer_sd(x)


class Factor(NamedTuple):
    """One column of an expression."""

    expression: Expression
    level: str = ""  # which, if it has several: "T.white" for a dummy, or "2" in a basis


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors. The constant has none."""

    factors: tuple[Factor, ...]
    scale: float = 1.0  # the 2 of 2:x
    reference: str = ""  # what it compares with, if it is a contrast: "race = black"
    is_control: bool = False  # whether it comes from a second factor after |, and is never shown

    @classmethod
    def of(cls, expression: Expression) -> "Term":
        return cls((Factor(expression),))

    @cached_property
    def label(self) -> Label:
        return _product([expression.label.at_level(level) for expression, level in self.factors])

    @property
    def name(self) -> str:
        """What a result calls it. A control's name is one that no other term can have."""
        return f"| {self.label.name}" if self.is_control else self.label.name

    @cached_property
    def stem(self) -> Label:
        """Its label without the levels, which all the columns of one term of the formula share."""
        return _product([expression.label for expression in self.expressions])

    @property
    def base(self) -> Label:
        """The term that holds the effect at its reference levels: x, for `x:race[T.white]`."""
        return _product([expression.label for expression, level in self.factors if not level])

    @property
    def written(self) -> str:
        """What adds it to a formula, together with its other levels."""
        return ":".join(expression.written for expression in self.expressions)

    @property
    def expressions(self) -> list[Expression]:
        return [factor.expression for factor in self.factors]

    @property
    def columns(self) -> set[str]:
        """The columns of the data that it is made from."""
        return {use.column for expression in self.expressions for use in expression.uses()}

    @property
    def has_levels(self) -> bool:
        return any(factor.level for factor in self.factors)

    @property
    def is_dummy(self) -> bool:
        """Whether it marks one level of one categorical, as a fixed effect does."""
        return self.has_levels and len(self.factors) == 1 and self.expressions[0].is_categorical

    @property
    def involves_peers(self) -> bool:
        """Whether the other members' values go into it."""
        return any(expression.involves_peers for expression in self.expressions)

    @property
    def is_of_peers_of_peers(self) -> bool:
        """Whether it is like peer(peer(x)), which only the sizes set apart from x and peer(x)."""
        calls = (call for expression in self.expressions for call in expression.calls.values())
        return any(argument.involves_peers for call in calls for argument in call.arguments)

    @property
    def has_unit_from_sample(self) -> bool:
        return Dependence.UNIT in dependence_of(self.expressions)

    def kind(self, varying: Collection[str]) -> Kind:
        """`varying` are the columns of the data that vary within groups."""
        moving = [one for one in self.expressions if one.varies_within_groups(varying)]
        if not self.involves_peers or any(one.holds_own_value(varying) for one in moving):
            return Kind.OWN
        if len(moving) == 1 and moving[0].call and moving[0].call.function == PEER_MEAN:
            return Kind.PEER_MEAN
        return Kind.OF_PEERS

    def peer_mean(self) -> "Term":
        return self.inside(PEER_MEAN)

    def group_mean(self, varying: Collection[str]) -> "Term":
        """Its mean over the whole group. A peer mean has that of the own value behind it."""
        own = self.partner(varying) if self.kind(varying) is Kind.PEER_MEAN else self
        return own.inside(GROUP_MEAN)

    def partner(self, varying: Collection[str]) -> "Term":
        """The own value behind it if it is a peer mean, and otherwise its peer mean."""
        if self.kind(varying) is not Kind.PEER_MEAN:
            return self.peer_mean()
        factors: list[Factor] = []
        for expression, level in self.factors:
            if expression.call and expression.varies_within_groups(varying):
                *first, last = (one.as_argument() for one in expression.call.arguments)
                factors += [*map(Factor, first), Factor(last, level)]
            else:
                factors.append(Factor(expression, level))
        return Term(tuple(factors), reference=self.reference)

    def inside(self, function: GroupFunction) -> "Term":
        call = Expression.calling(function, self.expressions)
        levels = ":".join(factor.level for factor in self.factors if factor.level)
        return Term((Factor(call, levels),), reference=self.reference, is_control=self.is_control)


def _product(labels: list[Label]) -> Label:
    return Label.product(labels) if labels else Label.plain(CONSTANT)
