"""Processes that draw their groups too: the keys for sizes, categories, pools and gaps."""

from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from peersim.model.numerics.compiled import Ints
from peersim.model.sample import Cells
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation import limits
from peersim.simulation.processes.base import Process
from peersim.simulation.processes.population import Shape
from peersim.simulation.sizes import Size, Sizes, sizes_from


class _PoolKeys(Settings):
    groups: Annotated[Whole, Field(ge=2, le=limits.GROUPS)]  # in each
    variance: Annotated[Number, Field(ge=0, le=1e50)] = 1.0  # of their effects


class DrawnGroups(Process):
    group_size: Annotated[Sizes, BeforeValidator(sizes_from)]
    category_from_size: Annotated[
        tuple[Size, ...], Listed, Field(max_length=limits.CATEGORIES - 1)
    ] = ()
    pools: _PoolKeys | None = None
    missing_outcomes: Annotated[Number, Field(ge=0, lt=1)] = 0.0

    @field_validator("group_size")
    @classmethod
    def _prepare_sizes(cls, sizes: Sizes, info: ValidationInfo) -> Sizes:
        return sizes.for_groups(info.data["groups"][0]) if "groups" in info.data else sizes

    @model_validator(mode="after")
    def _check_groups(self) -> Self:
        cuts = self.category_from_size
        sizes, _ = self.group_size.table()
        count = len(cuts) + 1 if cuts else len(self.levels)
        maker = "'category_from_size'" if cuts else "the other list of variances"
        alternative = f"or one for each of the {count} categories that {maker} makes"
        self._check_variance_counts(count, alternative)
        if cuts:
            has_empty_category = len(np.unique(self.category_by_size(sizes))) < count
            if list(cuts) != sorted(cuts) or has_empty_category:
                raise InvalidKeyError(
                    "must rise, and leave some size in every category; the sizes run from"
                    f" {sizes[0]} to {sizes[-1]}",
                    "category_from_size",
                )
        elif len(sizes) * count > limits.CELLS:
            problem = f"with the categories makes more than {limits.CELLS:,} cells"
            raise InvalidKeyError(problem, "group_size")
        self._check_signals(pools=self.pools.variance**0.5 if self.pools else 0)
        return self

    @property
    def levels(self) -> tuple[str, ...]:
        """The names of the categories that its keys make."""
        lengths = [len(distribution.variance) for distribution in self.distributions.values()]
        count = max(*lengths, len(self.category_from_size) + 1)
        return tuple(str(j + 1) for j in range(count))

    def category_by_size(self, sizes: Ints) -> Ints:
        return np.searchsorted(self.category_from_size, sizes, side="right")

    def cells(self, sizes: Ints) -> Cells:
        """The cells that groups of these sizes fall into, ordered by category and then size."""
        if self.category_from_size:
            category = self.category_by_size(sizes)
        else:
            category = np.repeat(np.arange(len(self.levels)), len(sizes))
            sizes = np.tile(sizes, len(self.levels))
        return Cells(sizes, sizes, category, self.levels)

    def shape_of_groups(self) -> Shape:
        """The shape that these keys alone give."""
        sizes, shares = self.group_size.table()
        return Shape(
            sizes,
            shares,
            self.levels,
            self.cells(sizes).sizes_by_category(),
            has_known_sizes=self.group_size.has_largest,
            seen_share=1 - self.missing_outcomes,
        )

    def describe_categories(self) -> list[str]:
        if self.category_from_size:
            return [f"categories cut at size {', '.join(map(str, self.category_from_size))}"]
        return [f"{len(self.levels)} categories of equal share"] if len(self.levels) > 1 else []

    def describe_pools_and_gaps(self) -> list[str]:
        parts = []
        if self.pools:
            variance = self.pools.variance
            parts.append(f"pools of {self.pools.groups:,} whose effects have variance {variance:g}")
        if self.missing_outcomes:
            parts.append(f"{100 * self.missing_outcomes:.3g}% of outcomes missing")
        return parts
