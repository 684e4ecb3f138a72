"""What a process says about all its samples: their shape, and the model that fits them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from peersim.formula.factors import Levels
from peersim.model.numerics.compiled import Floats, Ints
from peersim.parameters import GAMMA2, PEER_EFFECT
from peersim.sample.roles import Roles
from peersim.sample.roster import Roster
from peersim.simulation.processes.design_cells import DesignCells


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
        """That of the roster's groups in which someone has an outcome.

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
