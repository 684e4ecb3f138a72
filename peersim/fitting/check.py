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
from peersim.fitting.estimation import Estimation
from peersim.fitting.fitted_process import FittedProcess
from peersim.fitting.shown import Shown, checked_format, figures, interval_label, level_text, show
from peersim.inference.registry import TESTS
from peersim.output import Panel, Table, Text, csv_text
from peersim.output.numbers import percent
from peersim.settings import Whole
from peersim.simulation.config.design import Design
from peersim.simulation.config.distributions import Distribution, distribution_from
from peersim.simulation.execution.chunks import sample_weight
from peersim.simulation.execution.runner import Resources, run_in_memory
from peersim.simulation.store.draws import Draws
from peersim.simulation.summary import of_parameter

FEWEST_REPLICATIONS, MOST_REPLICATIONS = 10, 1_000_000
_WORTH_WORKERS = 50_000_000  # rows in all; fewer take less time than workers need to start
_MARKED_BIAS = 0.25  # in standard deviations
_TOLERATED_MISS = 0.3  # as a share of the promised misses: 93.5% to 96.5% passes for 95%


def _shape(given: Any) -> Distribution:
    if (distribution := distribution_from(given, 1)).variance != (1,):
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
        A row for each parameter, with the columns `true`, `bias`, `bias_mcse`, `median_bias`, `sd`,
        `coverage` (of the Wald interval), `coverage_mcse`, `failed` and `no_se`.
    coverages : dict
        Those of λ's other confidence sets, by the name of the test that each inverts.
    description : str
        What was simulated.

    Examples
    --------
    >>> import peersim
    >>> formula, data = "score ~ baseline + peer(baseline) + tutor | school", peersim.example_data()
    >>> check = peersim.fit(formula, data, group="team").check(100)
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
        if (format := checked_format(format)) == "csv":
            return Shown(csv_text(check_frame(self).reset_index()))
        return show([check_table(self)], format)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary("html")

    @property
    def verdict(self) -> list[str]:
        """What the figures mean for λ, in plain words."""
        return list(self._sentences())

    def _sentences(self) -> Iterator[str]:
        row = self.table.loc["lambda"]
        if row.failed:
            yield f"The fit failed in {percent(row.failed)} of the samples, which are left out."
        if row.no_se:
            yield f"λ had no standard error in {percent(row.no_se)} of the samples."
        is_marked = abs(row.bias) > max(_MARKED_BIAS * row.sd, 2 * row.bias_mcse)
        size = "a marked" if is_marked else "no marked"
        yield (
            f"The estimate of λ has {size} bias: it is off by {row.bias:+z.3f} on average (give or"
            f" take {2 * row.bias_mcse:.3f}), against a standard deviation of {row.sd:.3f}."
        )
        if not math.isnan(row.coverage):
            yield self._on_coverage("Wald interval", row.coverage)
        for test, coverage in self.coverages.items():
            yield self._on_coverage(str(TESTS[test].interval), coverage)
        yield (
            f"{self.description} It shows how the method does if the model is right, not whether"
            " the model is right."
        )

    def _on_coverage(self, what: str, coverage: float) -> str:
        margin = 2 * math.sqrt(self.level * (1 - self.level) / self.replications)
        allowed = max(margin, _TOLERATED_MISS * (1 - self.level))
        if coverage < self.level - allowed:
            judgement = "it is too narrow to trust here"
        elif coverage > self.level + allowed:
            judgement = "it is wider than it needs to be"
        else:
            judgement = "that is about as promised"
        return (
            f"The {level_text(self.level)} {what} held the true λ {_rate(coverage)} of the time"
            f" (give or take {100 * margin:.1f} points): {judgement}."
        )


def check_frame(check: CheckResult) -> pd.DataFrame:
    """The check's figures, with a row for each of λ's other confidence sets after λ's."""
    table = check.table
    if check.coverages:
        labels = [interval_label("lambda", str(TESTS[test].interval)) for test in check.coverages]
        rows = pd.DataFrame({"coverage": list(check.coverages.values())}, labels)
        table = pd.concat([table[:1], rows, table[1:]])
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
        notes=check.verdict,
    )


def _rate(share: float) -> str:
    return "" if math.isnan(share) else percent(share)


@np.errstate(all="ignore")
def run_check(fitted: Estimation, level: float, settings: CheckSettings) -> CheckResult:
    estimator, process = fitted.estimator, FittedProcess.of(fitted, settings.error)
    for doubt in process.doubts():
        warnings.warn(doubt, PeersimWarning, stacklevel=4)
    inverted = tuple(test for test in estimator.offers if TESTS[test].interval)
    design = Design.model_construct(
        replications=settings.replications,
        seed=settings.seed,
        estimators=(estimator.with_tests(inverted),),
        process=process,
        level=level,
    )
    if settings.replications * sample_weight(design, *design.groups) < _WORTH_WORKERS:
        settings = settings.model_copy(update={"jobs": settings.jobs or 1})
    draws = run_in_memory(design, settings).named()

    found = np.isfinite(draws.params[:, np.array(draws.names) == "lambda"]).any(axis=1)
    if found.sum() < 2:
        reason = next(iter(draws.failures().values()), "it gave no λ")
        raise EstimationError(f"The fit failed on the simulated outcomes: {reason}.")
    rows = {
        name: _row(draws, name, true, level)
        for name, true in process.truth().items()
        if name in draws.names
    }
    # The sets lie within the model's bounds, and one whose test has no value holds nothing.
    coverages = {
        test: float(np.mean(draws.pvalues[test][found] >= 1 - level)) * (abs(process.lambda_) <= 1)
        for test in inverted
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    return CheckResult(settings.replications, level, table, coverages, process.describe())


def _row(draws: Draws, name: str, true: float, level: float) -> dict[str, float]:
    found = of_parameter(draws, name, true, None, level)
    return {
        "true": true,
        "bias": found["bias"].value,
        "bias_mcse": found["bias"].mcse,
        "median_bias": found["median"].value - true,
        "sd": found["sd"].value,
        "coverage": found["coverage"].value,
        "coverage_mcse": found["coverage"].mcse,
        "failed": found["failed"].value,
        "no_se": found["no_se"].value,
    }
