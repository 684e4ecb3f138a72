"""The likelihood's global maximum: the highest of the peaks that a scan and the starts find.

In weak designs the profile has several peaks, so the scan walks along all of it.

λ is searched on the scale t = ln(a / b), with a taken at the smallest group size, and b = 1 for the
CMLE. That maps λ's domain onto the whole line, and the profile's features have about the same width
everywhere on it.
"""

import math
from typing import NamedTuple

import numpy as np

from peersim.model.blocks import FIRST_VARIANCE, LAMBDA, Blocks
from peersim.model.equations import BETWEEN_SLOPE
from peersim.model.likelihood.evaluation import evaluate
from peersim.model.likelihood.gaussian import Y
from peersim.model.likelihood.problem import BlockStatistics, Problem, Problems, replication
from peersim.model.numerics.compiled import (
    Bools,
    Floats,
    Ints,
    allocating,
    batched,
    inlined,
    jittable,
    merged,
)
from peersim.model.numerics.linalg import assign
from peersim.model.search.profile import SLACK, Point, climb_from_start, climb_variances
from peersim.model.search.starts import Space, prepare_search, set_start

# How a climb ended.
INTERIOR = 0
ON_BOUND = 1  # at λ = −1
AT_LIMIT = 2  # at the limit of the likelihood's domain, with the profile still rising
UNFINISHED = 3
FAILED = 4

_LIMIT = 9.0  # At t = −9, a is 1e-4 of b: as near the domain's edge as Gram matrices can resolve.
_UPPER_LIMIT = 14.0  # for the QMLE, where λ is within about 1e-6 of 1

# The scan
_RANGE = 3.0  # Beyond t = ±3 the CMLE's profile has no features, nor the QMLE's below −3.
_WIDE_BELOW = -1.4  # Below this t, steps are twice as long.
_STEP = 0.35
_FINEST_STEP = _STEP / 8
_GENTLE = 0.5  # a change in ln L over one step
_RIVAL = 10.0  # A peak whose ln L is within this of the highest may matter for an interval.

# The climb to a peak
_TAIL = 4.5  # Beyond this t, the profile may be all but level ...
_LEVEL = 1e-2  # ... with a slope and a curvature below this.
_LONGEST_STEP = 0.5
_MAX_STEPS = 200
_CONVERGED = 1e-8  # the length of a step in t that is not worth taking

# The choice among peaks
_SAME_PLACE = 1e-4  # in t
_SAME_HEIGHT = 1e-4  # Two climbs whose ln L differ by less have reached one mode.
_STRAIGHT = 0.5  # A start leads straight to a mode if its first step misses it by less.
_HOPELESS = 100.0  # Other modes are not sought where ln L is this far below the peak.
_NOISE = 1e-13  # A variance below this share of its outcome's mean square is rounding error.


class Maximum(NamedTuple):
    """Each array has one row for each replication, with NaN where the search failed."""

    params: Floats  # (B, P) the estimate
    loglik: Floats
    status: Ints  # how its climb ended, such as `INTERIOR`
    peak: Floats  # (B, P) the highest peak within the bounds, which is the estimate unless freed
    peak_loglik: Floats
    rival_lambda: Floats  # at the second highest peak, if there is one
    rival_loglik: Floats


class Peak(NamedTuple):
    """Where one climb along the profile ended."""

    t: float
    loglik: float
    status: int


class Axis(NamedTuple):
    """t = ln((1 + λ·within) / (1 + λ·between)), from `low` to `high`."""

    within: float  # the largest slope w of a within block
    between: float  # the between blocks' slope, or 0 if there are none
    low: float
    high: float


class Place(NamedTuple):
    """A point on the profile of the mode that the scan follows."""

    t: float
    params: Floats
    point: Point


def maximise(blocks: Blocks, *, free: bool = False) -> Maximum:
    """Find the global maximum with λ in [−1, 1) and σ²α ≥ 0, or anywhere for within blocks.

    With `free`, then release those bounds and climb to the nearest maximum. (Without them the
    likelihood has no global one.)
    """
    count = len(blocks.df)
    top = Maximum(
        params=np.full((count, blocks.layout.size), np.nan),
        loglik=np.full(count, np.nan),
        status=np.full(count, FAILED),
        peak=np.full((count, blocks.layout.size), np.nan),
        peak_loglik=np.full(count, np.nan),
        rival_lambda=np.full(count, np.nan),
        rival_loglik=np.full(count, np.nan),
    )
    batch, space = prepare_search(blocks)
    unbounded = space._replace(lower=np.full_like(space.lower, -np.inf))
    _maximise_each(count, batch, space, unbounded, free, top)
    variances = blocks.layout.variances
    for params in (top.params, top.peak):
        params[:, variances] = blocks.components.from_coordinates(params[:, variances])
    top.status[_fits_exactly(blocks, top.params) & (top.status != AT_LIMIT)] = FAILED
    for array in top:
        if array is not top.status:
            array[top.status == FAILED] = np.nan
    return top


