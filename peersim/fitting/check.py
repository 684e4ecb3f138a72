"""How a fit's estimator and intervals behave on outcomes that are drawn from the fit itself."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from peersim.errors import EstimationError, PeersimWarning
from peersim.fitting.estimation import Estimation
from peersim.fitting.experiment import ALL_DIGITS, document_of
from peersim.inference.registry import ALL_TESTS
from peersim.inference.sets import FUNCTIONS_OWN, INTERVALS
from peersim.notes import Note
from peersim.output import Panel, Table, Text, csv_text
from peersim.output.encoding import printing_safely
from peersim.output.numbers import percent, some_of
from peersim.parameters import PEER_EFFECT
from peersim.printing import Audience, Page, Printout, Result, level_text, numbers_text
from peersim.settings import Whole, spelling
from peersim.simulation.config.design import standard_keys
from peersim.simulation.config.experiment import expand
from peersim.simulation.distributions import RESIDUALS, distribution_from
from peersim.simulation.execution.chunks import sample_weight
from peersim.simulation.execution.runner import Resources, run_in_memory
from peersim.simulation.statistics import MARKED_BIAS, MonteCarloEstimate
from peersim.simulation.store.summary import of_parameters
from peersim.wording import Name, Phrase, option

_WORTH_WORKERS = 50_000_000  # rows in all; fewer take less time than workers need to start
_TOLERATED_MISS = 0.3  # as a share of the promised misses: 93.5% to 96.5% passes for 95%


def _require_shape(error: Any) -> dict[str, Any]:
    """The keys of the errors' distribution, which may have no variance of its own."""
    given = standard_keys(error) if isinstance(error, Mapping) else {"distribution": error}
    keys = {"distribution": "normal"} | given
    is_resampled = spelling(str(keys["distribution"])) == RESIDUALS
    distribution = distribution_from(keys | {"distribution": "normal"} if is_resampled else keys, 1)
    if distribution.variance != (1,):
        raise ValueError("takes its variance from the fit, so leave 'variance' out")
    if distribution.moves_with_size:
        raise ValueError(
            "takes its variance from the fit, so leave 'size_ratio' out. To let the variance move"
            f" with size, fit with {option('error_variance', 'size')}"
        )
    return {key: keys[key] for key in keys if key not in ("variance", "size_ratio")}


class CheckSettings(Resources):
    replications: Annotated[Whole, Field(ge=10, le=1_000_000)]
    seed: Annotated[Whole, Field(ge=0)]
    error: Annotated[Any, BeforeValidator(_require_shape)]

    announces = False


@dataclass(frozen=True, repr=False)
class CheckResult(Result):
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
        Those of λ's other confidence sets, by the name of the test that each inverts. The one that
        a function returns is `interval`.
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
    coverages: dict[str, float]
    _simulation: Note

    _exports = ("csv",)

    @property
    def description(self) -> str:
        return str(self._simulation)

    @property
    def score_coverage(self) -> float | None:
        """How often the QMLE's score set held λ."""
        return self.coverages.get("score_set")

    @property
    def lr_coverage(self) -> float | None:
        """How often the QMLE's likelihood-ratio interval held λ."""
        return self.coverages.get("robust_lr")

    def summary(self, format: str = "text") -> Printout:
        """The table and the verdict.

        Parameters
        ----------
        format : {"text", "markdown", "csv", "html", "latex"}, default "text"

        Returns
        -------
        str
        """
        return self._printout(format)

    @property
    def verdict(self) -> list[str]:
        """What the figures mean for λ, or else for all the parameters, in plain words."""
        return [printing_safely(str(note)) for note in self._notes]

    def _page(self, audience: Audience) -> Page:
        return Page([check_table(self)], self._notes)

    def _export(self, format: str) -> Printout:
        return Printout(csv_text(check_frame(self).rename(index=str).reset_index()))

    @property
    def _notes(self) -> list[Note]:
        has_lambda = PEER_EFFECT.name in self.table.index
        findings = self._lambda_notes() if has_lambda else self._overall_notes()
        return [*findings, Note.of("check_legend", simulation=self._simulation)]

    def _lambda_notes(self) -> Iterator[Note]:
        row = self.table.loc[PEER_EFFECT.name]
        if row.failed:
            yield Note.of("check_failures", share=percent(row.failed))
        if row.no_se:
            yield Note.of("check_lambda_without_se", share=percent(row.no_se))
        figures = {"bias": row.bias, "margin": 2 * row.bias_mcse, "sd": row.sd}
        yield Note.of("check_lambda_bias", is_marked=_has_marked_bias(row), **figures)
        if not math.isnan(row.coverage):
            yield self._coverage_note("Wald interval", row.coverage)
        for test, coverage in self.coverages.items():
            yield self._coverage_note(_label(test), coverage)

    def _overall_notes(self) -> Iterator[Note]:
        table = self.table
        if table.failed.any():
            yield Note.of("check_failures", share=percent(table.failed.max()))
        if table.no_se.any():
            yield Note.of("check_without_se", share=percent(table.no_se.max()))
        biased = [name for name, row in table.iterrows() if _has_marked_bias(row)]
        yield Note.of("check_bias", names=biased)
        coverages = table.coverage.dropna()
        if len(coverages):
            yield self._coverage_note("Wald interval", coverages.min(), lowest=coverages.idxmin())

    def _coverage_note(self, interval: str, coverage: float, lowest: str = "") -> Note:
        """Judge a coverage: that of λ, or of the parameter whose coverage is `lowest`."""
        margin = 2 * math.sqrt(self.level * (1 - self.level) / self.replications)
        allowed = max(margin, _TOLERATED_MISS * (1 - self.level))
        return Note.of(
            "check_coverage",
            lowest=lowest,
            level=level_text(self.level),
            interval=interval,
            coverage=_rate(coverage),
            margin=100 * margin,
            is_narrow=coverage < self.level - allowed,
            is_wide=coverage > self.level + allowed,
        )


