"""The keys that every process has, the random streams that they decide, and the paper's keys."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation import limits
from peersim.simulation.distributions import (
    Distribution,
    Size,
    Sizes,
    distribution_from,
    sizes_from,
)

# The keys of an experiment that say what to run. All others describe the process.
RUN_KEYS = ("name", "replications", "seed", "null_lambda", "estimators")

Groups = Annotated[
    tuple[Annotated[Whole, Field(ge=5, le=limits.GROUPS)], ...],
    Listed,
    Field(min_length=1, max_length=limits.GROUP_COUNTS),
]

# The paper's name for the coefficient of each term.
COEFFICIENTS = {"Intercept": "beta1", "x1": "beta2", "peer(x2)": "beta3", "x3": "beta4"}
_COVARIATES = {"distinct": "x1 and x2 independent", "same": "x2 = x1", "none": "no covariates"}


def _check_lambda(value: float) -> float:
    if not -1 < value < 1:
        raise ValueError(f"must be above -1 and below 1 (it is {value:g})")
    return value


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


class ProcessKeys(Settings):
    """The keys of every data-generating process."""

    groups: Groups
    lambda_: Annotated[Number, AfterValidator(_check_lambda), Field(alias="lambda")]
    group_effect: Annotated[
        Distribution, BeforeValidator(lambda given: distribution_from(given, 0.25))
    ] = Distribution(variance=(0.25,))
    error: Annotated[Distribution, BeforeValidator(lambda given: distribution_from(given, 1))] = (
        Distribution(variance=(1,))
    )

    # A key decides the random numbers only off its default, so adding one changes no stored run.
    always_in_stream: ClassVar[tuple[str, ...]] = ()
    not_in_stream: ClassVar[tuple[str, ...]] = ("groups",)

    @classmethod
    def offered_keys(cls) -> list[str]:
        return [RUN_KEYS[0], *super().offered_keys(), *RUN_KEYS[1:], "sweep"]

    @field_validator("groups")
    @classmethod
    def _sort_groups(cls, groups: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(groups)) < len(groups):
            raise ValueError("must list each number of groups once")
        return tuple(sorted(groups))

    @model_validator(mode="after")
    def _check_variances(self) -> Self:
        if min(self.error.variance) < 1e-50:
            raise InvalidKeyError("must be above 0 (at least 1e-50)", "error", "variance")
        if min(self.error.extreme_variances) < 1e-50:
            raise InvalidKeyError("must leave a variance of at least 1e-50", "error", "size_ratio")
        return self

    @property
    def distributions(self) -> dict[str, Distribution]:
        return {"group_effect": self.group_effect, "error": self.error}

    def _check_signals(self, signals: Mapping[str, float]) -> None:
        """`signals` has, by key, the size of each part of the outcome besides α and ε."""
        effects = math.sqrt(max(self.group_effect.extreme_variances))
        errors = math.sqrt(min(self.error.extreme_variances))
        for key, signal in {**signals, "group_effect": effects}.items():
            if signal > limits.SIGNAL_TO_NOISE * errors:
                raise InvalidKeyError(
                    f"must be at most {limits.SIGNAL_TO_NOISE:,.0f} times the error's standard"
                    " deviation in size, or rounding would swamp the errors",
                    key,
                )

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        """A `size_ratio` of 1 is left out, as the stream's key holds the distributions whole."""
        keys = super().resolved(defaults=defaults)
        for key, distribution in self.distributions.items():
            if key in keys and not distribution.moves_with_size:
                keys[key].pop("size_ratio", None)
        return keys

    def stream_key(self) -> int:
        """A number that depends on the process, but not on how many groups it draws."""
        chosen = {*self.resolved(defaults=False), *self.always_in_stream} - {*self.not_in_stream}
        keys = {key: value for key, value in self.resolved().items() if key in chosen}
        for value in keys.values():
            if isinstance(value, dict) and "options" in value:
                value.pop("code", None)  # Mending a function must not change its replays.
        return int(digest(keys)[:32], 16)


class PoolKeys(Settings):
    groups: Annotated[Whole, Field(ge=2, le=limits.GROUPS)]  # in each
    variance: Annotated[Number, Field(ge=0, le=1e50)] = 1.0  # of their effects


