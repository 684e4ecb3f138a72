"""The registry of the functions that a formula may call, with what each one's value depends on.

The parser, the evaluation, the labels of tables and every fast path read it, and nothing else
knows a function by its name. A function that is not here still runs in a fit, but takes no fast
path and is refused in a config.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from enum import Flag, auto
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from peersim.formula.factors import MOST_LEVELS, categories
from peersim.formula.labels import Label
from peersim.formula.members import Members
from peersim.model.numerics.compiled import Floats, Ints

# The most that these arguments of a basis, such as bs() or poly(), may be.
_BASIS_LIMITS = {"degree": 30, "df": 200, "knots": 200, "levels": MOST_LEVELS}


class Dependence(Flag):
    """What a member's value depends on, besides the member's own row."""

    ROW = 0
    GROUP = auto()  # the rows of the member's group
    SAMPLE = auto()  # which rows are in the sample, in whatever order
    ORDER = auto()  # the order of the rows
    UNIT = auto()  # the sample's spread, which sets its unit and so its coefficient's
    UNKNOWN = GROUP | SAMPLE | ORDER


@dataclass(frozen=True)
class FormulaFunction:
    """A function of whole columns. `compute` gets its arguments as the formula writes them."""

    name: str
    compute: Callable[..., Any]
    depends_on: Dependence
    _: KW_ONLY
    in_configs: bool = True  # whether it is sure to run no code of the user's
    takes_lists: bool = False  # as options, such as knots or levels


@dataclass(frozen=True)
class GroupFunction(FormulaFunction):
    """A function of one term in each group. `compute(members, values)` gives a value to each.

    The term's gaps are filled in first, and a categorical gives it each dummy in turn. But if it
    has `fewest_peers`, it gets numbers with NaN for the gaps, and gives NaN to a member who has
    fewer peers than that with a known value.
    """

    label: str  # in a table: "Peer mean", for "Peer mean of x"
    _: KW_ONLY
    takes_term: bool = True  # or else it is `compute(members)`
    fewest_peers: int = 0
    is_mean: bool = False  # whether its values for a categorical's dummies add up to 1
    is_group_level: bool = False  # whether it gives all the members of a group one value
    compares_member: bool = False  # whether it sets the member's own value against the group's
    # If it is a sum of x and of peer(x): their weights, in groups of the given sizes.
    weights: Callable[[Ints], tuple[Floats, Floats]] | None = None

    def label_of(self, factors: Sequence[Label]) -> Label:
        """The label of its call on the product of these factors."""
        if not factors:
            name = f"{self.name}()"
            return Label(name, (self.label,), name)
        term = Label.product(factors)
        subject: list[str | Label] = ["(", term, ")"] if term.is_product else [term]
        return term.inside(self.name, f"{self.label} of ", *subject)


def _group_size(members: Members) -> Floats:
    return members.size[members.group].astype(float)


def _mean_weights(size: Ints) -> tuple[Floats, Floats]:
    return 1 / size, 1 - 1 / size


def _sum_weights(size: Ints) -> tuple[Floats, Floats]:
    return np.zeros(len(size)), (size - 1).astype(float)


def _exp10(values: Any) -> Any:
    return 10.0**values  # formulaic's is x to the tenth


def _limited(name: str) -> Callable[..., Any]:
    """Have one of formulaic's bases refuse a size past its limit, before it starts."""
    basis = TRANSFORMS[name]
    parameters = list(inspect.signature(basis).parameters)

    def checked(*arguments: Any, **options: Any) -> Any:
        given = dict(zip(parameters, arguments, strict=False)) | options
        for option, value in given.items():
            if option not in _BASIS_LIMITS or value is None:
                continue
            size = np.size(value) if option == "knots" else value
            if size > _BASIS_LIMITS[option]:
                raise ValueError(f"the limit for '{option}' is {_BASIS_LIMITS[option]:,}.")
        return basis(*arguments, **options)

    return checked