def _fits_exactly(blocks: Blocks, params: Floats) -> Bools:
    """Whether some block's variance is mere rounding error. Shape (B,)."""
    noise = _NOISE * blocks.multiplier(params) ** 2 * blocks.gram[..., Y, Y]
    return np.any(blocks.variance(params) * blocks.df < noise, axis=1)


@batched
def _maximise_each(
    first: int, stop: int, batch: Problems, space: Space, unbounded: Space, free: bool, top: Maximum
) -> None:
    trial = np.zeros(len(batch.score))
    for b in range(first, stop):
        problem = replication(batch, b)
        axis = _axis_of(problem.blocks, space.cells)
        best = _highest_peak(problem, space, axis, trial, top, b)
        if best.status == FAILED:
            continue
        params = top.params[b]
        assign(params, top.peak[b])
        status = best.status
        is_held = status == ON_BOUND or params[FIRST_VARIANCE] == 0
        if free and is_held and status != AT_LIMIT:
            whole_axis = Axis(axis.within, axis.between, -_LIMIT, axis.high)
            status = _climb_to_peak(problem, unbounded, whole_axis, best.t, params, trial).status
            if status == FAILED:  # σ²α ran straight to where some τ is zero.
                status = AT_LIMIT
        top.loglik[b] = evaluate(problem, problem.extended, params)  # This brings β up to date.
        top.status[b] = status if top.loglik[b] > -np.inf else FAILED


@merged
def _highest_peak(
    problem: Problem, space: Space, axis: Axis, trial: Floats, top: Maximum, b: int
) -> Peak:
    """Climb every peak within the bounds, and record the two highest in row b of `top`."""
    # Lee's likelihood with one variance is concave in (1, λ, β) / σ, so it has one peak.
    has_one_peak = axis.between == 0 and len(problem.blocks.loading) == 1
    if has_one_peak:
        _restart(problem, space, axis, 0.0, trial)
        trail = [Place(0.0, trial, Point(0.0, 0.0, 0.0, 0.0))]
    else:
        trail = _scan(problem, space, axis)
    queue = _near_peaks(trail)

    best = Peak(0.0, -np.inf, FAILED)
    has_tried_starts = has_one_peak
    while queue:
        t, params = queue.pop()  # Numba's pop(0) corrupts a list that holds arrays.
        peak = _climb_to_peak(problem, space, axis, t, params, trial)
        is_elsewhere = abs(peak.t - best.t) > _SAME_PLACE
        if peak.loglik > best.loglik + (0 if is_elsewhere else _SAME_HEIGHT):
            if is_elsewhere and best.status != FAILED:
                top.rival_lambda[b] = top.peak[b, LAMBDA]
                top.rival_loglik[b] = best.loglik
            best = peak
            assign(top.peak[b], params)
        elif is_elsewhere and peak.status != FAILED and not peak.loglik <= top.rival_loglik[b]:
            top.rival_lambda[b] = params[LAMBDA]
            top.rival_loglik[b] = peak.loglik

        if not (queue or has_tried_starts or best.status in (FAILED, AT_LIMIT)):
            # The scan has followed the first start's mode. Climb any other that exists here too.
            has_tried_starts = True
            trail.append(Place(best.t, top.peak[b], Point(best.loglik, 0.0, 0.0, 0.0)))
            _add_other_modes(problem, space, b, trail, trial, queue)
    if best.status == ON_BOUND:
        top.peak[b, LAMBDA] = -1.0
    top.peak_loglik[b] = best.loglik
    return best


@merged
def _add_other_modes(
    problem: Problem,
    space: Space,
    b: int,
    trail: list[Place],
    trial: Floats,
    queue: list[tuple[float, Floats]],
) -> None:
    """Queue the other modes that the starts lead to, at the last place of the `trail`.

    Unless every start leads straight to the mode that is known there, try the other places too.
    """
    is_clear = True
    highest = trail[-1].point.loglik
    while trail:
        t, known, there = trail.pop()
        if there.loglik < highest - _HOPELESS:
            continue
        for start in range(1, len(space.starts)):
            if not space.is_tried[b, start]:
                continue
            point = climb_from_start(problem, space, start, known, trial)
            if point.loglik > -np.inf:
                queue.append((t, trial.copy()))
                is_clear = False
            # One category alone may say little of β, and then its start strays in any sample.
            if point.first_miss > _STRAIGHT and not space.favours_category[start]:
                is_clear = False
        if is_clear:
            break


