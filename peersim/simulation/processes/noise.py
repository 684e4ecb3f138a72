"""A design's group effects α and errors ε."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells
from peersim.model.variances import Components, VarianceModel, size_share
from peersim.settings import InvalidKeyError
from peersim.simulation.distributions import Distribution
from peersim.simulation.processes.records import Shape
from peersim.simulation.processes.streams import Streams, generators

# Between them, these have every component that an estimator can report.
_MODELS = (
    VarianceModel(),
    VarianceModel(group="size", error="size"),
    VarianceModel(group="category"),
)


class Variances(NamedTuple):
    """σ²α and σ²ε, for each of some groups or cells."""

    group_effect: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class Noise:
    group_effect: Distribution
    error: Distribution
    shape: Shape

    def variances(self, size: Ints, category: Ints) -> Variances:
        """Those of groups with these sizes and categories, numbered as in the design's shape."""
        cells = self.shape.cells
        of_effects = np.broadcast_to(self.group_effect.variance, len(cells.levels))[category]
        of_errors = np.broadcast_to(self.error.variance, len(cells.levels))[category]
        if self.group_effect.moves_with_size:
            of_effects *= _growth(size, *cells.extremes, self.group_effect.size_ratio)
        if self.error.moves_with_size:
            for j in range(len(cells.levels)):
                own = category == j
                of_errors[own] *= _growth(size[own], *cells.size_range(j), self.error.size_ratio)
        return Variances(of_effects, of_errors)

    def reshape(self, streams: Streams, errors: Floats, bounds: Ints, effects: Floats) -> None:
        """Give standard normal ε, cut at `bounds`, and α (B, R) their distributions, in place."""
        if self.error.is_normal and self.group_effect.is_normal:
            return
        for b, rng in enumerate(generators(streams.for_values)):
            self.error.reshape(rng, errors[bounds[b] : bounds[b + 1]])
            self.group_effect.reshape(rng, effects[b])

    def truth(self) -> dict[str, float]:
        """The true value of each component that has one, with categories or without."""
        truth: dict[str, float] = {}
        for model in _MODELS:
            for categories in (False, True):
                for components, variance in self.beside(model, categories=categories):
                    truth |= true_components(components, variance)
        return truth

    def beside(
        self, model: VarianceModel, *, categories: bool = True
    ) -> tuple[tuple[Components, Floats], tuple[Components, Floats]]:
        """For σ²α and for σ²ε: a model's components, and the variance in the design's cells."""
        cells: Cells = self.shape.cells
        variances = self.variances(cells.size, cells.category)
        if not categories:
            cells = cells.merged()
        return (
            (model.of_group_effects(cells), variances.group_effect),
            (model.of_errors(cells), variances.error),
        )

    def check_size_ratios(self) -> None:
        """Refuse a `size_ratio` that has no smallest and largest size to move between."""
        for key, distribution in (("group_effect", self.group_effect), ("error", self.error)):
            if not distribution.moves_with_size:
                continue
            if not self.shape.has_known_sizes:
                raise InvalidKeyError(
                    "needs the design's smallest and largest group size, which are unknown where a"
                    " function draws the groups",
                    key,
                    "size_ratio",
                )
            cells = self.shape.cells if key == "error" else self.shape.cells.merged()
            if all(len(sizes) == 1 for sizes in cells.sizes_by_category()):
                where = " within some category" if len(cells.levels) > 1 else ""
                raise InvalidKeyError(f"needs groups of different sizes{where}", key, "size_ratio")

    def describe(self) -> str:
        whose = "each category's" if len(self.shape.categories) > 1 else "the"
        return (
            f"group effects {self.group_effect.describe_with_variance()};"
            f" errors {self.error.describe_with_variance(f'{whose} smallest size')}"
        )

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each distribution that the theory, or the truth, may not fit."""
        for key, distribution in (("group_effect", self.group_effect), ("error", self.error)):
            warning = distribution.warning()
            if warning:
                yield f"'{key}' {warning}"


def _growth(size: Ints, smallest: int, largest: int, ratio: float) -> Floats:
    """A variance at each size over that at the smallest: (1 − s) + s · ratio."""
    if smallest == largest:
        return np.ones(len(size))
    share = size_share(size, smallest, largest)
    return (1 - share) + share * ratio


def true_components(components: Components, variance: Floats) -> dict[str, float]:
    """The components that give the `variance` (C,) in every cell where they apply, by name.

    Each has a cell in which its weight is 1, so its value can only be the variance there.
    """
    values = variance[components.weights.argmax(axis=0)]
    is_met = np.isclose(components.weights @ values, variance, rtol=1e-12, atol=0)
    return {
        parameter.name: float(values[k])
        for k, parameter in enumerate(components.parameters)
        if is_met[components.weights[:, k] > 0].all()
    }
