"""The statistics of an estimator's replications: what each is computed from, and how it is shown.

`statistics()` gives them all, from the registry `STATISTICS` and from those of the tests and the
intervals. The summary, the tables and the plots all read it. The arithmetic is in `monte_carlo.py`.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from peersim.estimators.declarations import TERM_TESTS
from peersim.estimators.estimates import Flag
from peersim.inference.few_groups import critical_value
from peersim.inference.registry import ALL_TESTS
from peersim.inference.sets import FUNCTIONS_OWN, INTERVALS
from peersim.model.numerics.compiled import Bools, Floats
from peersim.simulation.draws import Draws
from peersim.simulation.monte_carlo import (
    UNDEFINED,
    Linearised,
    MonteCarloEstimate,
    adjusted_power,
    known,
    linearised_quantile,
    linearised_rms,
    linearised_robust_sd,
    mean,
    median,
    quantile,
    ratio,
    robust_sd,
    root_mean,
    sd,
    share,
)

LEVEL = 0.05  # of every test, by default
MARKED_BIAS = 0.25  # in standard deviations


def size_of(level: float) -> float:
    """The size of the tests that go with intervals of this level: 0.05, to the bit, for 0.95."""
    return round(1 - level, 15)


def level_text(level: float) -> str:
    """An interval's level or a test's size, such as 95%."""
    return f"{100 * level:.10g}%"


class ParameterDraws:
    """One parameter in each of n replications, from which its statistics are computed."""

    def __init__(
        self,
        draws: Draws,
        name: str,
        truth: float = math.nan,
        tested: float = math.nan,
        level: float = 1 - LEVEL,
        tested_terms: Mapping[str, str] | None = None,
    ) -> None:
        column = draws.names.index(name)
        self.truth = truth  # NaN if the parameter has no true value
        self.tested = tested  # the null of its Wald test, or NaN if there is none
        self.level = level  # of the intervals
        self.size = size_of(level)  # of the tests
        self.replications = draws.replications  # (n,)
        self.estimates = draws.params[:, column]  # (n,) NaN for a failure
        self.std_errors = draws.std_errors[:, column]
        self.flags = draws.flags[:, column]
        self.at_edge = draws.at_edge[:, column]
        self.pvalues = draws.pvalues_of(name, tested_terms or {})  # (n,) by test
        self.intervals = {kind: own[name] for kind, own in draws.intervals.items() if name in own}
        self.df = np.full(len(self.flags), np.inf) if draws.df is None else draws.df[:, column]
        self.has_estimate = ~np.isnan(self.estimates)
        self.has_se = self.has_estimate & ~np.isnan(self.std_errors)
        self.has_wald_test = self.has_se & ~np.isnan(self.df)
        self.values = self.estimates[self.has_estimate]  # without the failures

        # The same parameter elsewhere, for the statistics that compare.
        self.baseline: ParameterDraws | None = None  # another estimator's, on the same samples
        self.under_null: ParameterDraws | None = None  # where its null is true

    @cached_property
    def half_widths(self) -> Floats:
        """Half the length of each Wald interval. Shape (n,)."""
        return critical_value(self.level, self.df) * self.std_errors

    def wald_rejects(self, null: float) -> Bools:
        """Whether the Wald test rejects `null`, in each replication that has the test."""
        usable = self.has_wald_test
        return np.abs(self.estimates[usable] - null) > self.half_widths[usable]

    @np.errstate(divide="ignore", invalid="ignore")
    def evidence(self, test: str) -> Floats:
        """A figure that grows as a test speaks against its null, or NaN. Shape (n,).

        Wald's is |t| over its critical value, which allows for each replication's degrees of
        freedom and cannot underflow, as a p-value can.
        """
        if test != "wald":
            return -np.log(self.pvalues[test])
        distances = np.abs(self.estimates - self.tested)
        multiples = np.where(distances == 0, 0, distances / self.half_widths)
        return np.where(self.has_wald_test, multiples, np.nan)


class Scale(Enum):
    """What a statistic measures. This decides its place, its decimals and its axis."""

    LOCATION = auto()  # in the parameter's units, of either sign
    SPREAD = auto()  # in the parameter's units, and positive
    RATIO = auto()  # of two spreads, which are equal at 1
    SHARE = auto()  # of the replications
    COVERAGE = auto()  # the share in which an interval holds the true value
    REJECTION = auto()  # the share in which a test rejects
    IRREGULAR = auto()  # the share with a kind of irregular fit, which tables give unless it is 0


@dataclass(frozen=True)
class Statistic:
    """How a statistic is computed and shown. The defaults show it everywhere.

    In a definition, `statistics()` fills in {level}, {size} and {baseline}.
    """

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
    test: str = ""  # the test that it is a figure of
    of_lambda: bool = False  # whether that is a test of λ, and not of terms or the specification
    interval: str = ""  # the stored interval that it is a figure of
    leaves_out: tuple[str, ...] = ()  # the irregular fits that it does not count
    on_request: bool = False  # It is in a summary only when asked for, as the next two must be.
    needs_baseline: bool = False
    needs_null_condition: bool = False

    @property
    def is_share(self) -> bool:
        return self.scale not in (Scale.LOCATION, Scale.SPREAD, Scale.RATIO)

    @property
    def of_specification(self) -> bool:
        """For a test's figure: whether the test is neither of λ nor of terms."""
        return not self.of_lambda and self.test not in TERM_TESTS


