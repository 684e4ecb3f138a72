"""The search over λ for the likelihood's global maximum.

In weak designs the profile likelihood has several peaks, so it is scanned from end to end and
every peak is climbed. The search runs in t = ln(a / b), with a taken at the smallest group size
(and b = 1 for the CMLE). That maps λ's domain onto the whole line, and the profile's features have
about the same width everywhere on it.
"""

import math
from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.likelihood import Problem, replication, stacked
from peersim.model.numerics.compiled import Floats, Ints, batched, borrowing, jittable
from peersim.model.numerics.linalg import assign
from peersim.model.numerics.profile import (
    NO_GROUP_EFFECT,
    mode,
    model_floor,
    start_values,
    starts,
)
from peersim.model.numerics.variances import SLACK, Point, climb_variances, finish, move_lambda

INTERIOR, ON_BOUND, AT_LIMIT, UNFINISHED, FAILED = range(5)

_LIMIT = 9.0  # At t = −9, a is 1e-4 of b: as near the domain's edge as Gram matrices can resolve.
_UPPER_LIMIT = 14.0  # for the QMLE, where λ is within about 1e-6 of 1
_TAIL = 4.5
_FLAT = 1e-2
_SCAN_FROM = -3.0
_SCAN_STEP = 0.35
_FINEST_STEP = _SCAN_STEP / 8
_GENTLE = 0.5  # a change in ln L over one step
_RIVAL = 10.0  # A peak whose ln L is within this of the highest may matter for an interval.
_MAX_CLIMB_STEP = 0.5
_MAX_CLIMB_STEPS = 200
_CONVERGED = 1e-8  # the length of a step in t that is not worth taking
_SAME_HEIGHT = 1e-4  # Two climbs whose ln L differ by less have reached one mode.
_NOISE = 1e-13  # A variance below this share of its outcome's mean square is rounding error.


class _Axis(NamedTuple):
    """t = ln((1 + λ·top) / (1 + λ·bottom)), from `low` to `high`."""

    top: float
    bottom: float
    low: float
    high: float


@jittable
def _lambda(axis: _Axis, t: float) -> float:
    return math.expm1(t) / (axis.top - math.exp(t) * axis.bottom)


@jittable
@borrowing
def _at(
    problem: Problem, axis: _Axis, t: float, params: Floats, floor: float, slack: float
) -> Point:
    """Move `params` to the profile at t, and return it with derivatives in t."""
    move_lambda(problem, params, _lambda(axis, t), floor)
    upper = axis.top / (1 + params[0] * axis.top)
    lower = axis.bottom / (1 + params[0] * axis.bottom)
    point = climb_variances(problem, params, floor, slack / (upper - lower))
    rate = upper - lower  # of t in λ
    slope = point.slope / rate
    curvature = (point.curvature + slope * (upper * upper - lower * lower)) / (rate * rate)
    return Point(point.loglik, slope, curvature)


