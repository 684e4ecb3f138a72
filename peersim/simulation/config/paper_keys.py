"""The keys of the paper's design, with their checks and their description."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation.config import limits
from peersim.simulation.config.keys import ProcessKeys
from peersim.simulation.config.sizes import Size, Sizes, sizes_from

# The paper's name for the coefficient of each term.
COEFFICIENTS = {"Intercept": "beta1", "x1": "beta2", "peer(x2)": "beta3", "x3": "beta4"}
_COVARIATES = {"distinct": "x1 and x2 independent", "same": "x2 = x1", "none": "no covariates"}


class PoolKeys(Settings):
    groups: Annotated[Whole, Field(ge=2, le=limits.GROUPS)]  # in each
    variance: Annotated[Number, Field(ge=0, le=1e50)] = 1.0  # of their effects


class PaperKeys(ProcessKeys):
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
