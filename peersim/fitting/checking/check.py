"""How a fit's estimator and intervals behave on data like the user's own."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from peersim.errors import EstimationError, PeersimWarning
from peersim.fitting.checking.fitted_process import FittedProcess
from peersim.fitting.estimating.estimation import Estimation
from peersim.fitting.shown import Shown, checked_format, figures, interval_label, level_text, show
from peersim.inference.registry import ALL_TESTS
from peersim.output import Panel, Table, Text, csv_text
from peersim.output.encoding import printing_safely
from peersim.output.numbers import percent, some_of
from peersim.parameters import PEER_EFFECT
from peersim.settings import Whole
from peersim.simulation.config.design import Design
from peersim.simulation.config.distributions import Distribution, distribution_from
from peersim.simulation.execution.chunks import sample_weight
from peersim.simulation.execution.runner import Resources, run_in_memory
from peersim.simulation.summary import Statistic, of_parameters

FEWEST_REPLICATIONS = 10
MOST_REPLICATIONS = 1_000_000
_WORTH_WORKERS = 50_000_000  # rows in all; fewer take less time than workers need to start
_MARKED_BIAS = 0.25  # in standard deviations
_TOLERATED_MISS = 0.3  # as a share of the promised misses: 93.5% to 96.5% passes for 95%


def _shape(given: Any) -> Distribution:
    distribution = distribution_from(given, 1)
    if distribution.variance != (1,):
        raise ValueError("takes its variance from the fit, so leave 'variance' out")
    return distribution


class CheckSettings(Resources):
    replications: Annotated[Whole, Field(ge=FEWEST_REPLICATIONS, le=MOST_REPLICATIONS)]
    seed: Annotated[Whole, Field(ge=0)]
    error: Annotated[Distribution, BeforeValidator(_shape)]

    announces = False


@dataclass(frozen=True, repr=False)
class CheckResult:
    """The result of `FitResult.check`.

    Attributes
    ----------
    replications : int
    level : float
        The confidence level of every interval.
    table : DataFrame
        A row for each parameter that has a true value, with the columns `true`, `bias`,
        `bias_mcse`, `median_bias`, `sd`, `coverage` (of the Wald interval), `coverage_mcse`,
        `failed` and `no_se`.
    coverages : dict
        Those of λ's other confidence sets, by the name of the test that each inverts.
    description : str
        What was simulated.

    Examples
    --------
    >>> check = result.check(100)
    >>> 0.85 < check.lr_coverage <= 1
    True
    """

    replications: int
    level: float
    table: pd.DataFrame
    coverages: dict[str, float] = field(default_factory=dict)
    description: str = ""

    @property
    def score_coverage(self) -> float | None:
        """How often the QMLE's score set held λ."""
        return self.coverages.get("score_set")

    @property
    def lr_coverage(self) -> float | None:
        """How often the QMLE's likelihood-ratio interval held λ."""
        return self.coverages.get("robust_lr")

    def summary(self, format: str = "text") -> Shown:
        """The table and the verdict.

        Parameters
        ----------
        format : {"text", "markdown", "csv", "html", "latex"}, default "text"

        Returns
        -------
        str
        """
        format = checked_format(format)
        if format == "csv":
            return Shown(csv_text(check_frame(self).reset_index()))
        return show([check_table(self)], format)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary("html")

    @property
    def verdict(self) -> list[str]:
        """What the figures mean for λ, or else for all the parameters, in plain words."""
        return list(map(printing_safely, self._verdict))

    @property
    def _verdict(self) -> list[str]:
        sentences = self._on_lambda() if PEER_EFFECT.name in self.table.index else self._on_all()
        caution = (
            f"{self.description} It shows how the method does if the model is right, not whether"
            " the model is right."
        )
        return [*sentences, caution]

    def _on_lambda(self) -> Iterator[str]:
        row = self.table.loc[PEER_EFFECT.name]
        if row.failed:
            yield _on_failures(row.failed)
        if row.no_se:
            yield f"λ had no Wald interval in {percent(row.no_se)} of the samples."
        size = "a marked" if _has_marked_bias(row) else "no marked"
        yield (
            f"The estimate of λ has {size} bias: it is off by {row.bias:+z.3f} on average (give or"
            f" take {2 * row.bias_mcse:.3f}), against a standard deviation of {row.sd:.3f}."
        )
        if not math.isnan(row.coverage):
            yield self._on_coverage("Wald interval", row.coverage)
        for test, coverage in self.coverages.items():
            yield self._on_coverage(str(ALL_TESTS[test].interval), coverage)

    def _on_all(self) -> Iterator[str]:
        table = self.table
        if table.failed.any():
            yield _on_failures(table.failed.max())
        if table.no_se.any():
            yield f"A Wald interval was lacking in up to {percent(table.no_se.max())} of them."
        biased = [name for name, row in table.iterrows() if _has_marked_bias(row)]
        yield f"The bias is marked for {some_of(biased)}." if biased else "No bias is marked."
        coverages = table.coverage.dropna()
        if len(coverages):
            name = coverages.idxmin()
            verdict = self._on_coverage("Wald interval", coverages[name], "value")
            yield f"Coverage is lowest for {name}. {verdict}"

    def _on_coverage(self, what: str, coverage: float, truth: str = "λ") -> str:
        margin = 2 * math.sqrt(self.level * (1 - self.level) / self.replications)
        allowed = max(margin, _TOLERATED_MISS * (1 - self.level))
        if coverage < self.level - allowed:
            judgement = "it is too narrow to trust here"
        elif coverage > self.level + allowed:
            judgement = "it is wider than it needs to be"
        else:
            judgement = "that is about as promised"
        return (
            f"The {level_text(self.level)} {what} held the true {truth} {_rate(coverage)} of the"
            f" time (give or take {100 * margin:.1f} points): {judgement}."
        )