@jittable
def _climb(
    problem: Problem, axis: _Axis, t: float, params: Floats, floor: float
) -> tuple[float, float, int]:
    """Go uphill from t to the nearest peak, by Newton steps kept inside a shrinking bracket.

    Leaves the peak in `params`, and returns its t, its ln L and its status.
    """
    point = _at(problem, axis, t, params, floor, 0.0)
    if point.loglik == -np.inf:
        return t, -np.inf, FAILED
    left, right = -np.inf, np.inf
    cliff = np.nan  # a t at which the variances had no maximum
    trial = params.copy()
    for _ in range(_MAX_CLIMB_STEPS):
        rising = point.slope > 0
        if t == (axis.high if rising else axis.low):
            return t, point.loglik, AT_LIMIT if abs(t) >= _LIMIT else ON_BOUND
        in_tail = t < -_TAIL or (t > _TAIL and axis.bottom == 0)
        if in_tail and abs(point.slope) + abs(point.curvature) < _FLAT:
            # The profile has all but reached its asymptote, and rounding would soon fake a peak.
            end = axis.low if t < 0 else axis.high
            assign(trial, params)
            if _at(problem, axis, end, trial, floor, SLACK).loglik > -np.inf:
                assign(params, trial)
            return end, point.loglik, AT_LIMIT
        left, right = (t, right) if rising else (left, t)
        distance = _MAX_CLIMB_STEP
        if point.curvature < 0:
            distance = min(distance, abs(point.slope / point.curvature))
        if distance < _CONVERGED:
            return t, point.loglik, INTERIOR
        if right - left < _CONVERGED:
            return t, point.loglik, AT_LIMIT if cliff in (left, right) else INTERIOR
        target = t + distance if rising else t - distance
        if not left < target < right:
            target = (left + right) / 2
        target = min(max(target, axis.low), axis.high)
        assign(trial, params)
        reached = _at(problem, axis, target, trial, floor, 0.0)
        if reached.loglik == -np.inf:
            cliff = target
        # After a short step, rounding can outweigh the change in ln L, and only slopes count.
        if target == cliff or (reached.loglik < point.loglik and abs(target - t) > _FINEST_STEP):
            left, right = (left, target) if rising else (target, right)
        else:
            t, point = target, reached
            assign(params, trial)
    return t, point.loglik, UNFINISHED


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


@jittable
def _scan(problem: Problem, axis: _Axis, floor: float) -> list[tuple[float, Floats]]:
    """Walk along the profile, and return a start (t, δ) near each of its peaks."""
    t, start = max(axis.low, _SCAN_FROM), starts(problem).start
    params = start_values(problem, _lambda(axis, t), start)
    point = _at(problem, axis, t, params, floor, SLACK)
    peaks = [(t, params.copy())]
    if not point.slope <= 0:
        peaks.pop()
    highest, steepest = -np.inf, 0.0
    while t < axis.high:
        # Once σ²α is zero and the profile falls, it is concave in λ and falls for good.
        falls = (params[1] == 0 or not problem.group_effect) and point.slope < 0 and t > 0
        if falls if axis.bottom else t > -_SCAN_FROM:
            break
        if point.loglik == -np.inf:
            params = start_values(problem, _lambda(axis, t), start)
        width = _SCAN_STEP if t > -1.4 else 2 * _SCAN_STEP
        highest = max(highest, point.loglik)
        if point.slope < 0 < t:
            # Far down the last slope, a rival peak would lift the end of even a long step.
            steepest = max(steepest, -point.slope)
            width = max(width, (highest - _RIVAL - point.loglik) / (2 * steepest))
        while True:
            ahead, target = params.copy(), min(t + width, axis.high)
            reached = _at(problem, axis, target, ahead, floor, SLACK)
            # The profile bends sharply where σ²α reaches zero, often into a narrow second peak.
            at_bend = params[1] > 0 and ahead[1] == 0 and abs(point.slope) * width < _GENTLE
            if width <= _FINEST_STEP or not (at_bend or _may_hide_peak(point, reached, target - t)):
                break
            width /= 2
        if point.slope > 0 and reached.slope <= 0:
            share = point.slope / (point.slope - reached.slope)
            peaks.append((t + share * (target - t), (params if share < 0.5 else ahead).copy()))
        t, point, params = target, reached, ahead
    if point.slope > 0:
        peaks.append((t, params))
    return peaks