def _label(key: str) -> str:
    """What to call the confidence set that has this key in `coverages`."""
    return str(ALL_TESTS[key].interval) if key in ALL_TESTS else INTERVALS[key]


def _has_marked_bias(row: pd.Series) -> bool:
    return abs(row.bias) > max(MARKED_BIAS * row.sd, 2 * row.bias_mcse)


def check_frame(check: CheckResult) -> pd.DataFrame:
    """The figures, by the `Phrase` that labels their row. λ's other confidence sets follow λ."""
    rows = {}
    for name, row in check.table.to_dict("index").items():
        parameter = Name(name, is_parameter=True)
        rows[Phrase((parameter,))] = row
        if name == PEER_EFFECT.name:
            for test, coverage in check.coverages.items():
                rows[Phrase((parameter, f", {_label(test)}"))] = {"coverage": coverage}
    return pd.DataFrame(rows.values(), pd.Index(rows, name="parameter"))


def check_table(check: CheckResult, write: Callable[[Phrase], Text] = str) -> Table:
    """Lay out a check. `write` names the parameters as the fit's own table does."""
    rows = []
    for label, row in check_frame(check).iterrows():
        figures = numbers_text(row[["true", "bias", "median_bias", "sd"]], row.sd)
        rows.append([write(label), *figures, _rate(row.coverage)])
    return Table(
        f"Check on {check.replications:,} outcomes simulated from the fitted model",
        ["", "True", "Bias", "Median bias", "S.d.", "Coverage"],
        [Panel(None, rows)],
        notes=list(map(write, check._notes)),
    )


def _rate(share: float) -> str:
    return "" if math.isnan(share) else percent(share)


@np.errstate(all="ignore")
def run_check(fitted: Estimation, level: float, settings: CheckSettings) -> CheckResult:
    """Run the fit's own experiment, with every test of its estimator that gives a set for λ."""
    estimator = fitted.estimator
    inverted = tuple(test for test in estimator.capabilities.offers if ALL_TESTS[test].interval)
    keys = {"replications": settings.replications, "seed": settings.seed, "error": settings.error}
    document = document_of(fitted, inverted, keys | {"level": level}, ALL_DIGITS)
    assert document.pilot is not None
    values = document.pilot.values
    truth = {name: values[name] for name in fitted.estimates.names if name in values}
    if not truth:
        raise EstimationError(
            f"There is nothing to check: the model gives {some_of(fitted.estimates.names)} no true"
            " value."
        )
    (design,) = expand(document, {}, {}, check_estimators=False)
    process = design.process
    for warning in process.error.warnings("error"):
        warnings.warn(warning, PeersimWarning, stacklevel=4)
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
    is_within_bounds = fitted.found.fit is None or abs(process.lambda_) <= 1
    coverages = {
        test: float(np.mean(draws.pvalues[test][found] >= 1 - level)) if is_within_bounds else 0.0
        for test in inverted
    }
    if own := draws.intervals.get(FUNCTIONS_OWN, {}).get(PEER_EFFECT.name):
        coverages[FUNCTIONS_OWN] = float(own.holds(process.lambda_)[found].mean())
    table = pd.DataFrame.from_dict(rows, orient="index")
    unknown = [name for name in fitted.estimates.names if name not in truth]
    note = Note.of("check_simulation", errors=process.error.describe(), without_truth=unknown)
    return CheckResult(settings.replications, level, table, coverages, note)


def _row(found: dict[str, MonteCarloEstimate], true: float) -> dict[str, float]:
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
