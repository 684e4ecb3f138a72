"""How a fit's estimator and intervals behave on outcomes that are drawn from the fit itself."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, InstanceOf

from peersim.errors import ConfigError, EstimationError, PeersimWarning
from peersim.estimators.estimates import FittedModel, Flag
from peersim.fitting.estimation import Estimation, UserFrame
from peersim.inference.registry import ALL_TESTS
from peersim.inference.sets import FUNCTIONS_OWN, INTERVALS
from peersim.model.numerics.compiled import Floats
from peersim.notes import Note
from peersim.output import Panel, Table, Text, csv_text
from peersim.output.encoding import printing_safely
from peersim.output.numbers import percent, some_of
from peersim.parameters import PEER_EFFECT, Role
from peersim.printing import Audience, Page, Printout, Result, level_text, numbers_text
from peersim.sample.template import Template
from peersim.settings import Whole
from peersim.simulation.config.design import Design
from peersim.simulation.distributions import Distribution, distribution_from
from peersim.simulation.execution.chunks import sample_weight
from peersim.simulation.execution.runner import Resources, run_in_memory
from peersim.simulation.processes.base import Process, Viewer
from peersim.simulation.processes.coding import View
from peersim.simulation.processes.formula import column_of, draw_outcomes
from peersim.simulation.processes.population import Shape, TrueModel, Variances
from peersim.simulation.processes.streams import Streams
from peersim.simulation.statistics import MonteCarloEstimate
from peersim.simulation.store.summary import of_parameters
from peersim.wording import Name, Phrase, option

_WORTH_WORKERS = 50_000_000  # rows in all; fewer take less time than workers need to start
_MARKED_BIAS = 0.25  # in standard deviations
_TOLERATED_MISS = 0.3  # as a share of the promised misses: 93.5% to 96.5% passes for 95%


def _error_shape(given: Any) -> Distribution:
    distribution = distribution_from(given, 1)
    if distribution.variance != (1,):
        raise ValueError("takes its variance from the fit, so leave 'variance' out")
    return distribution


class CheckSettings(Resources):
    replications: Annotated[Whole, Field(ge=10, le=1_000_000)]
    seed: Annotated[Whole, Field(ge=0)]
    error: Annotated[Distribution, BeforeValidator(_error_shape)]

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
    return abs(row.bias) > max(_MARKED_BIAS * row.sd, 2 * row.bias_mcse)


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
    estimator = fitted.estimator
    process = FittedProcess.of(fitted, settings.error)
    truth = process.truth()
    if not truth:
        raise EstimationError(
            f"There is nothing to check: the model gives {some_of(fitted.estimates.names)} no true"
            " value."
        )
    for warning in process.warnings():
        warnings.warn(warning, PeersimWarning, stacklevel=4)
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
    is_within_bounds = fitted.found.fit is None or abs(process.lambda_) <= 1
    coverages = {
        test: float(np.mean(draws.pvalues[test][found] >= 1 - level)) if is_within_bounds else 0.0
        for test in inverted
    }
    if own := draws.intervals.get(FUNCTIONS_OWN, {}).get(PEER_EFFECT.name):
        coverages[FUNCTIONS_OWN] = float(own.holds(process.lambda_)[found].mean())
    table = pd.DataFrame.from_dict(rows, orient="index")
    unknown = [name for name in fitted.estimates.names if name not in truth]
    note = Note.of("check_simulation", errors=settings.error.describe(), without_truth=unknown)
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


def _model_of(fitted: Estimation) -> FittedModel:
    """The model from which a check draws outcomes."""
    has_failed = fitted.names_of(Role.PEER_EFFECT) and math.isnan(fitted.peer_effect)
    if fitted.follows_formula and (has_failed or fitted.found.has(Flag.AT_LIMIT)[0]):
        raise EstimationError(
            "The fit has no interior estimate of λ, so there is no model to simulate."
        )
    model = fitted.estimator.fitted_model(fitted.sample, fitted.found)
    if not np.isfinite(model.values).all():
        raise EstimationError(
            "There is no model to simulate: the likelihood gives the variances no value at these"
            " estimates. That takes a λ inside the model's range, and an outcome that varies"
            " within groups."
        )
    if fitted.estimator.takes_frame and fitted.rows is None:
        raise EstimationError(
            f"A check gives the function new outcomes, but {fitted.prepared.outcome} is no column"
            " to write them in. Add it to the data as one."
        )
    return model


class _FittedViewer(Viewer):
    process: "FittedProcess"

    def batched(self, batch: Floats, *, exact: bool = True) -> list[View]:
        template = self.process.template
        return [View(np.arange(len(batch)), template.sample(batch), template.prepared)]


class FittedProcess(Process):
    """A fitted model as a process: the fit's own groups and covariates, at its estimates."""

    template: InstanceOf[Template] = Field(exclude=True)
    values: dict[str, float] = Field(exclude=True)  # of the parameters that the fit reports
    beta: dict[str, float] = Field(exclude=True)  # by term
    variances: InstanceOf[Variances] = Field(exclude=True)  # of each group of the roster
    full_mean: bool
    rows: InstanceOf[UserFrame] | None = Field(exclude=True)

    # The draws must not turn on the last bit of an estimate.
    not_in_stream = ("groups", "lambda", "group_effect")
    viewer_class = _FittedViewer

    @classmethod
    def of(cls, fitted: Estimation, error: Distribution) -> Self:
        """The process at a fit's estimates. `error` gives the errors their shape."""
        if error.moves_with_size:
            raise ConfigError(
                f"{option('error')} takes its variance from the fit, so leave 'size_ratio' out. To"
                f" let the variance move with size, fit with {option('error_variance', 'size')}."
            )
        prepared = fitted.prepared
        model = _model_of(fitted)
        truth = model.as_estimates().in_users_units(prepared, with_dummies=True)
        values = dict(zip(truth.names, truth.params[0].tolist(), strict=True))
        terms = [truth.names[column] for column in truth.parameters.columns(Role.COEFFICIENT)]
        # A group with no outcome is never fitted, so any variance will do for it.
        variances = np.ones((2, len(prepared.roster.size)))
        variances[:, prepared.order.groups] = model.group_variance, model.error_variance

        # An experiment's limits do not apply: the CMLE's λ, for one, may be outside (−1, 1).
        return cls.model_construct(
            groups=(prepared.sample.groups,),
            lambda_=values[PEER_EFFECT.name],
            error=error,
            template=Template(prepared, prepared.roster),
            values={name: values[name] for name in fitted.estimates.names if name in values},
            rows=fitted.rows,
            beta={term: values[term] for term in terms},
            variances=Variances(*variances * prepared.basis.outcome_scale**2),
            full_mean=fitted.estimator.capabilities.peer_mean == "full",
        )

    @cached_property
    def shape(self) -> Shape:
        return Shape.of(self.template.prepared.roster)

    @property
    def true_model(self) -> TrueModel:
        roster = self.template.prepared.roster
        return TrueModel(roster.formula.text, roster.roles)

    def draw(self, streams: Streams, groups: int) -> Floats:
        roster = self.template.prepared.roster
        return draw_outcomes(
            self, streams, roster, self.beta, self.variances, full_mean=self.full_mean
        )

    def frame(self, batch: Floats, index: int) -> pd.DataFrame:
        assert self.rows is not None
        frame = self.rows.frame.copy()
        roster = self.template.prepared.roster
        frame[self.rows.outcome] = column_of(roster, batch[index], len(frame))
        return frame

    def truth(self) -> dict[str, float]:
        return self.values

    def describe(self) -> str:
        return str(Note.of("check_simulation", errors=self.error.describe(), without_truth=[]))