@jittable
def _maximise(problem: Problem, free: bool, best: Floats, report: Floats) -> int:
    """Put the estimate in `best`, and return its status.

    `report` takes ln L, then the λ and ln L of the two highest peaks within the bounds.
    """
    top, floor = 0.0, model_floor(problem)
    for block in range(len(problem.df)):
        if problem.df[block] > 0:
            top = max(top, problem.slope[block % problem.cells])
    if len(problem.df) > problem.cells:
        low = math.log(max((1 - top) / 2, math.exp(-_LIMIT - 1)))  # where λ = −1
        axis = _Axis(top, -1.0, max(low, -_LIMIT), _UPPER_LIMIT)
    else:
        axis = _Axis(top, 0.0, -_LIMIT, _LIMIT)

    # Lee's likelihood with one variance is concave in (1, λ, β) / σ, so it has one peak.
    probed = axis.bottom == 0 and len(problem.loading) == 1
    if probed:
        queue = [(0.0, start_values(problem, 0.0, NO_GROUP_EFFECT))]
    else:
        queue = _scan(problem, axis, floor)
    where, highest, status = 0.0, -np.inf, FAILED
    while queue:
        t, params = queue.pop()  # Numba's pop(0) corrupts a list that holds arrays.
        t, loglik, outcome = _climb(problem, axis, t, params, floor)
        elsewhere = abs(t - where) > 1e-4
        if loglik > highest + (0 if elsewhere else _SAME_HEIGHT):
            if status != FAILED and elsewhere:
                report[3], report[4] = best[0], highest
            where, highest, status = t, loglik, outcome
            assign(best, params)
        elif elsewhere and loglik > -np.inf and not loglik <= report[4]:
            report[3], report[4] = params[0], loglik
        if not (queue or probed or status in (FAILED, AT_LIMIT)):
            # The scan has followed one mode of the variances, from a large group effect. Any other
            # mode that exists at its highest peak is climbed too.
            probed = True
            for start in range(NO_GROUP_EFFECT, starts(problem).stop):
                params, loglik = mode(problem, best[0], start)
                if loglik > -np.inf and abs(loglik - highest) > _SAME_HEIGHT:
                    queue.append((where, params))
    if status == FAILED:
        return FAILED
    if status == ON_BOUND:
        best[0] = -1.0
    report[1], report[2] = best[0], highest

    if free and status != AT_LIMIT and (status == ON_BOUND or best[1] == 0):
        released = best.copy()
        axis = _Axis(top, -1.0, -_LIMIT, _UPPER_LIMIT)
        status = _climb(problem, axis, where, released, -np.inf)[2]
        if status == FAILED:  # σ²α ran straight to where some τ is zero.
            status = AT_LIMIT
        assign(best, released)
    report[0] = finish(problem, best)
    return status if report[0] > -np.inf else FAILED


@batched
def _maximise_each(stack: Problem, free: bool, params: Floats, report: Floats) -> Ints:
    status = np.empty(len(params), dtype=np.int64)
    for b in range(len(params)):
        status[b] = _maximise(replication(stack, b), free, params[b], report[b])
    return status


class Maximum(NamedTuple):
    """Each array has one row for each replication, with NaN where the search failed."""

    params: Floats  # (B, P)
    status: np.ndarray  # one of INTERIOR ... FAILED
    loglik: Floats
    peaks: Floats  # (B, 2, 2) λ and ln L of the highest peak within the bounds, and of any second


def maximise(blocks: Blocks, *, free: bool = False) -> Maximum:
    """Find the global maximum with λ in [−1, 1) and σ²α ≥ 0, or anywhere for within blocks.

    With `free`, then release those bounds and climb to the nearest maximum. (Without them the
    likelihood has no global one.)
    """
    size = len(blocks.df)
    params = np.empty((size, blocks.layout.size))
    report = np.full((size, 5), np.nan)
    status = _maximise_each(stacked(blocks), free, params, report)
    params[status == FAILED] = np.nan
    noise = _NOISE * blocks.multiplier(params) ** 2 * blocks.gram[..., 0, 0]
    exact_fit = (blocks.variance(params) * blocks.df < noise).any(axis=1) & (status != AT_LIMIT)
    status[exact_fit] = FAILED
    params[exact_fit] = report[status == FAILED] = np.nan
    return Maximum(params, status, report[:, 0], report[:, 1:].reshape(size, 2, 2))