def _on_failures(share: float) -> str:
    return f"The fit failed in {percent(share)} of the samples, which are left out."


def _has_marked_bias(row: pd.Series) -> bool:
    return abs(row.bias) > max(_MARKED_BIAS * row.sd, 2 * row.bias_mcse)


def check_frame(check: CheckResult) -> pd.DataFrame:
    """The check's figures, with a row for each of λ's other confidence sets after λ's."""
    table = check.table
    if check.coverages:
        labels = [
            interval_label(PEER_EFFECT.name, str(ALL_TESTS[test].interval))
            for test in check.coverages
        ]
        rows = pd.DataFrame({"coverage": list(check.coverages.values())}, labels)
        after = table.index.get_loc(PEER_EFFECT.name) + 1
        table = pd.concat([table[:after], rows, table[after:]])
    return table.rename_axis("parameter")


def check_table(check: CheckResult, label: Callable[[str], Text] = str) -> Table:
    rows = [
        [
            label(name),
            *figures(row[["true", "bias", "median_bias", "sd"]], row.sd),
            _rate(row.coverage),
        ]
        for name, row in check_frame(check).iterrows()
    ]
    return Table(
        f"Check on {check.replications:,} outcomes simulated from the fitted model",
        ["", "True", "Bias", "Median bias", "S.d.", "Coverage"],
        [Panel(None, rows)],
        notes=check._verdict,
    )


def _rate(share: float) -> str:
    return "" if math.isnan(share) else percent(share)


@np.errstate(all="ignore")
def run_check(fitted: Estimation, level: float, settings: CheckSettings) -> CheckResult:
    estimator = fitted.estimator
    process = FittedProcess.of(fitted, settings.error)
    truth = process.truth()
    if not truth:
        raise EstimationError(
            f"There is nothing to check: the model gives {some_of(fitted.estimates.names)} no true"
            " value."
        )
    for doubt in process.doubts():
        warnings.warn(doubt, PeersimWarning, stacklevel=4)
    inverted = tuple(test for test in estimator.capabilities.offers if ALL_TESTS[test].interval)
    design = Design.model_construct(
        replications=settings.replications,
        seed=settings.seed,
        estimators=(estimator.with_tests(inverted),),
        process=process,
        level=level,
    )
    if settings.replications * sample_weight(design, *design.groups) < _WORTH_WORKERS:
        settings = settings.model_copy(update={"jobs": settings.jobs or 1})
    draws = run_in_memory(design, settings)

    # A fit has succeeded if it gave λ or, where there is none, anything that has a true value.
    wanted = [PEER_EFFECT.name] if PEER_EFFECT.name in truth else list(truth)
    found = np.isfinite(draws.params[:, np.isin(draws.names, wanted)]).any(axis=1)
    if found.sum() < 2:
        reason = next(iter(draws.failures().values()), "it gave no λ")
        raise EstimationError(f"The fit failed on the simulated outcomes: {reason}.")
    statistics = of_parameters(draws, truth, {}, estimator.capabilities.tested_through, level)
    rows = {name: _row(statistics[name], truth[name]) for name in truth if name in statistics}
    # A likelihood's sets lie within the model's bounds. One whose test has no value holds nothing.
    is_in_reach = fitted.found.fit is None or abs(process.lambda_) <= 1
    coverages = {
        test: float(np.mean(draws.pvalues[test][found] >= 1 - level)) if is_in_reach else 0.0
        for test in inverted
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    description = process.describe()
    unknown = [name for name in fitted.estimates.names if name not in truth]
    if unknown:
        description = f"The model gives {some_of(unknown)} no true value. {description}"
    return CheckResult(settings.replications, level, table, coverages, description)


def _row(found: dict[str, Statistic], true: float) -> dict[str, float]:
    return {
        "true": true,
        "bias": found["bias"].value,
        "bias_mcse": found["bias"].mcse,
        "median_bias": found["median"].value - true,
        "sd": found["sd"].value,
        "coverage": found["coverage"].value,
        "coverage_mcse": found["coverage"].mcse,
        "failed": found["failed"].value,
        "no_se": sum(found[kind].value for kind in ("no_se", "wald_undefined") if kind in found),
    }
