"""Figures of an array of replications, each with its Monte Carlo standard error.

Every error is in closed form. One of two dependent figures comes from their influences: to first
order, a figure's noise is the sum of an independent term for each replication.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from peersim.model.numerics.compiled import Bools, Floats

CRITICAL = float(special.ndtri(0.975))  # how many errors a 95% Monte Carlo band reaches
_NORMAL_IQR = 1.35


class MonteCarloEstimate(NamedTuple):
    """A statistic's value and its Monte Carlo standard error."""

    value: float
    mcse: float


UNDEFINED = MonteCarloEstimate(math.nan, math.nan)


def share(holds: np.ndarray) -> MonteCarloEstimate:
    if not len(holds):
        return UNDEFINED
    rate = np.count_nonzero(holds) / len(holds)
    return MonteCarloEstimate(rate, math.sqrt(rate * (1 - rate) / len(holds)))


def largest_share_error(replications: int) -> float:
    """A bound on any share's Monte Carlo error. A share of 0 or 1 says nothing of its own."""
    return 0.5 / math.sqrt(replications)


def mean(values: Floats) -> MonteCarloEstimate:
    if len(values) < 2:
        return MonteCarloEstimate(float(values[0]), math.nan) if len(values) else UNDEFINED
    return MonteCarloEstimate(
        float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))
    )


def root_mean(squares: Floats) -> MonteCarloEstimate:
    square = mean(squares)
    root = math.sqrt(square.value)
    return MonteCarloEstimate(root, square.mcse / (2 * root) if root else 0.0)


def sd(values: Floats) -> MonteCarloEstimate:
    """The standard deviation, whose error comes from the fourth moment and not from normality."""
    if len(values) < 2:
        return UNDEFINED
    return root_mean((values - values.mean()) ** 2 * (len(values) / (len(values) - 1)))


def _quantile(ordered: Floats, p: float) -> float:
    """NumPy's default quantile, of sorted values of which some may be infinite."""
    position = p * (len(ordered) - 1)
    low = float(ordered[math.floor(position)])
    high = float(ordered[math.ceil(position)])
    return low if low == high else low + (position % 1) * (high - low)


def _window(p: float, width: float) -> tuple[float, float]:
    return max(p - width, 0), min(p + width, 1)


def _hall_sheather(p: float, count: int) -> float:
    """How far on each side of p to look, to estimate the density at the p-quantile."""
    z = float(special.ndtri(p))
    density = math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    return float((1.5 * CRITICAL**2 * density**2 / (2 * z**2 + 1) / count) ** (1 / 3))


def _sparsity(ordered: Floats, p: float, width: float | None = None) -> float:
    """One over the density at the p-quantile, from the quantiles a `width` to either side."""
    if len(ordered) < 2:
        return math.nan
    low, high = _window(p, width or _hall_sheather(p, len(ordered)))
    return (_quantile(ordered, high) - _quantile(ordered, low)) / (high - low)


def median(values: Floats) -> MonteCarloEstimate:
    if not len(values):
        return UNDEFINED
    ordered = np.sort(values)
    return MonteCarloEstimate(
        _quantile(ordered, 0.5), _sparsity(ordered, 0.5) / (2 * math.sqrt(len(ordered)))
    )


def quantile(values: Floats, p: float) -> MonteCarloEstimate:
    """The p-quantile, whose error comes from the order statistics that bound it with 95% chance.

    That window is narrower than `median`'s, so it suits a heavy tail and values that may be
    infinite. The error is infinite if only the upper bound is, and undefined if both are.
    """
    if not len(values):
        return UNDEFINED
    ordered = np.sort(values)
    rank_error = math.sqrt(p * (1 - p) / len(ordered))
    sparsity = _sparsity(ordered, p, CRITICAL * rank_error)
    return MonteCarloEstimate(_quantile(ordered, p), sparsity * rank_error)


