"""The likelihood-ratio and score tests of λ, and the confidence sets that they give."""

import math
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import special

from peersim.errors import EstimationError
from peersim.inference.covariance import Curvature
from peersim.inference.fit import END, ChiSquare, Intervals, LikelihoodFit, holds
from peersim.model.blocks import LAMBDA
from peersim.model.numerics.compiled import Bools
from peersim.model.numerics.linalg import quadratic_form

_NO_MAXIMUM = "there is no maximum at that λ"

_GRID = np.linspace(-END, END, 41)
_SAME_PIECE = 0.01  # Two peaks this near differ in the variances, and have no valley between them.
_MAX_STEPS = 100
# In standard errors: a Newton step so short leaves an error of about its square ...
_LAST_STEP = 3e-4
_LAST_BRACKET = 1e-7  # ... but halving has to go all the way.

# A score also vanishes where the likelihood is lowest. A piece of the confidence set is dropped
# if the likelihood-ratio test rejects all of it at the 0.1% level.
_IMPLAUSIBLE = float(special.chdtri(1, 0.001))
# Away from the estimate, c′Υc can fall through zero. Below this share of its value under normal
# errors, it is not believed without the groups' own scores.
_DOUBTFUL = 0.5


def lr_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The plain ratio, which assumes normal errors."""
    title = f"Likelihood-ratio test of λ = {null:g}"
    if fit.is_outside_bounds.any():
        title += ", within the model's bounds"
    return ChiSquare(fit.ratio(null), 1, title, _NO_MAXIMUM)


def robust_lr_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The restricted likelihood's ratio over κ, whichever likelihood gave the estimate."""
    fit = fit.restricted
    title = f"Robust likelihood-ratio test of λ = {null:g}"
    return ChiSquare(fit.ratio(null) / fit.inflation, 1, title, _NO_MAXIMUM)


def lr_interval(fit: LikelihoodFit, level: float) -> Intervals:
    """The λ₀ in (−1, 1) that the robust ratio does not reject, for a batch of one."""
    fit = fit.restricted
    if np.isnan(fit.peak[0]):
        raise EstimationError("The restricted likelihood has no maximum, so it gives no interval.")
    return _level_set(fit, special.chdtri(1, 1 - level) * fit.inflation[0])


def _level_set(fit: LikelihoodFit, critical: float) -> Intervals:
    """The λ in (−1, 1) whose likelihood ratio is at most `critical`, for a batch of one.

    Each piece holds a peak, and the search has found those. So unless a second one is high enough
    and stands apart, there is one piece, and its ends are sought outwards from the peak.
    """
    peak = float(np.clip(fit.peak[0], -END, END))

    def accepts(lam: float) -> bool:
        return lam == peak or bool(fit.ratio(lam)[0] <= critical)

    points = [peak]
    rival = float(np.clip(fit.top.rival_lambda[0], -END, END))
    is_high = 2 * (fit.top.peak_loglik[0] - fit.top.rival_loglik[0]) <= critical
    if is_high and abs(rival - peak) > _SAME_PIECE:
        points.append(rival)
    else:
        low = _end(fit, critical, peak, -END)
        high = _end(fit, critical, peak, END)
        if accepts(0.0) == (low <= 0 <= high):  # Tables test 0, and the set must agree with them.
            return [(low, high)]

    points = sorted({*points, *_GRID.tolist(), 0.0})
    ends = [-1.0] if accepts(points[0]) else []
    for left, right in pairwise(points):
        if accepts(left) and not accepts(right):
            ends.append(_end(fit, critical, left, right))
        elif accepts(right) and not accepts(left):
            ends.append(_end(fit, critical, right, left))
    if accepts(points[-1]):
        ends.append(1.0)
    return list(zip(ends[::2], ends[1::2], strict=True))


def _end(fit: LikelihoodFit, critical: float, inside: float, limit: float) -> float:
    """Where the set ends, between a point `inside` it and a `limit`. It is ±1 if it holds ±END.

    This is Newton's method on the ratio's root, which is nearly linear in λ on each side of a peak.
    """
    direction = math.copysign(1, limit - inside) if limit != inside else math.copysign(1, limit)
    error = float(np.fmin(np.sqrt(fit.curvature.gamma_inverse[0, LAMBDA, LAMBDA]), 1))
    outside = None
    lam = inside + direction * math.sqrt(critical) * error
    for _ in range(_MAX_STEPS):
        if outside is None and not direction * inside < direction * lam < direction * limit:
            lam = limit
        elif outside is not None and not min(inside, outside) < lam < max(inside, outside):
            lam = (inside + outside) / 2
            if abs(outside - inside) < _LAST_BRACKET * error:
                break

        root = np.sqrt(np.maximum(fit.ratio(lam)[0], 0))
        excess = root - math.sqrt(critical)
        if not excess <= 0:  # A λ at which there is no maximum is rejected.
            outside = lam
        elif lam == limit:
            return direction
        else:
            inside = lam
        step = float(excess * root / fit.at(lam).score[0, LAMBDA])
        lam += step
        if abs(step) < _LAST_STEP * min(error, 1 - abs(lam)) and abs(excess) < _LAST_STEP:
            break
    return lam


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

    plausible = _level_set(fit, _IMPLAUSIBLE)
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
