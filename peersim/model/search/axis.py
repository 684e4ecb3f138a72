"""The scale on which λ is searched.

It is t = ln(a / b), with a taken at the smallest group size, and b = 1 for the CMLE. That maps λ's
domain onto the whole line, and the profile's features have about the same width everywhere on it.
"""

import math
from typing import NamedTuple

import numpy as np

from peersim.model.equations import BETWEEN_SLOPE
from peersim.model.likelihood.problem import Problem, Statistics
from peersim.model.numerics.compiled import Floats, borrowing, jittable, merged
from peersim.model.search.modes import Point, climb_variances
from peersim.model.search.space import Space

LIMIT = 9.0  # At t = −9, a is 1e-4 of b: as near the domain's edge as Gram matrices can resolve.
_UPPER_LIMIT = 14.0  # for the QMLE, where λ is within about 1e-6 of 1


class Axis(NamedTuple):
    """t = ln((1 + λ·within) / (1 + λ·between)), from `low` to `high`."""

    within: float  # the largest slope w of a within block
    between: float  # the between blocks' slope, or 0 if there are none
    low: float
    high: float


@jittable
@borrowing
def axis_of(blocks: Statistics, cells: int) -> Axis:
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