@jittable
def _climb_to_peak(
    problem: Problem, space: Space, axis: Axis, t: float, params: Floats, trial: Floats
) -> Peak:
    """Go uphill from t, by Newton steps kept inside a shrinking bracket.

    Starts from the variances in `params`, and leaves the peak there. `trial` is scratch.
    """
    point = _follow(problem, space, axis, t, params, 0.0)
    if point.loglik == -np.inf:
        return Peak(t, -np.inf, FAILED)
    left = -np.inf
    right = np.inf
    cliff = np.nan  # a t at which the variances had no maximum
    for _ in range(_MAX_STEPS):
        is_rising = point.slope > 0
        if t == (axis.high if is_rising else axis.low):
            return Peak(t, point.loglik, AT_LIMIT if abs(t) >= _LIMIT else ON_BOUND)
        in_tail = t < -_TAIL or (t > _TAIL and axis.between == 0)
        if in_tail and abs(point.slope) + abs(point.curvature) < _LEVEL:
            # The profile has all but reached its asymptote, and rounding would soon fake a peak.
            end = axis.low if t < 0 else axis.high
            assign(trial, params)
            if _follow(problem, space, axis, end, trial, SLACK).loglik > -np.inf:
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
        reached = _follow(problem, space, axis, target, trial, 0.0)
        if reached.loglik == -np.inf:
            cliff = target
        # After a short step, rounding can outweigh the change in ln L, and only slopes count.
        is_lower = reached.loglik < point.loglik and abs(target - t) > _FINEST_STEP
        if target != cliff and not is_lower:
            t = target
            point = reached
            assign(params, trial)
        elif is_rising:
            right = target
        else:
            left = target
    return Peak(t, point.loglik, UNFINISHED)


@jittable
def _axis_of(blocks: BlockStatistics, cells: int) -> Axis:
    """The QMLE's axis runs from λ = −1 to 1, and the CMLE's over all of its likelihood's domain."""
    within = 0.0
    for n in range(len(blocks.df)):
        if blocks.df[n] > 0:
            within = max(within, blocks.slope[n % cells])
    if len(blocks.df) == cells:
        return Axis(within, 0.0, -_LIMIT, _LIMIT)
    ratio_at_minus_one = (1 - within) / 2  # It is zero for pairs.
    low = math.log(ratio_at_minus_one) if ratio_at_minus_one > 0 else -_LIMIT
    return Axis(within, BETWEEN_SLOPE, low, _UPPER_LIMIT)


@jittable
def _lambda_at(axis: Axis, t: float) -> float:
    return math.expm1(t) / (axis.within - math.exp(t) * axis.between)


@merged
def _follow(
    problem: Problem, space: Space, axis: Axis, t: float, params: Floats, slack: float
) -> Point:
    """Follow the mode in `params` to t, and return the profile there with its derivatives in t."""
    lam = _lambda_at(axis, t)
    of_a = axis.within / np.float64(1 + lam * axis.within)  # the derivatives of ln a and ln b
    of_b = axis.between / np.float64(1 + lam * axis.between)
    rate = of_a - of_b  # of t, in λ
    point = climb_variances(problem, space, lam, params, slack / rate, space.no_mode)
    slope = point.slope / rate
    curvature = (point.curvature + slope * (of_a * of_a - of_b * of_b)) / (rate * rate)
    return Point(point.loglik, slope, curvature, point.first_miss)


@merged
def _scan(problem: Problem, space: Space, axis: Axis) -> list[Place]:
    """Follow one mode of the variances upwards in λ, and return the places that the walk passed."""
    t = max(axis.low, -_RANGE)
    params = np.zeros(len(problem.score))
    _restart(problem, space, axis, t, params)
    trail = [Place(t, params, _follow(problem, space, axis, t, params, SLACK))]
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
            _restart(problem, space, axis, here.t, params)
        ahead.append(Place(t, params, _follow(problem, space, axis, t, params, SLACK)))
    return trail


@jittable
@allocating
def _near_peaks(trail: list[Place]) -> list[tuple[float, Floats]]:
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
def _restart(problem: Problem, space: Space, axis: Axis, t: float, params: Floats) -> None:
    """Put the first start, at t, into `params`."""
    lam = _lambda_at(axis, t)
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
    if width < 1.01 * _FINEST_STEP:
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
