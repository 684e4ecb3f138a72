"""The statistics of λ that are drawn, and how plots describe them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from peersim.output import numbers
from peersim.output.figures import signed
from peersim.parameters import PEER_EFFECT
from peersim.reporting import labels, notes
from peersim.reporting.results import Results, Series
from peersim.simulation.store.record import DesignRecord
from peersim.simulation.summary import LEVEL, Statistic

HUGE = 1e100  # Beyond this a number counts as infinite, since axes overflow in scaling it.

_SPECIFICATION = ("hausman_rejection", "equal_variances_rejection", "hansen_rejection")


@dataclass(frozen=True)
class Measure:
    """A statistic of λ's estimates."""

    statistic: str  # as in the summary
    kind: Literal["bias", "spread", "rejection", "power", "specification"]
    title: str
    axis: str
    note: str

    @property
    def is_rate(self) -> bool:
        return self.statistic in labels.TESTS

    @property
    def name(self) -> str:
        """A word or two for file names, such as `spread` or `wald_power`."""
        if not self.is_rate:
            return self.kind
        test = self.statistic.removesuffix("rejection") or "wald_"
        return test + ("power" if self.kind == "power" else "rejection")

    def at(self, results: Results, design: DesignRecord, estimator: str, groups: int) -> Statistic:
        """Return the figure, which is NaN where it is absent or infinite."""
        figures = results.figures(Series(design.name, estimator, PEER_EFFECT.name))
        figure = figures.get((groups, self.statistic))
        if figure is None or not abs(figure.value) < HUGE:
            return Statistic(math.nan, math.nan)
        origin = design.true_lambda if self.kind == "bias" else 0
        return Statistic(figure.value - origin, figure.mcse if figure.mcse < HUGE else math.nan)


BIAS = Measure(
    "median",
    "bias",
    "Median bias of the estimates of λ",
    "Median bias",
    "The median bias is the median of the estimates less the true value.",
)
SPREAD = Measure(
    "robust_sd",
    "spread",
    "Spread of the estimates of λ",
    labels.STATISTICS["robust_sd"],
    notes.definitions(["robust_sd"]),
)
NOMINAL = f"The thin solid line is the nominal level of {LEVEL:.0%}."
SPECIFICATION_TESTS = tuple(
    Measure(name, "specification", "Tests of the specification", "Rejection rate", NOMINAL)
    for name in _SPECIFICATION
)


def lambda_tests(designs: Sequence[DesignRecord]) -> list[Measure]:
    """Return the rejection rates of the tests of λ, which are powers if the null is false."""
    names = [name for name in labels.TESTS if name not in _SPECIFICATION]
    truths = [design.true_lambda for design in designs]
    if all(design.null_lambda is None for design in designs):
        title = f"Rejection of the true λ{_common(truths)}"
        return [Measure(name, "rejection", title, "Rejection rate", NOMINAL) for name in names]
    nulls = [design.tested_lambda for design in designs]
    return [Measure(name, "power", power_title(nulls, truths), "Power", NOMINAL) for name in names]


def power_title(nulls: Sequence[float], truths: Sequence[float]) -> str:
    """Name a power curve by the tested and the true λ, as far as each is the same throughout."""
    tested = f"λ{_common(nulls)}" if _common(nulls) else "the tested λ"
    return f"Power to reject {tested}" + (f" when λ{_common(truths)}" if _common(truths) else "")


def _common(values: Sequence[float]) -> str:
    return f" = {signed(values[0])}" if len(set(values)) == 1 else ""


def estimators_of(results: Results, designs: Sequence[DesignRecord]) -> list[str]:
    """Return the estimators of λ, in the run's order."""
    return list(dict.fromkeys(one.estimator for one in _series_of_lambda(results, designs)))


def _series_of_lambda(results: Results, designs: Sequence[DesignRecord]) -> list[Series]:
    series = (one for design in designs for one in results.series(design.name))
    return [one for one in series if one.parameter == PEER_EFFECT.name]


def varying_keys(designs: Sequence[DesignRecord]) -> list[str]:
    """Return the swept keys in which `designs` differ."""
    keys = dict.fromkeys(key for design in designs for key in design.swept)
    return [key for key in keys if len({design.swept.get(key) for design in designs}) > 1]


def basis(results: Results, designs: Sequence[DesignRecord]) -> str:
    """Say how many replications lie behind a plot, and which estimators failed in some."""
    names = {design.name for design in designs}
    counts = [done for (name, _), done in results.done.items() if done and name in names]
    sentences = [f"Based on {numbers.counted(counts, 'replication')}.", *notes.unfinished(results)]
    sentences += notes.other_models(results, _series_of_lambda(results, designs))
    failures = []
    for estimator in estimators_of(results, designs):
        series = [Series(name, estimator, PEER_EFFECT.name) for name in names]
        shares = [
            notes.irregular_share(results, series, n, "failed") for n in results.groups(series)
        ]
        if any(shares):
            amount = "all" if min(shares) == 1 else f"up to {numbers.percent(max(shares))}"
            failures.append(f"{amount} for {labels.estimator_label(estimator)}")
    if failures:
        sentences.append(f"Failed fits are left out: {', '.join(failures)}.")
    return " ".join(sentences)
