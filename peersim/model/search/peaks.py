"""The climb along the profile to the nearest peak."""

from typing import NamedTuple

import numpy as np

from peersim.model.likelihood.problem import Problem
from peersim.model.numerics.compiled import Floats, borrowing, jittable
from peersim.model.numerics.linalg import assign
from peersim.model.search.axis import LIMIT, Axis, follow
from peersim.model.search.modes import SLACK
from peersim.model.search.scan import FINEST_STEP
from peersim.model.search.space import Space

# How a climb ended.
INTERIOR = 0
ON_BOUND = 1  # at λ = −1
AT_LIMIT = 2  # at the limit of the likelihood's domain, with the profile still rising
UNFINISHED = 3
FAILED = 4

_TAIL = 4.5  # Beyond this t, the profile may be all but level ...
_LEVEL = 1e-2  # ... with a slope and a curvature below this.
_LONGEST_STEP = 0.5
_MAX_STEPS = 200
_CONVERGED = 1e-8  # the length of a step in t that is not worth taking


class Peak(NamedTuple):
    t: float
    loglik: float
    status: int


@jittable
@borrowing
def climb_to_peak(
    problem: Problem, space: Space, axis: Axis, t: float, params: Floats, trial: Floats
) -> Peak:
    """Go uphill from t, by Newton steps kept inside a shrinking bracket.

    Starts from the variances in `params`, and leaves the peak there. `trial` is scratch.
    """
    point = follow(problem, space, axis, t, params, 0.0)
    if point.loglik == -np.inf:
        return Peak(t, -np.inf, FAILED)
    left = -np.inf
    right = np.inf
    cliff = np.nan  # a t at which the variances had no maximum
    for _ in range(_MAX_STEPS):
        is_rising = point.slope > 0
        if t == (axis.high if is_rising else axis.low):
            return Peak(t, point.loglik, AT_LIMIT if abs(t) >= LIMIT else ON_BOUND)
        in_tail = t < -_TAIL or (t > _TAIL and axis.between == 0)
        if in_tail and abs(point.slope) + abs(point.curvature) < _LEVEL:
            # The profile has all but reached its asymptote, and rounding would soon fake a peak.
            end = axis.low if t < 0 else axis.high
            assign(trial, params)
            if follow(problem, space, axis, end, trial, SLACK).loglik > -np.inf:
                assign(params, trial)
            return Peak(end, point.loglik, AT_LIMIT)

        if is_rising:
            left = t
        else:
            right = t
        distance = _LONGEST_STEP
        if point.curvature < 0:
            distance = min(distance, abs(point.slope / point.curvature))
        if distance < _CONVERGED:
            return Peak(t, point.loglik, INTERIOR)
        if right - left < _CONVERGED:
            return Peak(t, point.loglik, AT_LIMIT if cliff in (left, right) else INTERIOR)
        target = t + distance if is_rising else t - distance
        if not left < target < right:
            target = (left + right) / 2
        target = min(max(target, axis.low), axis.high)

        assign(trial, params)
        reached = follow(problem, space, axis, target, trial, 0.0)
        if reached.loglik == -np.inf:
            cliff = target
        # After a short step, rounding can outweigh the change in ln L, and only slopes count.
        is_lower = reached.loglik < point.loglik and abs(target - t) > FINEST_STEP
        if target != cliff and not is_lower:
            t = target
            point = reached
            assign(params, trial)
        elif is_rising:
            right = target
        else:
            left = target
    return Peak(t, point.loglik, UNFINISHED)
