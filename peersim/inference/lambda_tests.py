"""Tests of λ that do not rest on the estimate's standard error, and the sets they give."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from scipy import special

from peersim.inference.chi_square import ChiSquare
from peersim.inference.covariance import Curvature
from peersim.model.blocks import Blocks
from peersim.model.information import outer_product
from peersim.model.likelihood import derivatives
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.linalg import quadratic_form
from peersim.model.numerics.profile import restricted
from peersim.model.sample import Sample

Intervals = list[tuple[float, float]]
ScoreVariance = Literal["auto", "moments", "groups"]

# A score also vanishes where the likelihood is lowest. A piece of the confidence set is dropped
# if the likelihood-ratio test rejects all of it at the 0.1% level.
_IMPLAUSIBLE = float(special.chdtri(1, 0.001))
_END = 1 - 1e-4  # The likelihood may be undefined at ±1, so a set that reaches this reaches ±1.


@dataclass(frozen=True, eq=False)
class LambdaTests:
    """Tests of λ = λ₀ that maximise over the other parameters within the model's bounds."""

    sample: Sample
    blocks: Blocks
    peak: Floats  # (B, 2) λ and ln L at the maximum within the model's bounds
    variance: ScoreVariance = "auto"

    def _restricted(self, null: float) -> tuple[Floats, Floats]:
        return restricted(self.blocks, np.full(len(self.sample), null))

    def likelihood_ratio(self, null: float) -> ChiSquare:
        return ChiSquare(2 * (self.peak[:, 1] - self._restricted(null)[1]), 1)

    def score(self, null: float) -> ChiSquare:
        """The robust score test (c′s)² / V, where c is λ's row of Γ⁻¹.

        V is c′Υc, from the estimated moments, or Σ (c′sᵣ)², from the groups' own scores. The
        second always stands in where the first is not positive.
        """
        at_null = derivatives(self.blocks, self._restricted(null)[0])
        curvature = Curvature(self.sample, self.blocks, at_null.params)
        row = np.ascontiguousarray(curvature.gamma_inverse[:, 0])
        variance = np.zeros(len(row))
        if not self._prefers_groups():
            variance = quadratic_form(curvature.upsilon, row)
        if (by_groups := variance <= 0).any():
            few = curvature.take(by_groups)
            parts = few.scores @ row[by_groups][:, :, None]
            variance[by_groups] = outer_product(few.sample, parts)[:, 0, 0]
        return ChiSquare((row * at_null.score).sum(axis=1) ** 2 / variance, 1)

    def _prefers_groups(self) -> bool:
        """Whether to use the groups' own scores. Only they can be summed over clusters.

        c′Υc over-rejects where λ leans on differences between the categories' variances.
        docs/inference.md has the measurements.
        """
        if self.sample.clusters is not None or self.variance == "groups":
            return True
        return self.variance == "auto" and len(self.sample.cells.levels) > 1

    def score_set(self, level: float) -> Intervals:
        """The λ₀ in (−1, 1) that the score test does not reject, for a batch of one."""
        critical = special.chdtri(1, 1 - level)

        @cache
        def accepts(null: float) -> bool:
            return bool(self.score(null).statistic[0] <= critical)

        def boundary(inside: float, outside: float) -> float:
            # The statistic jumps where its variance changes form, so only bisection is safe.
            while abs(outside - inside) > 1e-7:
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
            return inside

        grid = self.grid()
        pieces: Intervals = []
        high = -1
        for seed in range(len(grid)):
            # The test takes a pass over the data, so try only pieces that could be kept.
            if seed <= high or not (self._plausible(grid[seed])[0] and accepts(grid[seed])):
                continue
            low = high = seed
            while low > 0 and accepts(grid[low - 1]):
                low -= 1
            while high < len(grid) - 1 and accepts(grid[high + 1]):
                high += 1
            pieces.append(
                (
                    -1.0 if low == 0 else boundary(grid[low], grid[low - 1]),
                    1.0 if high == len(grid) - 1 else boundary(grid[high], grid[high + 1]),
                )
            )
        return pieces

    def score_set_test(self, null: float, level: float = 0.95) -> ChiSquare:
        """The score test, made to reject also where `score_set` drops the piece holding `null`."""
        test = self.score(null)
        for b in np.flatnonzero((test.pvalue >= 1 - level) & ~self._plausible(null)):
            index = np.array([b])
            parts = self.sample.take(index), self.blocks.take(index), self.peak[index]
            if not LambdaTests(*parts, self.variance)._keeps_piece(null, level):
                test.statistic[b] = np.inf
        return test

    def _keeps_piece(self, inside: float, level: float) -> bool:
        """Whether the accepted piece around `inside` reaches a plausible λ, for a batch of one."""
        grid = np.array(self.grid())
        sides = [grid[grid > inside], grid[grid < inside][::-1]]
        for side in sides if self.peak[0, 0] > inside else sides[::-1]:
            for null in side:
                if not self.score(null).pvalue[0] >= 1 - level:
                    break
                if self._plausible(null)[0]:
                    return True
        return False

    def _plausible(self, null: float) -> Bools:
        return self.likelihood_ratio(null).statistic < _IMPLAUSIBLE

    def grid(self) -> list[float]:
        """Steps of 0.01 over (−1, 1), and ever finer ones towards the peak for a narrow set."""
        offsets = 0.05 * 0.7 ** np.arange(30)
        near = self.peak[0, 0] + np.concatenate([-offsets, [0], offsets])
        points = np.concatenate([np.linspace(-1, 1, 201), near])
        return np.unique(points.clip(-_END, _END)).tolist()
