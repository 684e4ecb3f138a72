"""The variances σ²α and σ²ε, each as a weighted sum of components.

One variance for all, none, one for each category and a trend in size differ only in their weights.
Where a variance moves with size, a group of m members has

    (1 − s) · low + s · high,    s = ln(m / smallest) / ln(largest / smallest)
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.linalg import block_diag

from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Cells
from peersim.parameters import ERROR_VARIANCE, GROUP_VARIANCE, Parameter, at_size, variance

GroupVariance = Literal["constant", "size", "category"]
ErrorVariance = Literal["constant", "size"]

# A category's two components of σ²ε stay within this factor of each other. Otherwise β could fit a
# lone pair exactly, and the likelihood would have no maximum.
LARGEST_RATIO = 10


@dataclass(frozen=True, eq=False)
class Components:
    """K components. In cell c, their variance is `weights[c]` times their values.

    The values that the model allows are `edges` times coordinates, where each `bounded` coordinate
    is at least 0. Mostly `edges` is I. A limit on the ratio of two components is such a bound too:
    the edges are then the two pairs of values that have the extreme ratios.
    """

    parameters: tuple[Parameter, ...]  # (K,)
    weights: Floats  # (C, K)
    edges: Floats  # (K, K)
    bounded: Bools  # (K,) A σ²ε by itself needs no bound, as the likelihood keeps it positive.

    def __len__(self) -> int:
        return len(self.parameters)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The sum of these variances."""
        return cls(
            tuple(parameter for part in parts for parameter in part.parameters),
            np.hstack([part.weights for part in parts]),
            block_diag(*(part.edges for part in parts)),
            np.concatenate([part.bounded for part in parts]),
        )

    def by_cell(self, values: Floats) -> Floats:
        """The variance in each cell, given the components' `values` (B, K). Shape (B, C)."""
        return _times(self.weights, values)

    def from_coordinates(self, coordinates: Floats) -> Floats:
        return _times(self.edges, coordinates)

    def to_coordinates(self, values: Floats) -> Floats:
        """The values' coordinates (B, K). One that is zero but for rounding is made exactly 0."""
        inverse = np.linalg.inv(self.edges)
        coordinates = _times(inverse, values)
        rounding = 1e-13 * _times(np.abs(inverse), np.abs(values))
        return np.where(np.abs(coordinates) < rounding, 0.0, coordinates)

    def gradient_in_values(self, in_coordinates: Floats) -> Floats:
        return _times(np.linalg.inv(self.edges).T, in_coordinates)

    def on_bound(self, values: Floats) -> Bools:
        """Whether each component is 0, or at the extreme ratio to its partner. Shape (B, K)."""
        is_zero = (self.to_coordinates(values) == 0) & self.bounded
        return is_zero @ (self.edges.T != 0)


def _times(matrix: np.ndarray, rows: Floats) -> Floats:
    """Apply a matrix to each of `rows` (B, K), in a way that does not depend on B."""
    return (rows[:, None, :] * matrix).sum(axis=2)


def size_share(size: Ints, smallest: int, largest: int) -> Floats:
    """s, the weight of the component at the largest size."""
    return np.clip(np.log(size / smallest) / np.log(largest / smallest), 0, 1)


def _of_category(
    stem: str, where: tuple[str, ...], applies: Floats, size: Ints, ends: tuple[int, int]
) -> Components:
    """For the cells where `applies` (C,) is 1: a component at each of two sizes, or one in all."""
    smallest, largest = ends
    if smallest >= largest:
        is_bounded = np.array([stem == GROUP_VARIANCE])
        return Components((variance(stem, *where),), applies[:, None], np.eye(1), is_bounded)
    share = size_share(size, smallest, largest)
    edges = np.eye(2)
    if stem == ERROR_VARIANCE:
        edges = np.array([[LARGEST_RATIO, 1], [1, LARGEST_RATIO]]) / (LARGEST_RATIO + 1)
    return Components(
        tuple(variance(stem, *where, at_size(end)) for end in ends),
        np.column_stack([1 - share, share]) * applies[:, None],
        edges,
        bounded=np.ones(2, dtype=bool),
    )


def _components(stem: str, cells: Cells, *, by_category: bool, by_size: bool) -> Components:
    if not by_category:
        cells = cells.merged()
    parts = []
    for j, applies in enumerate(cells.membership.T):
        where = (cells.levels[j],) if len(cells.levels) > 1 else ()
        ends = cells.size_range(j) if by_size else (0, 0)
        parts.append(_of_category(stem, where, applies, cells.size, ends))
    return Components.joined(parts)


@dataclass(frozen=True)
class VarianceModel:
    """What the variances may depend on. σ²ε always may on the category."""

    group_effect: bool = True
    group: GroupVariance = "constant"
    error: ErrorVariance = "constant"

    def of_group_effects(self, cells: Cells) -> Components:
        if not self.group_effect:
            return Components((), np.zeros((len(cells), 0)), np.eye(0), np.zeros(0, dtype=bool))
        by_category = self.group == "category"
        by_size = self.group == "size"
        return _components(GROUP_VARIANCE, cells, by_category=by_category, by_size=by_size)

    def of_errors(self, cells: Cells) -> Components:
        return _components(ERROR_VARIANCE, cells, by_category=True, by_size=self.error == "size")


PAPERS_VARIANCES = VarianceModel()
