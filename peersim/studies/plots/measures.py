"""The statistics of λ that are drawn, and how plots describe them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from peersim.output.figures import signed
from peersim.parameters import PEER_EFFECT
from peersim.simulation.statistics import (
    LEVEL,
    UNDEFINED,
    MonteCarloEstimate,
    Scale,
    Statistic,
    statistics,
)
from peersim.simulation.store.record import DesignRecord
from peersim.simulation.summary import Results, Series

HUGE = 1e100  # Beyond this a number counts as infinite, since axes overflow in scaling it.

NOMINAL = f"The thin solid line is the nominal level of {LEVEL:.0%}."


@dataclass(frozen=True)
class Measure:
    """A statistic of λ's estimates, with the words that a plot of it needs."""

    statistic: Statistic
    name: str  # in file names
    title: str
    axis: str
    note: str
    less_truth: bool = False  # whether the true λ is subtracted from it
    is_power: bool = False  # whether it is the rejection rate of a false null

    @property
    def is_rate(self) -> bool:
        return self.statistic.scale is Scale.REJECTION

    @property
    def own_name(self) -> str:
        """Its name in a file that shows it alone, such as `spread` or `wald_power`."""
        if not self.is_rate:
            return self.name
        test = self.statistic.test or self.statistic.name
        return f"{test}_{'power' if self.is_power else 'rejection'}"

    def at(
        self, results: Results, design: DesignRecord, estimator: str, groups: int
    ) -> MonteCarloEstimate:
        """Return the figure, which is NaN where it is absent or infinite."""
        figures = results.figures(Series(design.name, estimator, PEER_EFFECT.name))
        figure = figures.get((groups, self.statistic.name))
        if figure is None or not abs(figure.value) < HUGE:
            return UNDEFINED
        origin = design.true_lambda if self.less_truth else 0
        return MonteCarloEstimate(
            figure.value - origin, figure.mcse if figure.mcse < HUGE else math.nan
        )


def median_bias() -> Measure:
    note = "The median bias is the median of the estimates less the true value."
    title = "Median bias of the estimates of λ"
    return Measure(statistics()["median"], "bias", title, "Median bias", note, less_truth=True)


def of_estimates() -> list[Measure]:
    """Return the spread, and each other statistic that has a plot of its own and is no test's."""

    def measure(statistic: Statistic, name: str, heading: str) -> Measure:
        title = f"{heading} of the estimates of λ"
        return Measure(statistic, name, title, statistic.label, statistic.definition)

    others = statistics(Scale.LOCATION, Scale.SPREAD, Scale.SHARE)
    return [
        measure(others["robust_sd"], "spread", "Spread"),
        *(measure(one, one.name, one.label) for one in others.values() if one.has_own_plot),
    ]


def lambda_tests(designs: Sequence[DesignRecord]) -> list[Measure]:
    """Return the rejection rates of the tests of λ, which are powers if the null is false."""
    tests = [one for one in statistics(Scale.REJECTION).values() if one.of_lambda]
    truths = [design.true_lambda for design in designs]
    if all(design.null_lambda is None for design in designs):
        title = f"Rejection of the true λ{_common(truths)}"
        return [Measure(one, "rejection", title, "Rejection rate", NOMINAL) for one in tests]
    title = power_title([design.tested_lambda for design in designs], truths)
    return [Measure(one, "power", title, "Power", NOMINAL, is_power=True) for one in tests]


def specification_tests() -> list[Measure]:
    tests = [one for one in statistics(Scale.REJECTION).values() if not one.of_lambda]
    title = "Tests of the specification"
    return [Measure(one, "specification", title, "Rejection rate", NOMINAL) for one in tests]


def power_title(nulls: Sequence[float], truths: Sequence[float]) -> str:
    """Name a power curve by the tested and the true λ, as far as each is the same throughout."""
    tested = f"λ{_common(nulls)}" if _common(nulls) else "the tested λ"
    return f"Power to reject {tested}" + (f" when λ{_common(truths)}" if _common(truths) else "")


def _common(values: Sequence[float]) -> str:
    return f" = {signed(values[0])}" if len(set(values)) == 1 else ""


def estimators_of(results: Results, designs: Sequence[DesignRecord]) -> list[str]:
    """Return the estimators of λ, in the run's order."""
    series = results.series(*(design.name for design in designs))
    return list(dict.fromkeys(one.estimator for one in series if one.parameter == PEER_EFFECT.name))
