"""The statistics of an estimator's replications, each with its Monte Carlo standard error.

`STATISTICS` is their one registry. The summary, the tables and the plots all read it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from peersim.estimators.estimates import Flag
from peersim.inference.few_groups import critical_value
from peersim.inference.registry import ALL_TESTS
from peersim.model.numerics.compiled import Bools, Floats
from peersim.simulation.draws import Draws

LEVEL = 0.05  # of every test
CRITICAL = float(special.ndtri(1 - LEVEL / 2))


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


def median(values: Floats) -> MonteCarloEstimate:
    if not len(values):
        return UNDEFINED
    ordered = np.sort(values)
    return MonteCarloEstimate(
        _quantile(ordered, 0.5), _sparsity(ordered, 0.5) / (2 * math.sqrt(len(ordered)))
    )


def robust_sd(values: Floats) -> MonteCarloEstimate:
    """IQ/1.35. The quartiles have variances 3s²/16n and covariance s₁s₃/16n, for sparsities s."""
    if len(values) < 2:
        return UNDEFINED
    ordered = np.sort(values)
    lower = _sparsity(ordered, 0.25)
    upper = _sparsity(ordered, 0.75)
    variance = (3 * lower * lower + 3 * upper * upper - 2 * lower * upper) / (16 * len(ordered))
    spread = _quantile(ordered, 0.75) - _quantile(ordered, 0.25)
    return MonteCarloEstimate(spread / 1.35, math.sqrt(variance) / 1.35)


def mean(values: Floats) -> MonteCarloEstimate:
    if len(values) < 2:
        return MonteCarloEstimate(float(values[0]), math.nan) if len(values) else UNDEFINED
    return MonteCarloEstimate(
        float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))
    )


def _root(square: MonteCarloEstimate) -> MonteCarloEstimate:
    root = math.sqrt(square.value)
    return MonteCarloEstimate(root, square.mcse / (2 * root) if root else 0.0)


def sd(values: Floats) -> MonteCarloEstimate:
    """The standard deviation, whose error comes from the fourth moment and not from normality."""
    if len(values) < 2:
        return UNDEFINED
    return _root(mean((values - values.mean()) ** 2 * (len(values) / (len(values) - 1))))


class ParameterDraws:
    """One parameter in each of n replications, from which its statistics are computed."""

    def __init__(
        self,
        draws: Draws,
        name: str,
        truth: float = math.nan,
        tested: float = math.nan,
        level: float = 1 - LEVEL,
    ) -> None:
        column = draws.names.index(name)
        self.truth = truth  # NaN if the parameter has no true value
        self.tested = tested  # the null of its Wald test, or NaN if there is none
        self.estimates = draws.params[:, column]  # (n,) NaN for a failure
        self.std_errors = draws.std_errors[:, column]
        self.flags = draws.flags[:, column]
        self.at_edge = draws.at_edge[:, column]
        self.pvalues = draws.pvalues  # (n,) by test
        self.level = level  # of the Wald intervals
        self.df = np.full(len(self.flags), np.inf) if draws.df is None else draws.df[:, column]
        self.has_estimate = ~np.isnan(self.estimates)
        self.has_se = self.has_estimate & ~np.isnan(self.std_errors)
        self.has_wald_test = self.has_se & ~np.isnan(self.df)
        self.values = self.estimates[self.has_estimate]  # without the failures

    @cached_property
    def half_widths(self) -> Floats:
        """Half the length of each Wald interval. Shape (n,)."""
        return critical_value(self.level, self.df) * self.std_errors

    def wald_rejects(self, null: float) -> Bools:
        """Whether the Wald test rejects `null`, in each replication that has the test."""
        usable = self.has_wald_test
        return np.abs(self.estimates[usable] - null) > self.half_widths[usable]


class Scale(Enum):
    """What a statistic measures. This decides its place, its decimals and its axis."""

    LOCATION = auto()  # in the parameter's units, of either sign
    SPREAD = auto()  # in the parameter's units, and positive
    SHARE = auto()  # of the replications
    REJECTION = auto()  # the share in which a test rejects
    IRREGULAR = auto()  # the share with a kind of irregular fit, which tables give unless it is 0


@dataclass(frozen=True)
class Statistic:
    """How a statistic is computed and shown. The defaults show it everywhere."""

    name: str  # in the summary
    label: str  # in tables and plots
    compute: Callable[[ParameterDraws], MonteCarloEstimate]
    scale: Scale
    applies: Callable[[ParameterDraws], bool] = lambda draws: True
    definition: str = ""  # for the notes, unless the label speaks for itself
    template: str = "{}"  # of its cells, where the statistics are rows
    in_sweep_tables: bool = True
    has_own_plot: bool = True  # of λ's. A design's rejection rates share their plots.
    is_rare: bool = False  # It seldom applies, so the summary lists it after the others.
    from_wald_test: bool = False  # A parameter that is tested through another takes that one's.
    test: str = ""  # the test whose rejection rate it is
    of_lambda: bool = False  # whether that is a test of λ, and not of the specification
    leaves_out: tuple[str, ...] = ()  # the irregular fits that a rejection rate does not count

    @property
    def is_share(self) -> bool:
        return self.scale not in (Scale.LOCATION, Scale.SPREAD)


def has_truth(draws: ParameterDraws) -> bool:
    return not math.isnan(draws.truth)


def _irregular(
    name: str, label: str, which: Callable[[ParameterDraws], np.ndarray], meaning: str
) -> Statistic:
    return Statistic(
        name, label, lambda draws: share(which(draws)), Scale.IRREGULAR, definition=meaning
    )


# In the order of the summary. Those of the tests, which have a registry of their own, follow.
STATISTICS = [
    Statistic(
        "median",
        "Median",
        lambda draws: median(draws.values),
        Scale.LOCATION,
        has_own_plot=False,  # It is drawn as the median bias.
    ),
    Statistic(
        "robust_sd",
        "Robust s.d.",
        lambda draws: robust_sd(draws.values),
        Scale.SPREAD,
        definition="The robust s.d. of the estimates is their interquartile range over 1.35.",
        template="({})",
        has_own_plot=False,  # It is drawn as the spread.
    ),
    Statistic(
        "sd",
        "S.d.",
        lambda draws: sd(draws.values),
        Scale.SPREAD,
        template="[{}]",
        in_sweep_tables=False,
        has_own_plot=False,
    ),
    Statistic(
        "median_se",
        "Median s.e.",
        lambda draws: median(draws.std_errors[draws.has_se]),
        Scale.SPREAD,
        definition="Median s.e. is the median of the estimated standard errors.",
        in_sweep_tables=False,
        has_own_plot=False,
    ),
    Statistic(
        "rejection",
        "Wald test",
        lambda draws: share(draws.wald_rejects(draws.tested)),
        Scale.REJECTION,
        applies=lambda draws: not math.isnan(draws.tested),
        definition="The figure for a test is its rejection rate at the 5% level.",
        from_wald_test=True,
        test="wald",
        of_lambda=True,
        leaves_out=("failed", "no_se", "wald_undefined"),
    ),
    Statistic(
        "mean",
        "Mean",
        lambda draws: mean(draws.values),
        Scale.LOCATION,
        in_sweep_tables=False,
        has_own_plot=False,
    ),
    Statistic(
        "bias",
        "Bias",
        lambda draws: mean(draws.values - draws.truth),
        Scale.LOCATION,
        applies=has_truth,
        has_own_plot=False,
    ),
    Statistic(
        "rmse",
        "RMSE",
        lambda draws: _root(mean((draws.values - draws.truth) ** 2)),
        Scale.SPREAD,
        applies=has_truth,
        has_own_plot=False,
    ),
    Statistic(
        "coverage",
        "Coverage",
        lambda draws: share(~draws.wald_rejects(draws.truth)),
        Scale.SHARE,
        applies=has_truth,
        definition="Coverage is the share of 95% confidence intervals that hold the true value.",
        has_own_plot=False,
        from_wald_test=True,
    ),
    _irregular(
        "failed",
        "Failed",
        lambda draws: ~draws.has_estimate,
        "no estimate; left out of every other figure",
    ),
    _irregular(
        "at_edge",
        "At edge",
        lambda draws: draws.at_edge,
        "on a bound or at the limit of the likelihood's domain; kept",
    ),
    _irregular(
        "no_se",
        "No s.e.",
        lambda draws: draws.has_estimate & ~draws.has_se,
        "standard error undefined; left out of the figures that need it",
    ),
    Statistic(
        "wald_undefined",
        "No Wald test",
        lambda draws: share(draws.has_se & ~draws.has_wald_test),
        Scale.IRREGULAR,
        applies=lambda draws: bool((draws.has_se & ~draws.has_wald_test).any()),
        definition=(
            "the estimate rested on too few groups; left out of its rejection rate and its coverage"
        ),
        is_rare=True,
    ),
    _irregular(
        "se_fallback",
        "Fallback s.e.",
        lambda draws: draws.flags & Flag.SE_FALLBACK,
        "the fallback standard error was used",
    ),
    _irregular(
        "not_converged",
        "Not converged",
        lambda draws: draws.flags & Flag.NOT_CONVERGED,
        "the optimiser stopped short of its tolerance",
    ),
]

# Hansen's test comes with every GMM fit and cannot be asked for, so `ALL_TESTS` lacks it.
_TEST_DEFINITIONS = {
    "score_set": "Score set is how often that confidence set lacks the tested λ.",
    "hausman": "The Hausman test is of group effects unrelated to the covariates.",
    "equal_variances": "The equal-variances test is of one variance in all categories.",
    "hansen": "The Hansen test is of the overidentifying restrictions.",
}


def of_test(name: str) -> tuple[Statistic, Statistic]:
    """A test's rejection rate, and the share of the replications in which it has no value."""
    test = ALL_TESTS.get(name)
    words = test.label if test else f"{name} test"
    label = words[0].upper() + words[1:]
    undefined = _irregular(
        f"{name}_undefined",
        f"{label} undefined",
        lambda draws: np.isnan(draws.pvalues[name]) & draws.has_estimate,
        "the test had no value; left out of its rejection rate",
    )
    rejection = Statistic(
        f"{name}_rejection",
        label,
        lambda draws: share(draws.pvalues[name][~np.isnan(draws.pvalues[name])] < LEVEL),
        Scale.REJECTION,
        definition=_TEST_DEFINITIONS.get(name, ""),
        test=name,
        of_lambda=test is not None and test.of_lambda,
        leaves_out=("failed", undefined.name),
    )
    return rejection, undefined


def statistics(*scales: Scale) -> dict[str, Statistic]:
    """Every statistic with one of these scales, by name, in the order of tables.

    By default these are all but the shares of irregular fits.
    """
    tests = dict.fromkeys([*ALL_TESTS, *_TEST_DEFINITIONS])
    every = [*STATISTICS, *(one for test in tests for one in of_test(test))]
    every.sort(key=lambda one: one.scale is Scale.REJECTION)
    wanted = scales or set(Scale) - {Scale.IRREGULAR}
    return {one.name: one for one in every if one.scale in wanted}