def robust_sd(values: Floats) -> MonteCarloEstimate:
    """IQ/1.35. The quartiles have variances 3s²/16n and covariance s₁s₃/16n, for sparsities s."""
    if len(values) < 2:
        return UNDEFINED
    ordered = np.sort(values)
    lower = _sparsity(ordered, 0.25)
    upper = _sparsity(ordered, 0.75)
    variance = (3 * lower * lower + 3 * upper * upper - 2 * lower * upper) / (16 * len(ordered))
    spread = _quantile(ordered, 0.75) - _quantile(ordered, 0.25)
    return MonteCarloEstimate(spread / _NORMAL_IQR, math.sqrt(variance) / _NORMAL_IQR)


class Linearised(NamedTuple):
    """A figure of n values, of which it leaves out those that are NaN."""

    value: float
    influences: Floats  # (n,) each one's term in the figure's noise, and 0 if it is left out


def _influences(terms: Floats | Bools, values: Floats) -> Floats:
    """Each term's influence on the mean of those whose value is not NaN."""
    is_used = ~np.isnan(values)
    count = np.count_nonzero(is_used)
    if count < 2:
        return np.full(len(values), np.nan)
    return np.where(is_used, terms - terms[is_used].mean(), 0) / math.sqrt(count * (count - 1))


def known(values: Floats) -> Floats:
    """The values that are not NaN, in rising order."""
    return np.sort(values[~np.isnan(values)])


def linearised_rms(values: Floats) -> Linearised:
    root = root_mean(values[~np.isnan(values)] ** 2).value
    return Linearised(root, _influences(values**2 / (2 * root or 1), values))


def linearised_quantile(values: Floats, p: float) -> Linearised:
    ordered = known(values)
    value = _quantile(ordered, p) if len(ordered) else math.nan
    return Linearised(value, _sparsity(ordered, p) * _influences(values > value, values))


def linearised_robust_sd(values: Floats) -> Linearised:
    lower = linearised_quantile(values, 0.25)
    upper = linearised_quantile(values, 0.75)
    influences = (upper.influences - lower.influences) / _NORMAL_IQR
    return Linearised(robust_sd(known(values)).value, influences)


def ratio(top: Linearised, bottom: Linearised) -> MonteCarloEstimate:
    """One figure over another of the same replications, with the delta method's error."""
    if not 0 < bottom.value < math.inf:
        return UNDEFINED
    value = top.value / bottom.value
    influences = (top.influences - value * bottom.influences) / bottom.value
    return MonteCarloEstimate(value, math.sqrt(np.sum(influences**2)))


def adjusted_power(evidence: Floats, under_null: Floats, size: float) -> MonteCarloEstimate:
    """How often `evidence` exceeds the value that a share `size` of `under_null` exceeds.

    Both are (n,), and NaN where the test has no value. They are paired by replication, so that the
    error holds whether or not their conditions share random numbers. The power is undefined if the
    critical value is infinite, since nothing then says which replications lie beyond it.
    """
    own = known(evidence)
    null = known(under_null)
    if not len(own) or not len(null) or math.isinf(_critical_value(null, size)):
        return UNDEFINED

    def power_at(size: float) -> float:
        return float(_rejections(own, null, size).mean())

    # The critical value's noise is an error in the true size, which moves the power by this slope.
    low, high = _window(size, _hall_sheather(size, len(null)))
    slope = (power_at(high) - power_at(low)) / (high - low)
    influences = _influences(_rejections(evidence, null, size), evidence)
    influences -= slope * _influences(_rejections(under_null, null, size), under_null)
    return MonteCarloEstimate(power_at(size), math.sqrt(np.sum(influences**2)))


def _critical_value(null: Floats, size: float) -> float:
    """The least of the sorted values that at most a share `size` of them exceed."""
    return float(null[max(len(null) - 1 - math.floor(size * len(null)), 0)])


def _rejections(evidence: Floats, null: Floats, size: float) -> Floats:
    """The chance that each replication is rejected, by the test that has exactly this size.

    It is 1 above the critical value and 0 below. A tie has the chance that uses up the size.
    """
    critical = _critical_value(null, size)
    unused = size * len(null) - np.count_nonzero(null > critical)
    at_tie = unused / np.count_nonzero(null == critical)
    return np.where(evidence == critical, at_tie, evidence > critical)