def has_truth(draws: ParameterDraws) -> bool:
    return not math.isnan(draws.truth)


def _irregular(
    name: str, label: str, which: Callable[[ParameterDraws], np.ndarray], meaning: str
) -> Statistic:
    return Statistic(
        name, label, lambda draws: share(which(draws)), Scale.IRREGULAR, definition=meaning
    )


def _quantile(percent: int) -> Statistic:
    return Statistic(
        f"q{percent:02}",
        f"{percent}% quantile",
        lambda draws: quantile(draws.values, percent / 100),
        Scale.LOCATION,
        on_request=True,
    )


def _over_baseline(
    draws: ParameterDraws, spread: Callable[[Floats, float], Linearised]
) -> MonteCarloEstimate:
    """A `spread`, given estimates and their truth, over the baseline's where both were fitted."""
    assert draws.baseline is not None
    both = draws.has_estimate & draws.baseline.has_estimate
    own, other = (spread(one.estimates[both], one.truth) for one in (draws, draws.baseline))
    return ratio(own, other)


def _adjusted_power(draws: ParameterDraws, test: str) -> MonteCarloEstimate:
    if draws.under_null is None:
        return UNDEFINED
    # The conditions may differ in their numbers of replications.
    numbers = np.union1d(draws.replications, draws.under_null.replications)
    paired = np.full((2, len(numbers)), np.nan)
    for row, one in zip(paired, (draws, draws.under_null), strict=True):
        row[np.searchsorted(numbers, one.replications)] = one.evidence(test)
    return adjusted_power(paired[0], paired[1], draws.size)


def _size_adjusted(rejection: Statistic) -> Statistic:
    """A test's power at the critical value that gives it the right size."""
    return replace(
        rejection,
        name=rejection.name.removesuffix("rejection") + "adjusted_rejection",
        label=f"{rejection.label}, size-adjusted",
        compute=lambda draws: _adjusted_power(draws, rejection.test),
        definition=(
            "A size-adjusted test takes its {size} critical value from the condition that differs"
            " only in that the null is true, and has no figure where that gives none."
        ),
        on_request=True,
        needs_null_condition=True,
    )


_WALD_REJECTION = Statistic(
    "rejection",
    "Wald test",
    lambda draws: share(draws.wald_rejects(draws.tested)),
    Scale.REJECTION,
    applies=lambda draws: not math.isnan(draws.tested),
    definition="The figure for a test is its rejection rate at the {size} level.",
    from_wald_test=True,
    test="wald",
    of_lambda=True,
    leaves_out=("failed", "no_se", "wald_undefined"),
)

# In the order of the summary. Those of the tests and the intervals follow.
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
        leaves_out=("failed", "no_se"),
    ),
    _WALD_REJECTION,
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
        lambda draws: root_mean((draws.values - draws.truth) ** 2),
        Scale.SPREAD,
        applies=has_truth,
        has_own_plot=False,
    ),
    Statistic(
        "coverage",
        "Wald coverage",
        lambda draws: share(~draws.wald_rejects(draws.truth)),
        Scale.COVERAGE,
        applies=has_truth,
        definition="Wald coverage is the share of {level} Wald intervals that hold the true value.",
        has_own_plot=False,
        from_wald_test=True,
        leaves_out=_WALD_REJECTION.leaves_out,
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
    *map(_quantile, (5, 25, 75, 95)),
    Statistic(
        "rmse_ratio",
        "RMSE ratio",
        lambda draws: _over_baseline(draws, lambda values, truth: linearised_rms(values - truth)),
        Scale.RATIO,
        applies=lambda draws: bool(
            draws.baseline and has_truth(draws.baseline) and has_truth(draws)
        ),
        definition="The RMSE ratio is to {baseline}, on the replications that both fitted.",
        on_request=True,
        needs_baseline=True,
    ),
    Statistic(
        "robust_sd_ratio",
        "Robust s.d. ratio",
        lambda draws: _over_baseline(draws, lambda values, _: linearised_robust_sd(values)),
        Scale.RATIO,
        applies=lambda draws: draws.baseline is not None,
        definition="The robust s.d. ratio is to {baseline}, on the replications that both fitted.",
        on_request=True,
        needs_baseline=True,
    ),
    Statistic(
        "se_ratio",
        "S.e. ratio",
        lambda draws: ratio(
            linearised_quantile(np.where(draws.has_se, draws.std_errors, np.nan), 0.5),
            linearised_robust_sd(draws.estimates),
        ),
        Scale.RATIO,
        definition="The s.e. ratio is the median standard error over the robust s.d.",
        leaves_out=("failed", "no_se"),
        on_request=True,
    ),
    _size_adjusted(_WALD_REJECTION),
]

