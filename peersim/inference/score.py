"""The robust score test of λ, and the confidence set that it gives."""

from functools import cache

import numpy as np
from scipy import special

from peersim.inference.covariance import Curvature
from peersim.inference.fit import ChiSquare, Intervals, LikelihoodFit, holds
from peersim.inference.likelihood_ratio import level_set
from peersim.model.blocks import LAMBDA
from peersim.model.numerics.compiled import Bools
from peersim.model.numerics.linalg import quadratic_form

# A score also vanishes where the likelihood is lowest. A piece of the confidence set is dropped
# if the likelihood-ratio test rejects all of it at the 0.1% level.
_IMPLAUSIBLE = float(special.chdtri(1, 0.001))
# Away from the estimate, c′Υc can fall through zero. Below this share of its value under normal
# errors, it is not believed without the groups' own scores.
_DOUBTFUL = 0.5


def score_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """(c′s)² / V, where c is λ's row of Γ⁻¹.

    V is c′Υc, from the estimated moments, or Σ (c′sᵣ)², from the groups' own scores. Where the
    first is doubtfully small, the larger of the two is taken.
    """
    at_null = fit.at(null)
    curvature = Curvature(fit.sample, fit.blocks, at_null.params)
    row = np.ascontiguousarray(curvature.gamma_inverse[:, LAMBDA])
    variance = np.zeros(len(row))
    if not _prefers_groups(fit):
        variance = quadratic_form(curvature.upsilon, row)
    if (doubtful := variance < _DOUBTFUL * row[:, LAMBDA]).any():
        by_groups = curvature.take(doubtful).variance_of(row[doubtful][:, :, None])
        variance[doubtful] = np.maximum(variance[doubtful], by_groups[:, 0, 0])
    statistic = (row * at_null.score).sum(axis=1) ** 2 / variance
    title = f"Score test of λ = {null:g}"
    return ChiSquare(statistic, 1, title, "the information is singular at that λ")


def _prefers_groups(fit: LikelihoodFit) -> bool:
    """Whether to use the groups' own scores. Only they can be summed over clusters.

    c′Υc over-rejects where λ leans on differences between the categories' variances.
    results/score_test/ has the measurements.
    """
    if fit.sample.clusters is not None or fit.score_variance == "groups":
        return True
    is_simple = fit.blocks.is_the_papers and len(fit.sample.cells.levels) == 1
    return fit.score_variance == "auto" and not is_simple


def score_set(fit: LikelihoodFit, level: float) -> Intervals:
    """The λ₀ in (−1, 1) that the score test does not reject, for a batch of one."""
    critical = special.chdtri(1, 1 - level)

    @cache
    def accepts(null: float) -> bool:
        return bool(score_test(fit, null).statistic[0] <= critical)

    def boundary(inside: float, outside: float) -> float:
        # The statistic jumps where its variance changes form, so only bisection is safe.
        while abs(outside - inside) > 1e-7:
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
        return inside

    plausible = level_set(fit, _IMPLAUSIBLE)
    grid = fit.grid()
    pieces: Intervals = []
    high = -1
    for seed in range(len(grid)):
        # The test takes a pass over the data, so try only pieces that could be kept.
        could_be_kept = holds(plausible, grid[seed])
        if seed <= high or not (could_be_kept and accepts(grid[seed])):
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


def score_set_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The score test, made to reject also where `score_set` drops the piece holding `null`."""
    test = score_test(fit, null)
    for b in np.flatnonzero((test.pvalue >= 1 - level) & ~_plausible(fit, null)):
        if not _keeps_piece(fit.take(np.array([b])), null, level):
            test.statistic[b] = np.inf
    return test


def _keeps_piece(fit: LikelihoodFit, inside: float, level: float) -> bool:
    """Whether the accepted piece around `inside` reaches a plausible λ, for a batch of one."""
    grid = np.array(fit.grid())
    sides = [grid[grid > inside], grid[grid < inside][::-1]]
    for side in sides if fit.peak[0] > inside else sides[::-1]:
        for null in side:
            if not score_test(fit, null).pvalue[0] >= 1 - level:
                break
            if _plausible(fit, null)[0]:
                return True
    return False


def _plausible(fit: LikelihoodFit, null: float) -> Bools:
    return fit.ratio(null) < _IMPLAUSIBLE
