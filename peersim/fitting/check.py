"""How a fit's estimator and intervals behave on data like the user's own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import special

from peersim.errors import EstimationError
from peersim.estimators.base import Flag
from peersim.fitting.fitted import Fitted
from peersim.fitting.refit import FittedModel
from peersim.fitting.shown import Shown, checked_format, figures, level_text, score_set_label, show
from peersim.inference.registry import TESTS
from peersim.output import Panel, Table, csv_text
from peersim.output.numbers import percent
from peersim.settings import Settings, Whole

FEWEST_REPLICATIONS, MOST_REPLICATIONS = 10, 1_000_000
_MARKED_BIAS = 0.25  # in standard deviations
_TOLERATED_MISS = 0.3  # as a share of the promised misses: 93.5% to 96.5% passes for 95%


class CheckSettings(Settings):
    replications: Annotated[Whole, Field(ge=FEWEST_REPLICATIONS, le=MOST_REPLICATIONS)]
    seed: Annotated[Whole, Field(ge=0)]


@dataclass(frozen=True, repr=False)
class CheckResult:
    """The result of `FitResult.check`.

    `table` has a row for each parameter, with the columns true, bias, bias_mcse, median_bias, sd,
    coverage, coverage_mcse, failed and no_se. `score_coverage` is for the QMLE's score set.
    """

    replications: int
    level: float
    table: pd.DataFrame
    score_coverage: float | None

    def summary(self, format: str = "text") -> Shown:
        """The table and the verdict, as text, markdown, csv, html or latex."""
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
        if self.score_coverage is not None:
            yield self._on_coverage("score set", self.score_coverage)
        yield (
            "The simulation keeps your groups and covariates, and draws normal errors. It shows how"
            " the method does if the model is right, not whether the model is right."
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
    """The check's figures, with a row for the score set after λ's."""
    table = check.table
    if check.score_coverage is not None:
        row = pd.DataFrame({"coverage": [check.score_coverage]}, [score_set_label("lambda")])
        table = pd.concat([table[:1], row, table[1:]])
    return table.rename_axis("parameter")


def check_table(check: CheckResult) -> Table:
    rows = [
        [name, *figures(row[["true", "bias", "median_bias", "sd"]], row.sd), _rate(row.coverage)]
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
def run_check(fitted: Fitted, level: float, settings: CheckSettings) -> CheckResult:
    estimates, estimator = fitted.standardised, fitted.estimator
    if estimates.flags[0, 0] & Flag.AT_LIMIT or np.isnan(estimates.params).any():
        raise EstimationError(
            "The fit has no interior estimate of λ, so there is no model to simulate."
        )
    model = FittedModel(fitted)
    params, errors, covered, reasons = [], [], [], []
    for batch in model.batches(settings.replications, settings.seed):
        refit = estimator.estimate(batch, None)
        failed = np.isnan(refit.params[:, 0])
        reasons += [refit.why_failed(b) for b in np.flatnonzero(failed).tolist()]
        converted = refit.in_users_units(fitted.prepared)
        params.append(converted.params)
        errors.append(converted.std_errors)
        if "score_set" in estimator.offers and refit.fit:
            accepted = TESTS["score_set"].run(refit.fit, model.lam, level).pvalue >= 1 - level
            covered.append((accepted & (abs(model.lam) <= 1))[~failed])

    truth = replace(estimates, params=model.truth).in_users_units(fitted.prepared)
    miss = pd.DataFrame(np.vstack(params) - truth.params, columns=truth.names)
    if miss["lambda"].count() < 2:
        raise EstimationError(f"The fit failed on the simulated outcomes: {reasons[0]}.")
    reach = special.ndtri((1 + level) / 2) * pd.DataFrame(np.vstack(errors), columns=truth.names)
    holds = (miss.abs() <= reach).astype(float).where(miss.notna() & reach.notna())
    columns = {
        "true": pd.Series(truth.params[0], truth.names),
        "bias": miss.mean(),
        "bias_mcse": miss.sem(),
        "median_bias": miss.median(),
        "sd": miss.std(),
        "coverage": holds.mean(),
        "coverage_mcse": holds.sem(ddof=0),
        "failed": miss.isna().mean(),
        "no_se": (miss.notna() & reach.isna()).mean(),
    }
    score_coverage = float(np.concatenate(covered).mean()) if covered else None
    return CheckResult(settings.replications, level, pd.DataFrame(columns), score_coverage)