class PaperKeys(ProcessKeys):
    """The keys of the paper's design, with their checks and their description."""

    group_size: Annotated[Sizes, BeforeValidator(sizes_from)]
    covariates: Literal["distinct", "same", "none"] = "distinct"
    beta: Annotated[tuple[Number, ...], Listed] = ()
    category_from_size: Annotated[
        tuple[Size, ...], Listed, Field(max_length=limits.CATEGORIES - 1)
    ] = ()
    peer_mean: Literal["leave_out", "full"] = "leave_out"
    group_effect_on_x1: Number = 0.0
    pools: PoolKeys | None = None
    missing_outcomes: Annotated[Number, Field(ge=0, lt=1)] = 0.0

    always_in_stream: ClassVar[tuple[str, ...]] = (
        "covariates",
        "beta",
        "group_effect",
        "error",
        "category_from_size",
        "peer_mean",
        "group_effect_on_x1",
    )

    @field_validator("group_size")
    @classmethod
    def _prepare_sizes(cls, sizes: Sizes, info: ValidationInfo) -> Sizes:
        return sizes.for_groups(info.data["groups"][0]) if "groups" in info.data else sizes

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self._check_coefficients()
        self._check_categories()
        signals = {
            "beta": np.abs(self.coefficients).max(),
            "group_effect_on_x1": abs(self.group_effect_on_x1),
            "pools": self.pools.variance**0.5 if self.pools else 0,
        }
        self._check_signals(signals)
        return self

    def _check_coefficients(self) -> None:
        if self.beta and len(self.beta) != len(self.coefficient_names):
            wanted = (
                "the intercept alone, as there are no covariates"
                if self.covariates == "none"
                else "four numbers: the intercept, x1, peer(x2) and x3"
            )
            raise InvalidKeyError(f"must be {wanted}", "beta")
        if self.covariates == "none" and self.group_effect_on_x1:
            raise InvalidKeyError("needs x1, but 'covariates' is none", "group_effect_on_x1")

    def _check_categories(self) -> None:
        cuts = self.category_from_size
        sizes, _ = self.group_size.table()
        count = len(cuts) + 1 if cuts else len(self.levels)
        for key, distribution in self.distributions.items():
            if len(distribution.variance) not in (1, count):
                maker = "'category_from_size'" if cuts else "the other list of variances"
                raise InvalidKeyError(
                    f"must be one number, or one for each of the {count} categories that {maker}"
                    " makes",
                    key,
                    "variance",
                )
        if not cuts:
            if len(sizes) * count > limits.CELLS:
                raise InvalidKeyError(
                    f"with the categories makes more than {limits.CELLS:,} cells", "group_size"
                )
            return
        has_empty_category = len(np.unique(self.cells(sizes).category)) <= len(cuts)
        if list(cuts) != sorted(cuts) or has_empty_category:
            raise InvalidKeyError(
                "must rise, and leave some size in every category; the sizes run from"
                f" {sizes[0]} to {sizes[-1]}",
                "category_from_size",
            )

    @property
    def levels(self) -> tuple[str, ...]:
        """The categories' names."""
        lengths = [len(distribution.variance) for distribution in self.distributions.values()]
        count = max(*lengths, len(self.category_from_size) + 1)
        return tuple(str(j + 1) for j in range(count))

    def cells(self, sizes: Ints) -> Cells:
        """The cells that groups of these sizes fall into, ordered by category and then size."""
        if self.category_from_size:
            category = np.searchsorted(self.category_from_size, sizes, side="right")
        else:
            category = np.repeat(np.arange(len(self.levels)), len(sizes))
            sizes = np.tile(sizes, len(self.levels))
        return Cells(sizes, sizes, category, self.levels)

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        names = tuple(COEFFICIENTS.values())
        return names[:1] if self.covariates == "none" else names

    @property
    def coefficients(self) -> Floats:
        return np.array(self.beta or [1.0] * len(self.coefficient_names))

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        return super().resolved(defaults=defaults) | {"beta": self.coefficients.tolist()}

    def _describe_with(self, noise: str) -> str:
        """One sentence on the design, given the words on its α and ε."""
        parts = [self.group_size.describe(), _COVARIATES[self.covariates], noise]
        if self.category_from_size:
            parts.append(f"categories cut at size {', '.join(map(str, self.category_from_size))}")
        elif len(self.levels) > 1:
            parts.append(f"{len(self.levels)} categories of equal share")
        if self.peer_mean == "full":
            parts.append("peer means that include oneself")
        if self.group_effect_on_x1:
            parts.append(f"{self.group_effect_on_x1:g} times the mean of x1 in the group effect")
        if self.pools:
            variance = self.pools.variance
            parts.append(f"pools of {self.pools.groups:,} whose effects have variance {variance:g}")
        if self.missing_outcomes:
            parts.append(f"{100 * self.missing_outcomes:.3g}% of outcomes missing")
        return f"Groups of {'; '.join(parts)}."
