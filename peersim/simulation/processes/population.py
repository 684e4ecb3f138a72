"""What all of a process's samples share: their kinds of group, variances and true model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from peersim.formula.factors import Levels
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells
from peersim.model.variances import Components, VarianceModel, size_share
from peersim.parameters import GAMMA2, PEER_EFFECT
from peersim.sample.groups import Roles
from peersim.sample.roster import Roster
from peersim.simulation.distributions import Distribution
from peersim.simulation.processes.streams import Streams, generators

# Between them, these have every component that an estimator can report.
_MODELS = (
    VarianceModel(),
    VarianceModel(group="size", error="size"),
    VarianceModel(group="category"),
)


@dataclass(frozen=True, eq=False)
class DesignCells(Cells):
    """Cells whose variances move between a design's sizes, whichever sizes a sample has.

    A group outside those sizes, as where rows are dropped, counts as at the nearer end. So a
    component of a variance has one name and one meaning in every replication.
    """

    design_sizes: Ints  # (J, 2) the smallest and largest size that each category may have
    extremes: tuple[int, int]  # over all categories, even those it lacks

    @classmethod
    def of(cls, sizes: Mapping[str, Sequence[int]]) -> Self:
        """All the cells of a design, from each category's sizes in rising order."""
        size = np.concatenate(list(sizes.values()))
        category = np.repeat(np.arange(len(sizes)), [len(own) for own in sizes.values()])
        ends = np.array([(own[0], own[-1]) for own in sizes.values()])
        extremes = (int(size.min()), int(size.max()))
        return cls(size, size, category, tuple(sizes), ends, extremes)

    def size_range(self, category: int) -> tuple[int, int]:
        smallest, largest = self.design_sizes[category].tolist()
        return smallest, largest

    def merged(self) -> Self:
        return replace(super().merged(), design_sizes=np.array([self.extremes]))

    def adopt(self, cells: Cells) -> "DesignCells":
        """A sample's cells, with this design's sizes. A category that it lacks gets all of them."""
        ranges = {level: self.size_range(j) for j, level in enumerate(self.levels)}
        ends = np.array([ranges.get(level, self.extremes) for level in cells.levels])
        return DesignCells(
            cells.size, cells.seen, cells.category, cells.levels, ends, self.extremes
        )

    def component_names(
        self, model: VarianceModel, levels: tuple[str, ...]
    ) -> dict[str, list[str]]:
        """In a sample with these categories, the names of the components that apply to each."""
        cells = self.adopt(DesignCells.of(dict.fromkeys(levels, self.extremes)))
        names: dict[str, list[str]] = {level: [] for level in levels}
        for components in (model.of_group_effects(cells), model.of_errors(cells)):
            applies = cells.membership.T @ components.weights > 0  # (J, K)
            for j, k in np.argwhere(applies):
                names[levels[j]].append(components.parameters[k].name)
        return names


@dataclass(frozen=True, eq=False)
class Shape:
    """A design's groups, and what its samples cost."""

    sizes: Ints  # those that groups have, in rising order
    shares: Floats  # of the groups, for each size
    categories: tuple[str, ...] = ("all",)
    sizes_by_category: Sequence[Sequence[int]] = ()  # each in rising order; by default, all in each
    has_known_sizes: bool = True  # False if they are only those that trials have shown
    seen_share: float = 1.0  # of the members, whose outcome is seen
    variables: int = 1  # roughly how many columns a sample has
    is_batched: bool = True  # whether `draw` can take more than one replication at a time
    own_groups: int | None = None  # how many groups it draws if `groups` is empty
    trial_groups: int | None = None  # with how many to try an estimator, if not the design's fewest

    @classmethod
    def of(cls, roster: Roster, *others: Roster) -> Self:
        """The shape of the roster's groups in which someone has an outcome.

        The `others` are samples like it, which may show more of the sizes in each category.
        """
        sizes, counts = np.unique(roster.size[roster.outcomes_seen > 0], return_counts=True)
        found: dict[str, set[int]] = {level: set() for level in roster.levels}
        for one in (roster, *others):
            for j, level in enumerate(one.levels):
                is_counted = (one.category == j) & (one.outcomes_seen > 0)
                found.get(level, set()).update(one.size[is_counted].tolist())
        return cls(
            sizes,
            counts / counts.sum(),
            roster.levels,
            # A category with no outcome is never fitted, so any size will do for it.
            [sorted(own) or [sizes[0]] for own in found.values()],
            seen_share=float(roster.seen.mean()),
            variables=1 + len(roster.terms) + len(roster.controls),
            own_groups=int(counts.sum()),
        )

    @cached_property
    def cells(self) -> DesignCells:
        """Every size that each category can have."""
        sizes = self.sizes_by_category or [self.sizes.tolist()] * len(self.categories)
        return DesignCells.of(dict(zip(self.categories, sizes, strict=True)))

    @property
    def mean_size(self) -> float:
        return float(self.sizes @ self.shares)


@dataclass(frozen=True, eq=False)
class TrueModel:
    """The formula and the columns with which `fit` would estimate the true values."""

    formula: str
    roles: Roles
    factor_levels: Levels = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)  # the process's own, for those of `fit`
    draws_outcome: bool = True  # False where the outcome is the user's, and may follow any model
    violations: tuple[str, ...] = ()  # the keys with which the samples break the QMLE's model


def peer_effects(lam: float) -> dict[str, float]:
    """The value, at this λ, of each parameter that measures the peer effect."""
    return {PEER_EFFECT.name: lam, GAMMA2.name: (1 - lam) ** -2}


class Variances(NamedTuple):
    """σ²α and σ²ε, for each of some groups or cells."""

    group_effect: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class Noise:
    """A design's group effects α and errors ε."""

    group_effect: Distribution
    error: Distribution
    shape: Shape

    def variances(self, size: Ints, category: Ints) -> Variances:
        """The variances of groups with these sizes and categories, numbered as in `shape`."""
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
        for model, categories in product(_MODELS, (False, True)):
            for components, variance in self.components(model, categories=categories):
                truth |= true_components(components, variance)
        return truth

    def components(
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

    def describe(self) -> str:
        whose = "each category's" if len(self.shape.categories) > 1 else "the"
        return (
            f"group effects {self.group_effect.describe_with_variance()};"
            f" errors {self.error.describe_with_variance(f'{whose} smallest size')}"
        )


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