# Hansen's test comes with every GMM fit and cannot be asked for, so `ALL_TESTS` lacks it.
_TEST_DEFINITIONS = {
    "score_set": "Score set is how often that confidence set lacks the tested λ.",
    "hausman": "The Hausman test is of group effects unrelated to the covariates.",
    "equal_variances": "The equal-variances test is of one variance in all categories.",
    "hansen": "The Hansen test is of the overidentifying restrictions.",
    "wald_test": "The joint Wald test is listed with the first parameter that it restricts.",
}


def _capitalised(words: str) -> str:
    return words[0].upper() + words[1:]


def of_test(name: str) -> list[Statistic]:
    """A test's rejection rate, the share in which it has no value, and its size-adjusted power.

    Only a test of λ has the last, since a design does not say whether another's null is true.
    """
    test = ALL_TESTS.get(name)
    label = _capitalised(test.label if test else TERM_TESTS.get(name, f"{name} test"))
    undefined = Statistic(
        f"{name}_undefined",
        f"{label} undefined",
        lambda draws: share(np.isnan(draws.pvalues[name]) & draws.has_estimate),
        Scale.IRREGULAR,
        applies=lambda draws: name in draws.pvalues,
        definition="the test had no value; left out of its rejection rate",
        test=name,
        of_lambda=test is not None and test.of_lambda,
    )
    rejection = replace(
        undefined,
        name=f"{name}_rejection",
        label=label,
        # A permutation test's p-value can be just the size, and then it rejects.
        compute=lambda draws: share(known(draws.pvalues[name]) <= draws.size),
        scale=Scale.REJECTION,
        definition=_TEST_DEFINITIONS.get(name, ""),
        leaves_out=("failed", undefined.name),
    )
    adjusted = [_size_adjusted(rejection)] if rejection.of_lambda else []
    return [rejection, undefined, *adjusted]


def of_interval(name: str) -> list[Statistic]:
    """A stored interval's coverage, its median length, and how often it is undefined or split."""
    words = INTERVALS[name]
    # The label "Wald coverage" is taken by `coverage`.
    label = _capitalised(words if name == "wald" else words.removesuffix(" interval"))
    whose = f"the {words}s" if name == FUNCTIONS_OWN else f"{{level}} {words}s"

    def where_defined(draws: ParameterDraws, figures: np.ndarray) -> np.ndarray:
        return figures[draws.intervals[name].is_defined]

    missing = Statistic(
        f"{name}_missing",  # A test of the same name has NAME_undefined.
        f"No {words}",
        lambda draws: share(~draws.intervals[name].is_defined & draws.has_estimate),
        Scale.IRREGULAR,
        applies=lambda draws: name in draws.intervals,
        definition="the interval had no value; left out of its coverage and its length",
        interval=name,
    )
    coverage = Statistic(
        f"{name}_coverage",
        f"{label} coverage",
        lambda draws: share(where_defined(draws, draws.intervals[name].holds(draws.truth))),
        Scale.COVERAGE,
        applies=lambda draws: name in draws.intervals and has_truth(draws),
        definition=f"{label} coverage is the share of {whose} that hold the true value.",
        interval=name,
        leaves_out=("failed", missing.name),
    )
    length = Statistic(
        f"{name}_length",
        f"{label} length",
        lambda draws: quantile(where_defined(draws, draws.intervals[name].length), 0.5),
        Scale.SPREAD,
        applies=missing.applies,
        definition=f"{label} length is the median distance from the lowest end to the highest.",
        interval=name,
        leaves_out=coverage.leaves_out,
    )
    in_pieces = Statistic(
        f"{name}_in_pieces",
        f"{label} in pieces",
        lambda draws: share(where_defined(draws, draws.intervals[name].piece_counts > 1)),
        Scale.SHARE,
        applies=missing.applies,
        definition="A set is in pieces if it has a gap.",
        interval=name,
        leaves_out=coverage.leaves_out,
        on_request=True,
    )
    return [coverage, length, missing, in_pieces]


def statistics(
    *scales: Scale, levels: Collection[float] = (1 - LEVEL,), baseline: str = "the baseline"
) -> dict[str, Statistic]:
    """Every statistic with one of these scales, by name, in the order of tables.

    By default these are all but the shares of irregular fits. Their definitions are worded for
    designs with these `levels`.
    """
    every = list(STATISTICS)
    for interval in INTERVALS:
        every += of_interval(interval)
    for test in dict.fromkeys([*ALL_TESTS, *_TEST_DEFINITIONS, *TERM_TESTS]):
        every += of_test(test)
    every.sort(key=lambda one: one.scale is Scale.REJECTION)
    rising = sorted(set(levels))
    words = {
        "level": " or ".join(map(level_text, rising)),
        "size": " or ".join(level_text(size_of(level)) for level in rising),
        "baseline": baseline,
    }
    wanted = scales or set(Scale) - {Scale.IRREGULAR}
    return {
        one.name: replace(one, definition=one.definition.format_map(words))
        for one in every
        if one.scale in wanted
    }