_ROW = Dependence.ROW
_GROUP = Dependence.GROUP
_SAMPLE = Dependence.SAMPLE
_SPREAD = Dependence.SAMPLE | Dependence.UNIT

PEER_MEAN = GroupFunction("peer", Members.peer_means, _GROUP, "Peer mean", is_mean=True)
GROUP_MEAN = GroupFunction(
    "group_mean",
    Members.group_means,
    _GROUP,
    "Group mean",
    is_mean=True,
    is_group_level=True,
    weights=_mean_weights,
)
DUMMIES = FormulaFunction("C", categories, _ROW, takes_lists=True)
_ENTRIES = (
    PEER_MEAN,
    GroupFunction("peer_sum", Members.peer_sums, _GROUP, "Peer sum", weights=_sum_weights),
    GroupFunction("peer_sd", Members.peer_sd, _GROUP, "Peer s.d.", fewest_peers=2),
    GroupFunction("peer_min", Members.peer_min, _GROUP, "Peer minimum", fewest_peers=1),
    GroupFunction("peer_max", Members.peer_max, _GROUP, "Peer maximum", fewest_peers=1),
    GROUP_MEAN,
    GroupFunction(
        "group_size", _group_size, _GROUP, "Group size", takes_term=False, is_group_level=True
    ),
    DUMMIES,
    FormulaFunction("I", TRANSFORMS["I"], _ROW),
    FormulaFunction("log", np.log, _ROW),
    FormulaFunction("ln", np.log, _ROW),
    FormulaFunction("log2", np.log2, _ROW),
    FormulaFunction("log10", np.log10, _ROW),
    FormulaFunction("exp", np.exp, _ROW),
    FormulaFunction("exp2", np.exp2, _ROW, in_configs=False),
    FormulaFunction("exp10", _exp10, _ROW, in_configs=False),
    FormulaFunction("sqrt", np.sqrt, _ROW),
    FormulaFunction("abs", abs, _ROW),
    FormulaFunction("hashed", _limited("hashed"), _ROW, in_configs=False),
    FormulaFunction("center", TRANSFORMS["center"], _SAMPLE),
    FormulaFunction("scale", TRANSFORMS["scale"], _SPREAD),
    FormulaFunction("standardize", TRANSFORMS["standardize"], _SPREAD, in_configs=False),
    FormulaFunction("poly", _limited("poly"), _SPREAD),
    FormulaFunction("bs", _limited("bs"), _SPREAD, takes_lists=True),
    FormulaFunction("cc", _limited("cc"), _SPREAD, in_configs=False),
    FormulaFunction("cr", _limited("cr"), _SPREAD, in_configs=False),
    FormulaFunction("cs", _limited("cs"), _SPREAD, in_configs=False),
    FormulaFunction("np.log", np.log, _ROW),
    FormulaFunction("np.exp", np.exp, _ROW),
    FormulaFunction("np.sqrt", np.sqrt, _ROW),
    FormulaFunction("np.abs", np.abs, _ROW),
    FormulaFunction("np.maximum", np.maximum, _ROW),
    FormulaFunction("np.minimum", np.minimum, _ROW),
    FormulaFunction("np.where", np.where, _ROW),
)
FUNCTIONS: dict[str, FormulaFunction] = {function.name: function for function in _ENTRIES}


def group_function(name: str) -> GroupFunction | None:
    function = FUNCTIONS.get(name)
    return function if isinstance(function, GroupFunction) else None


def in_configs() -> list[str]:
    """The names that a config's formula may call."""
    names = [name for name, function in FUNCTIONS.items() if function.in_configs]
    return [*names, "contr.treatment", "contr.sum"]


def namespace() -> dict[str, Any]:
    """All that a formula can call by name, besides Python's own functions."""
    return TRANSFORMS | {name: function.compute for name, function in FUNCTIONS.items()}
