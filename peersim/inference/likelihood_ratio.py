"""Likelihood-ratio tests of λ, and the set of values at which the ratio is below some level."""

import math
from itertools import pairwise

import numpy as np
from scipy import special

from peersim.errors import EstimationError
from peersim.inference.fit import END, ChiSquare, Intervals, LikelihoodFit
from peersim.model.blocks import LAMBDA

_NO_MAXIMUM = "there is no maximum at that λ"

_GRID = np.linspace(-END, END, 41)
_SAME_PIECE = 0.01  # Two peaks this near differ in the variances, and have no valley between them.
_MAX_STEPS = 100
# In standard errors: a Newton step so short leaves an error of about its square ...
_LAST_STEP = 3e-4
_LAST_BRACKET = 1e-7  # ... but halving has to go all the way.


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
    return level_set(fit, special.chdtri(1, 1 - level) * fit.inflation[0])


def level_set(fit: LikelihoodFit, critical: float) -> Intervals:
    """The λ in (−1, 1) whose likelihood ratio is at most `critical`, for a batch of one.

    Each piece holds a peak, and the search has found those. So unless a second one is high enough
    and stands apart, there is one piece, and its ends are sought outwards from the peak.
    """
    peak = float(np.clip(fit.peak[0], -END, END))

    def holds(lam: float) -> bool:
        return lam == peak or bool(fit.ratio(lam)[0] <= critical)

    points = [peak]
    rival = float(np.clip(fit.top.rival_lambda[0], -END, END))
    is_high = 2 * (fit.top.peak_loglik[0] - fit.top.rival_loglik[0]) <= critical
    if is_high and abs(rival - peak) > _SAME_PIECE:
        points.append(rival)
    else:
        low = _end(fit, critical, peak, -END)
        high = _end(fit, critical, peak, END)
        if holds(0.0) == (low <= 0 <= high):  # Tables test 0, and the set must agree with them.
            return [(low, high)]

    points = sorted({*points, *_GRID.tolist(), 0.0})
    ends = [-1.0] if holds(points[0]) else []
    for left, right in pairwise(points):
        if holds(left) and not holds(right):
            ends.append(_end(fit, critical, left, right))
        elif holds(right) and not holds(left):
            ends.append(_end(fit, critical, right, left))
    if holds(points[-1]):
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
