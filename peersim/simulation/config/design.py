"""One design: a data-generating process, and what to run on it."""

import hashlib
import json
import math
from collections import Counter
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from peersim.estimators import Estimator, FunctionEstimator, Qmle, estimator_from
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation.config import limits
from peersim.simulation.config.laws import Law, law_from
from peersim.simulation.config.sizes import Size, Sizes, sizes_from
from peersim.user_code.plugins import UserFunction


def _check_lambda(value: float) -> float:
    if not -1 < value < 1:
        raise ValueError(f"must be above -1 and below 1 (it is {value:g})")
    return value


def _check_null(value: float) -> float:
    if not -1 <= value < 1:
        raise ValueError(f"must be at least -1 and below 1 (it is {value:g})")
    return value


Lambda = Annotated[Number, AfterValidator(_check_lambda)]
_Groups = Annotated[Whole, Field(ge=5, le=limits.GROUPS)]
_AnyEstimator = Annotated[Any, BeforeValidator(estimator_from)]

# The keys that decide the random numbers. This list and the JSON of these keys are part of the
# stored format: a key added later may enter the digest only when it is not at its default.
_PROCESS_KEYS = (
    "group_size",
    "covariates",
    "lambda",
    "beta",
    "group_effect",
    "error",
    "category_from_size",
    "peer_mean",
    "group_effect_on_x1",
)


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


