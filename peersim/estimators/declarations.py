"""What an estimator declares: its capabilities, its kinds of standard error, and its options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from pydantic import Field, model_validator

from peersim.inference.random_assignment import MOST_PERMUTATIONS
from peersim.model.sample import Missing
from peersim.settings import Settings, Whole, listed


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What holds for an estimator whatever its options. No field has a default, on purpose."""

    # Its model
    peer_mean: Literal["leave_out", "full"]
    has_coefficients: bool
    uses_categories: bool  # if it is given any
    # What it needs
    needs_identified_lambda: bool  # Experiments refuse it where λ is not identified.
    needs_within_variation: bool  # of the outcome
    clusters_whole_pools: bool  # whether a cluster may not cut across pools
    # What it can be given
    takes_pools: bool
    takes_spanning_groups: bool  # whose members are in different pools
    takes_split_groups: bool  # of which a subset has only some members
    takes_true_sizes: bool
    takes_instrument: bool  # a column that describes the groups
    # What can be asked of its fit
    gives_covariance: bool  # or else only standard errors
    has_permutation_test: bool
    has_sensitivity: bool  # whether it can be refitted without each assumption, as the QMLE can
    offers: tuple[str, ...]  # the tests, by their names in `ALL_TESTS`
    tested_through: Mapping[str, str]  # a parameter, and the one whose Wald test it takes over

    @property
    def lambda_tests(self) -> tuple[str, ...]:
        """The test whose interval and p-value a fit reports for λ, if that is not Wald's."""
        return tuple(test for test in ("robust_lr", "anderson_rubin") if test in self.offers)

    @property
    def intervals(self) -> tuple[str, ...]:
        """The confidence sets that follow from these, by their names in `INTERVALS`."""
        has = {
            "wald": True,
            "lr": "robust_lr" in self.offers,
            "score": "score_set" in self.offers,
            "anderson_rubin": "anderson_rubin" in self.offers,
            "cautious": self.has_sensitivity,
            "joint": self.has_sensitivity,
        }
        return tuple(name for name in has if has[name])


class ErrorKind(NamedTuple):
    """What a kind of standard error means. Tables describe the errors from this alone."""

    label: str
    is_clustered: bool  # by group, or by any coarser unit in the sample's `clusters`
    is_adjusted: bool  # for each group's share of its pool


# By the keywords that an estimator's option `se` may take.
ERROR_KINDS = {
    "sandwich": ErrorKind("sandwich", is_clustered=False, is_adjusted=False),
    "normal": ErrorKind("normal", is_clustered=False, is_adjusted=False),
    "hessian": ErrorKind("hessian", is_clustered=False, is_adjusted=False),
    "cluster": ErrorKind("clustered", is_clustered=True, is_adjusted=False),
    "adjusted": ErrorKind("adjusted", is_clustered=True, is_adjusted=True),
}

# An estimator's keys that ask an experiment for a test of its terms, with each test in words.
TERM_TESTS = {"wald_test": "joint Wald test", "permutation_test": "permutation test"}
# These keys are not among the options that `fit` passes on.
FOR_EXPERIMENTS = (
    "method",
    "label",
    "formula",
    "subset",
    "cluster_by",
    "intervals",
    "truth",
    *TERM_TESTS,
)

PermutationCount = Annotated[Whole, Field(ge=1, le=MOST_PERMUTATIONS)]


class PermutationKeys(Settings):
    """The key `permutation_test`. A term alone is short for {term: ...}."""

    term: str
    permutations: PermutationCount = 199  # A 5% test is exact if 20 divides one more than this.

    @model_validator(mode="before")
    @classmethod
    def _from_term(cls, given: Any) -> Any:
        return {"term": given} if isinstance(given, str) else given


# The options that several estimators have.
Bounds = Annotated[
    Literal["model", "free"],
    Field(description="Whether to keep −1 ≤ λ < 1 and σ²α ≥ 0, or to release them."),
]
MissingOption = Annotated[
    Missing | None,
    Field(
        description="Whether a member with no outcome leaves the group or stays in it. With pools,"
        " they stay by default."
    ),
]


class Option(NamedTuple):
    meaning: str
    keywords: tuple[str, ...]  # that it takes, if it takes only keywords
    default: Any  # None where it depends on the data, which the meaning then explains

    @property
    def is_switch(self) -> bool:
        return isinstance(self.default, bool)

    @property
    def values(self) -> str:
        """Such as 'model (default), free'."""
        if self.default in self.keywords:
            others = [keyword for keyword in self.keywords if keyword != self.default]
            return ", ".join([f"{self.default} (default)", *others]) if others else self.default
        parts = [", ".join(self.keywords)]
        if self.default is not None:
            default = ",".join(map(str, listed(self.default))).lower()
            parts.append(f"by default {default or 'none'}")
        return "; ".join(filter(None, parts))


def options_of(kind: type[Settings]) -> dict[str, Option]:
    """An estimator's options as users see them, which are its fields.

    A field that only narrows an inherited one, as `se` does, keeps its description.
    """
    classes = [base for base in reversed(kind.__mro__) if issubclass(base, Settings)]
    fields = [item for base in classes for item in base.model_fields.items()]
    meanings = {name: field.description for name, field in fields if field.description}
    options = {}
    for name, field in kind.model_fields.items():
        if name not in FOR_EXPERIMENTS:
            options[name] = Option(
                meanings.get(name, ""), _keywords(field.annotation), field.default
            )
    return options


def _keywords(annotation: Any) -> tuple[str, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(keyword for part in get_args(annotation) for keyword in _keywords(part))
