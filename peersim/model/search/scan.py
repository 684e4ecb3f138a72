"""A walk along the whole profile, which in weak designs has several peaks.

λ is searched on the scale t = ln(a / b), with a taken at the smallest group size, and b = 1 for the
CMLE. That maps λ's domain onto the whole line, and the profile's features have about the same width
everywhere on it.
"""

import math
from typing import NamedTuple

import numpy as np

from peersim.model.blocks import FIRST_VARIANCE
from peersim.model.equations import BETWEEN_SLOPE
from peersim.model.likelihood.problem import BlockStatistics, Problem
from peersim.model.numerics.compiled import Floats, allocating, inlined, jittable, merged
from peersim.model.search.profile import SLACK, Point, climb_variances
from peersim.model.search.starts import Space, set_start

LIMIT = 9.0  # At t = −9, a is 1e-4 of b: as near the domain's edge as Gram matrices can resolve.
_UPPER_LIMIT = 14.0  # for the QMLE, where λ is within about 1e-6 of 1

_RANGE = 3.0  # Beyond t = ±3 the CMLE's profile has no features, nor the QMLE's below −3.
_WIDE_BELOW = -1.4  # Below this t, steps are twice as long.
_STEP = 0.35
FINEST_STEP = _STEP / 8
_GENTLE = 0.5  # a change in ln L over one step
_RIVAL = 10.0  # A peak whose ln L is within this of the highest may matter for an interval.


class Axis(NamedTuple):
    """t = ln((1 + λ·within) / (1 + λ·between)), from `low` to `high`."""

    within: float  # the largest slope w of a within block
    between: float  # the between blocks' slope, or 0 if there are none
    low: float
    high: float


@jittable
def axis_of(blocks: BlockStatistics, cells: int) -> Axis:
    """The QMLE's axis runs from λ = −1 to 1, and the CMLE's over all of its likelihood's domain."""
    within = 0.0
    for n in range(len(blocks.df)):
        if blocks.df[n] > 0:
            within = max(within, blocks.slope[n % cells])
    if len(blocks.df) == cells:
        return Axis(within, 0.0, -LIMIT, LIMIT)
    ratio_at_minus_one = (1 - within) / 2  # It is zero for pairs.
    low = math.log(ratio_at_minus_one) if ratio_at_minus_one > 0 else -LIMIT
    return Axis(within, BETWEEN_SLOPE, low, _UPPER_LIMIT)


@jittable
def lambda_at(axis: Axis, t: float) -> float:
    return math.expm1(t) / (axis.within - math.exp(t) * axis.between)


@merged
def follow(
    problem: Problem, space: Space, axis: Axis, t: float, params: Floats, slack: float
) -> Point:
    """Follow the mode in `params` to t, and return the profile there with its derivatives in t."""
    lam = lambda_at(axis, t)
    of_a = axis.within / np.float64(1 + lam * axis.within)  # the derivatives of ln a and ln b
    of_b = axis.between / np.float64(1 + lam * axis.between)
    rate = of_a - of_b  # of t, in λ
    point = climb_variances(problem, space, lam, params, slack / rate, space.no_mode)
    slope = point.slope / rate
    curvature = (point.curvature + slope * (of_a * of_a - of_b * of_b)) / (rate * rate)
    return Point(point.loglik, slope, curvature, point.first_miss)


class Place(NamedTuple):
    """A point on the profile of the mode that the scan follows."""

    t: float
    params: Floats
    point: Point


@merged
def scan(problem: Problem, space: Space, axis: Axis) -> list[Place]:
    """Follow one mode of the variances upwards in λ, and return the places that the walk passed."""
    t = max(axis.low, -_RANGE)
    params = np.zeros(len(problem.score))
    restart(problem, space, axis, t, params)
    trail = [Place(t, params, follow(problem, space, axis, t, params, SLACK))]
    ahead = trail[:0]  # places that are known but not yet passed, with the nearest last
    highest = -np.inf
    steepest = 0.0
    while trail[-1].t < axis.high and not _is_past_all_peaks(space, axis, trail[-1]):
        here = trail[-1]
        if ahead and not _needs_closer_look(space, here, ahead[-1]):
            trail.append(ahead.pop())
            continue

        highest = max(highest, here.point.loglik)
        width = _STEP if here.t > _WIDE_BELOW else 2 * _STEP
        if ahead:
            width = (ahead[-1].t - here.t) / 2
        elif here.t > 0 and here.point.slope < 0:
            # Far down the last slope, a rival peak would lift the end of even a long step.
            steepest = max(steepest, -here.point.slope)
            width = max(width, (highest - _RIVAL - here.point.loglik) / (2 * steepest))
        t = min(here.t + width, axis.high)
        params = here.params.copy()
        if here.point.loglik == -np.inf:
            restart(problem, space, axis, here.t, params)
        ahead.append(Place(t, params, follow(problem, space, axis, t, params, SLACK)))
    return trail


@jittable
@allocating
def near_peaks(trail: list[Place]) -> list[tuple[float, Floats]]:
    """A t near each peak that the `trail` passes, with a copy of δ at the nearest place."""
    peaks = []
    if trail[0].point.slope <= 0:
        peaks.append((trail[0].t, trail[0].params.copy()))
    for i in range(len(trail) - 1):
        left = trail[i]
        right = trail[i + 1]
        if left.point.slope > 0 and right.point.slope <= 0:
            share = left.point.slope / (left.point.slope - right.point.slope)
            nearer = left if share < 0.5 else right
            peaks.append((left.t + share * (right.t - left.t), nearer.params.copy()))
    if trail[-1].point.slope > 0:
        peaks.append((trail[-1].t, trail[-1].params.copy()))
    return peaks


@jittable
@inlined
def restart(problem: Problem, space: Space, axis: Axis, t: float, params: Floats) -> None:
    """Put the first start, at t, into `params`."""
    lam = lambda_at(axis, t)
    set_start(problem.blocks, space.cells, space.group_components, space.starts[0], lam, params)


@jittable
@inlined
def _is_past_all_peaks(space: Space, axis: Axis, place: Place) -> bool:
    """Once σ²α is zero and the QMLE's profile falls, it is concave in λ and falls for good."""
    if axis.between == 0:
        return place.t > _RANGE
    for j in range(space.group_components):
        if place.params[FIRST_VARIANCE + j] != 0:
            return False
    return place.t > 0 and place.point.slope < 0


@jittable
@inlined
def _needs_closer_look(space: Space, left: Place, right: Place) -> bool:
    """Whether a peak may hide between two places."""
    width = right.t - left.t
    if width < 1.01 * FINEST_STEP:
        return False
    # The profile bends sharply where a component reaches zero, often into a narrow peak.
    is_gentle = abs(left.point.slope) * width < _GENTLE
    for j in range(FIRST_VARIANCE, len(space.lower)):
        if is_gentle and left.params[j] > space.lower[j] == right.params[j]:
            return True
    return _may_hide_peak(left.point, right.point, width)


@jittable
def _may_hide_peak(left: Point, right: Point, width: float) -> bool:
    """Whether a slope with one sign at both ends of an interval may change sign inside it."""
    if not left.slope * right.slope > 0:
        return False
    if left.slope * (left.slope + width * left.curvature) < 0:
        return True
    if right.slope * (right.slope - width * right.curvature) < 0:
        return True
    # The slope at the middle of the cubic that fits both ends:
    middle = 1.5 * (right.loglik - left.loglik) / width - (left.slope + right.slope) / 4
    return middle * left.slope < 0
