"""Cells whose variances move between a design's sizes, whichever sizes a sample has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from peersim.model.numerics.compiled import Ints
from peersim.model.sample import Cells
from peersim.model.variances import VarianceModel


@dataclass(frozen=True, eq=False)
class DesignCells(Cells):
    """A group outside the design's sizes, as where rows are dropped, counts as at the nearer end.

    So a component of a variance has one name and one meaning in every replication.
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
