"""Statistics of an estimator's replications, each with its Monte Carlo standard error."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from peersim.estimators.estimates import Flag
from peersim.inference.few_groups import critical_value
from peersim.inference.registry import ALL_TESTS
from peersim.model.numerics.compiled import Floats
from peersim.simulation.processes.records import peer_effects
from peersim.simulation.store.draws import Draws

LEVEL = 0.05
CRITICAL = float(special.ndtri(1 - LEVEL / 2))


class Statistic(NamedTuple):
    """A statistic's value and its Monte Carlo standard error."""

    value: float
    mcse: float


_UNDEFINED = Statistic(math.nan, math.nan)


def share(holds: np.ndarray) -> Statistic:
    if not len(holds):
        return _UNDEFINED
    rate = np.count_nonzero(holds) / len(holds)
    return Statistic(rate, math.sqrt(rate * (1 - rate) / len(holds)))


def largest_share_error(replications: int) -> float:
    """A bound on any share's Monte Carlo error. A share of 0 or 1 says nothing of its own."""
    return 0.5 / math.sqrt(replications)


def _quantile(ordered: Floats, p: float) -> float:
    """NumPy's default quantile, of sorted values of which some may be infinite."""
    position = p * (len(ordered) - 1)
    low = float(ordered[math.floor(position)])
    high = float(ordered[math.ceil(position)])
    return low if low == high else low + (position % 1) * (high - low)


def _sparsity(ordered: Floats, p: float) -> float:
    """One over the density at the p-quantile, by a difference with Hall and Sheather's width."""
    if len(ordered) < 2:
        return math.nan
    z = float(special.ndtri(p))
    density = math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    width = (1.5 * CRITICAL**2 * density**2 / (2 * z**2 + 1) / len(ordered)) ** (1 / 3)
    low = max(p - width, 0)
    high = min(p + width, 1)
    return (_quantile(ordered, high) - _quantile(ordered, low)) / (high - low)


def median(ordered: Floats) -> Statistic:
    if not len(ordered):
        return _UNDEFINED
    return Statistic(
        _quantile(ordered, 0.5), _sparsity(ordered, 0.5) / (2 * math.sqrt(len(ordered)))
    )


def robust_sd(ordered: Floats) -> Statistic:
    """IQ/1.35. The quartiles have variances 3s²/16n and covariance s₁s₃/16n, for sparsities s."""
    if len(ordered) < 2:
        return _UNDEFINED
    lower = _sparsity(ordered, 0.25)
    upper = _sparsity(ordered, 0.75)
    variance = (3 * lower * lower + 3 * upper * upper - 2 * lower * upper) / (16 * len(ordered))
    spread = _quantile(ordered, 0.75) - _quantile(ordered, 0.25)
    return Statistic(spread / 1.35, math.sqrt(variance) / 1.35)


def mean(values: Floats) -> Statistic:
    if len(values) < 2:
        return Statistic(float(values[0]), math.nan) if len(values) else _UNDEFINED
    return Statistic(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))


def _root(square: Statistic) -> Statistic:
    root = math.sqrt(square.value)
    return Statistic(root, square.mcse / (2 * root) if root else 0.0)


def sd(values: Floats) -> Statistic:
    """The standard deviation, whose error comes from the fourth moment and not from normality."""
    if len(values) < 2:
        return _UNDEFINED
    return _root(mean((values - values.mean()) ** 2 * (len(values) / (len(values) - 1))))


@np.errstate(over="ignore", invalid="ignore")  # A user's estimates may be huge.
def of_parameter(
    draws: Draws, name: str, truth: float | None, tested: float | None, level: float = 1 - LEVEL
) -> dict[str, Statistic]:
    """One parameter's statistics. Its Wald test and interval are at the confidence `level`."""
    column = draws.names.index(name)
    estimates = draws.params[:, column]
    errors = draws.std_errors[:, column]
    flags = draws.flags[:, column]
    df = np.full(len(estimates), np.inf) if draws.df is None else draws.df[:, column]
    reach = critical_value(level, df) * errors
    found = ~np.isnan(estimates)
    has_error = found & ~np.isnan(errors)
    usable = has_error & ~np.isnan(df)
    values = estimates[found]
    ordered = np.sort(values)

    def rejects(null: float) -> np.ndarray:
        return np.abs(estimates[usable] - null) > reach[usable]

    figures = {
        "median": median(ordered),
        "robust_sd": robust_sd(ordered),
        "sd": sd(values),
        "median_se": median(np.sort(errors[has_error])),
    }
    if tested is not None:
        figures["rejection"] = share(rejects(tested))
    figures["mean"] = mean(values)
    if truth is not None:
        figures["bias"] = mean(values - truth)
        figures["rmse"] = _root(mean((values - truth) ** 2))
        figures["coverage"] = share(~rejects(truth))
    figures |= {
        "failed": share(~found),
        "at_edge": share(flags & (Flag.ON_BOUND | Flag.AT_LIMIT)),
        "no_se": share(found & ~has_error),
        "se_fallback": share(flags & Flag.SE_FALLBACK),
        "not_converged": share(flags & Flag.NOT_CONVERGED),
    }
    if (has_error & ~usable).any():
        figures["wald_undefined"] = share(has_error & ~usable)
    return figures


def of_parameters(
    draws: Draws,
    truth: Mapping[str, float],
    tested: Mapping[str, float],
    tested_through: Mapping[str, str],
    level: float = 1 - LEVEL,
) -> dict[str, dict[str, Statistic]]:
    """Every parameter's statistics. One that is `tested_through` another takes over its rates."""
    figures = {
        name: of_parameter(draws, name, truth.get(name), tested.get(name), level)
        for name in draws.names
    }
    for name, other in tested_through.items():
        shared = {"rejection", "coverage"} & figures.get(other, {}).keys()
        for statistic in shared:
            figures[name][statistic] = figures[other][statistic]
    return figures


def summarise(
    draws: Draws,
    truth: Mapping[str, float],
    tested_lambda: float | None,
    tested_through: Mapping[str, str] | None = None,
) -> Iterator[tuple[str, str, float, float]]:
    """Yield (parameter, statistic, value, Monte Carlo standard error).

    Without a `tested_lambda`, the tests of λ are left out.
    """
    draws = draws.named()
    tested = {**truth, **({} if tested_lambda is None else peer_effects(tested_lambda))}
    figures = of_parameters(draws, truth, tested, tested_through or {})
    has_estimate = ~np.isnan(draws.params[:, draws.names.index(draws.tested_name)])
    for test, pvalues in draws.pvalues.items():
        if tested_lambda is None and test in ALL_TESTS and ALL_TESTS[test].of_lambda:
            continue
        undefined = np.isnan(pvalues)
        figures[draws.tested_name][f"{test}_rejection"] = share(pvalues[~undefined] < LEVEL)
        figures[draws.tested_name][f"{test}_undefined"] = share(undefined & has_estimate)
    for name, own in figures.items():
        for statistic, figure in own.items():
            yield name, statistic, *figure