class Design(Settings):
    """The keys of an experiment file, less `sweep`. docs/experiments.md describes them."""

    name: Annotated[str, Field(min_length=1, max_length=2000)] = "experiment"
    groups: Annotated[
        tuple[_Groups, ...], Listed, Field(min_length=1, max_length=limits.GROUP_COUNTS)
    ]
    replications: Annotated[Whole, Field(ge=1, le=limits.REPLICATIONS)] = 5000
    seed: Annotated[Whole, Field(ge=0, lt=2**128)] = 0
    group_size: Annotated[Sizes, BeforeValidator(sizes_from)]
    covariates: Literal["distinct", "same", "none"] = "distinct"
    lambda_: Annotated[Lambda, Field(alias="lambda")]
    beta: Annotated[tuple[Number, ...], Listed] = ()
    group_effect: Annotated[Law, BeforeValidator(lambda law: law_from(law, 0.25))] = Law(
        variance=(0.25,)
    )
    error: Annotated[Law, BeforeValidator(lambda law: law_from(law, 1))] = Law(variance=(1,))
    category_from_size: Annotated[
        tuple[Size, ...], Listed, Field(max_length=limits.CATEGORIES - 1)
    ] = ()
    null_lambda: Annotated[Number, AfterValidator(_check_null)] | None = None
    peer_mean: Literal["leave_out", "full"] = "leave_out"
    group_effect_on_x1: Number = 0.0
    estimators: Annotated[
        tuple[_AnyEstimator, ...], Listed, Field(min_length=1, max_length=limits.ESTIMATORS)
    ] = (Qmle(),)

    @classmethod
    def offered_keys(cls) -> list[str]:
        return [*super().offered_keys(), "sweep"]

    @field_validator("groups")
    @classmethod
    def _sort_groups(cls, groups: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(groups)) < len(groups):
            raise ValueError("must list each number of groups once")
        return tuple(sorted(groups))

    @field_validator("group_size")
    @classmethod
    def _prepare_sizes(cls, sizes: Sizes, info: ValidationInfo) -> Sizes:
        return sizes.for_groups(info.data["groups"][0]) if "groups" in info.data else sizes

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self._check_coefficients()
        self._check_scales()
        self._check_categories()
        if self.null_lambda == -1 and 2 in self.group_size.table()[0]:
            raise InvalidKeyError(
                "must be above -1 here: the likelihood is not defined at λ = -1 when a group has"
                " two members",
                "null_lambda",
            )
        if (rows := self.groups[-1] * self.group_size.mean) > limits.ROWS:
            raise InvalidKeyError(
                f"gives samples of {rows:,.0f} members; the limit is {limits.ROWS:,}", "groups"
            )
        name, count = Counter(estimator.name for estimator in self.estimators).most_common(1)[0]
        if count > 1:
            raise InvalidKeyError(f"has '{name}' twice: give each its own 'label'", "estimators")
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

    def _check_scales(self) -> None:
        if len(self.group_effect.variance) > 1:
            raise InvalidKeyError("must be one number", "group_effect", "variance")
        if min(self.error.variance) < 1e-50:
            raise InvalidKeyError("must be above 0 (at least 1e-50)", "error", "variance")
        signals = {
            "beta": np.abs(self.coefficients).max(),
            "group_effect_on_x1": abs(self.group_effect_on_x1),
            "group_effect": math.sqrt(self.group_effect.variance[0]),
        }
        for key, signal in signals.items():
            if signal > limits.SIGNAL_TO_NOISE * math.sqrt(min(self.error.variance)):
                raise InvalidKeyError(
                    f"must be at most {limits.SIGNAL_TO_NOISE:,.0f} times the error's standard"
                    " deviation in size, or rounding would swamp the errors",
                    key,
                )

    def _check_categories(self) -> None:
        cuts, sizes = self.category_from_size, self.group_size.table()[0]
        if cuts and len(self.error.variance) not in (1, len(cuts) + 1):
            raise InvalidKeyError(
                f"must be one number, or one for each of the {len(cuts) + 1} categories that"
                " 'category_from_size' makes",
                "error",
                "variance",
            )
        if cuts and (
            list(cuts) != sorted(cuts) or len(np.unique(self.category_of(sizes))) <= len(cuts)
        ):
            raise InvalidKeyError(
                "must rise, and leave some size in every category; the sizes run from"
                f" {sizes[0]} to {sizes[-1]}",
                "category_from_size",
            )
        if self.groups[0] < 2 * self.categories:
            raise InvalidKeyError(
                f"must be at least {2 * self.categories}, two for each category", "groups"
            )
        if not cuts and len(sizes) * self.categories > limits.CELLS:
            raise InvalidKeyError(
                f"with the categories makes more than {limits.CELLS:,} cells", "group_size"
            )

    @property
    def categories(self) -> int:
        return max(len(self.error.variance), len(self.category_from_size) + 1)

    def category_of(self, sizes: Ints) -> Ints:
        return np.searchsorted(self.category_from_size, sizes, side="right")

    def cells(self, sizes: Ints) -> Cells:
        """The cells that groups of these sizes fall into, ordered by category and then size."""
        if self.category_from_size:
            category = self.category_of(sizes)
        else:
            category = np.repeat(np.arange(self.categories), len(sizes))
            sizes = np.tile(sizes, self.categories)
        return Cells(sizes, sizes, category, tuple(str(j + 1) for j in range(self.categories)))

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return ("beta1",) if self.covariates == "none" else ("beta1", "beta2", "beta3", "beta4")

    @property
    def coefficients(self) -> Floats:
        return np.array(self.beta or [1.0] * len(self.coefficient_names))

    @property
    def error_variances(self) -> Floats:
        return np.broadcast_to(self.error.variance, self.categories)

    @property
    def tested_lambda(self) -> float:
        return self.lambda_ if self.null_lambda is None else self.null_lambda

    @property
    def has_user_code(self) -> bool:
        parts = self.group_size, self.group_effect, self.error, *self.estimators
        return any(isinstance(part, UserFunction) for part in parts)

    @property
    def needs_python(self) -> bool:
        """Whether its samples come from a function that was passed in, which no config can name."""
        parts = self.group_size, self.group_effect, self.error
        return any(isinstance(part, UserFunction) and not part.registered for part in parts)

    @property
    def methods(self) -> tuple[Estimator | FunctionEstimator, ...]:
        """`estimators`, with their type."""
        return self.estimators

    def truth(self) -> dict[str, float]:
        """The true values, by parameter. A pooled σ²ε has one only if the variances are equal."""
        variances = self.error_variances.tolist()
        names = self.cells(np.array([2])).variance_names
        return {
            "lambda": self.lambda_,
            "gamma2": (1 - self.lambda_) ** -2,
            "sigma2_alpha": self.group_effect.variance[0],
            **({"sigma2_eps": variances[0]} if len(set(variances)) == 1 else {}),
            **dict(zip(names, variances, strict=True)),
            **dict(zip(self.coefficient_names, self.coefficients.tolist(), strict=True)),
        }

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        estimators = [one.resolved(defaults=defaults) for one in self.methods]
        filled = {"beta": self.coefficients.tolist(), "estimators": estimators}
        return super().resolved(defaults=defaults) | filled

    def stream_key(self) -> int:
        """A number that depends on the data-generating process, and on nothing else."""
        resolved = self.resolved()
        process = {key: resolved[key] for key in _PROCESS_KEYS}
        for key in ("group_size", "group_effect", "error"):
            process[key].pop("code", None)  # Mending a function must not change its replays.
        return int(digest(process)[:32], 16)

    def describe(self) -> str:
        covariates = {
            "distinct": "x1 and x2 independent",
            "same": "x2 = x1",
            "none": "no covariates",
        }
        parts = [
            self.group_size.describe(),
            covariates[self.covariates],
            f"group effects {_with_variance(self.group_effect)}",
            f"errors {_with_variance(self.error)}",
        ]
        if self.category_from_size:
            parts.append(f"categories cut at size {', '.join(map(str, self.category_from_size))}")
        elif self.categories > 1:
            parts.append(f"{self.categories} categories of equal share")
        if self.peer_mean == "full":
            parts.append("peer means that include oneself")
        if self.group_effect_on_x1:
            parts.append(f"{self.group_effect_on_x1:g} times the mean of x1 in the group effect")
        return f"Groups of {'; '.join(parts)}."


def _with_variance(law: Law) -> str:
    noun = "variances" if len(law.variance) > 1 else "variance"
    return f"{law.describe()} with {noun} {', '.join(f'{value:g}' for value in law.variance)}"
