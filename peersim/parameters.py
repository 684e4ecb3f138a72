"""What each parameter is. Units, bounds, tables and true values all read these records.

This is also the one place that spells the model's own names, for stored results have only those.
"""

import re
from dataclasses import dataclass
from enum import Enum, auto
from math import inf


class Role(Enum):
    PEER_EFFECT = auto()
    VARIANCE = auto()
    COEFFICIENT = auto()  # of the covariate that has its name
    OTHER = auto()  # anything else that does not depend on the origin of y or on the basis of z


@dataclass(frozen=True)
class Parameter:
    name: str
    role: Role
    outcome_power: int  # Multiplying y by c multiplies the parameter by c to this power.
    lower: float = -inf  # the model's bounds
    upper: float = inf


PEER_EFFECT = Parameter("lambda", Role.PEER_EFFECT, outcome_power=0, lower=-1, upper=1)
GAMMA2 = Parameter("gamma2", Role.OTHER, outcome_power=0)  # Graham's 1/(1 − λ)²
GROUP_VARIANCE = "sigma2_alpha"
ERROR_VARIANCE = "sigma2_eps"
STEMS = (PEER_EFFECT.name, GAMMA2.name, GROUP_VARIANCE, ERROR_VARIANCE)  # in the order of tables

_VARIANCE_NAME = re.compile(rf"({GROUP_VARIANCE}|{ERROR_VARIANCE})(?:\[(.*)\])?", re.DOTALL)


def coefficient(term: str) -> Parameter:
    return Parameter(term, Role.COEFFICIENT, outcome_power=1)


def variance(stem: str, *where: str) -> Parameter:
    """A variance, or its component for the groups that `where` names: `sigma2_eps[a, size 2]`."""
    name = f"{stem}[{', '.join(where)}]" if where else stem
    return Parameter(name, Role.VARIANCE, outcome_power=2, lower=0)


def split_name(name: str) -> tuple[str, str | None]:
    """Split a variance's name into its stem and the text in its brackets. Others stay whole."""
    match = _VARIANCE_NAME.fullmatch(name)
    return (match[1], match[2]) if match else (name, None)


def at_size(size: int) -> str:
    """Where a component applies, if its variance moves with size."""
    return f"size {size}"


def names_a_category(where: str) -> bool:
    """Whether the text in a variance's brackets starts with a category, and is not just a size."""
    return re.fullmatch(r"size \d+", where) is None


def stem_of(name: str) -> str:
    return split_name(name)[0]


def by_name(name: str) -> Parameter:
    """The record for a name that a user's function gave. Only the model's own names say much."""
    if stem_of(name) in (GROUP_VARIANCE, ERROR_VARIANCE):
        return variance(name)
    return PEER_EFFECT if name == PEER_EFFECT.name else Parameter(name, Role.OTHER, 0)


def is_reserved(name: str) -> bool:
    """Whether the model gives this name to a parameter, so that no term may have it."""
    return stem_of(name) in STEMS


class Parameters(tuple[Parameter, ...]):
    """The parameters of an estimator, in the order of its columns."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self)

    @property
    def lower_bounds(self) -> list[float]:
        return [parameter.lower for parameter in self]

    def columns(self, role: Role) -> list[int]:
        return [column for column, parameter in enumerate(self) if parameter.role is role]

    @property
    def peer_effect(self) -> int | None:
        """The column of λ, which may be absent."""
        return next(iter(self.columns(Role.PEER_EFFECT)), None)
