"""The result of a fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import special

from peersim.errors import ConfigError, EstimationError
from peersim.estimators import specification
from peersim.estimators.base import ChiSquare, Flag
from peersim.estimators.covariance import Curvature
from peersim.estimators.lambda_tests import Intervals
from peersim.estimators.profile import restricted
from peersim.fitting import diagnostics
from peersim.fitting.check import CheckResult, CheckSettings, run_check
from peersim.fitting.fitted import Fitted
from peersim.fitting.report import ChiSquareTest, Multiplier, Report
from peersim.fitting.restrictions import parse_restrictions
from peersim.fitting.shown import Shown
from peersim.model.linalg import inverse, quadratic_form
from peersim.settings import Number, Settings, parse

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Inference(Settings):
    """The arguments that the result's methods share."""

    level: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    null: Annotated[Number, Field(gt=-1, lt=1)] = 0.0


def _tested(name: str, test: ChiSquare, why_not: str) -> ChiSquareTest:
    if np.isnan(pvalue := test.pvalue[0]):
        raise EstimationError(f"{name} has no value here: {why_not}.")
    statistic = max(float(test.statistic[0]), 0.0)
    return ChiSquareTest(name, statistic, int(np.ravel(test.df)[0]), float(pvalue))


class FitResult:
    """What `peersim.fit` returns. Parameters are indexed by name; docs/fitting.md lists them.

    A `level` left out is the one given to `fit`.
    """

    def __init__(self, fitted: Fitted, level: float, tests: Sequence[str] = ()) -> None:
        self._fitted, self._level, self._tests = fitted, level, tests
        self._score_sets: dict[float, Intervals] = {}
        estimates = fitted.estimates
        self._found = ~np.isnan(estimates.params[0])
        self._names = pd.Index(estimates.names)[self._found]

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values[0, self._found], self._names, name=name)

    def _at_level(self, level: float | None) -> float:
        return self._level if level is None else parse(Inference, {"level": level}).level

    @property
    def estimator(self) -> str:
        return self._fitted.estimator.method

    @property
    def level(self) -> float:
        return self._level

    @property
    def nobs(self) -> int:
        return self._fitted.nobs

    @property
    def ngroups(self) -> int:
        return self._fitted.sample.groups

    @property
    def loglik(self) -> float | None:
        """The QMLE's log-likelihood or the CMLE's conditional one; None for the others."""
        loglik = self._fitted.standardised.extras.get("loglik")
        return None if loglik is None else float(self._fitted.loglik(loglik)[0])

    @property
    def first_stage_f(self) -> float | None:
        """The strength of the instrument in Graham's estimator; None for the others."""
        strength = self._fitted.standardised.extras.get("first_stage_f")
        return None if strength is None else float(strength[0])

    @property
    def params(self) -> pd.Series:
        return self._series(self._fitted.estimates.params, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        return self._series(self._fitted.estimates.std_errors, "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        cov = self._fitted.estimates.cov[0][np.ix_(self._found, self._found)]
        return pd.DataFrame(cov, self._names, self._names)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values against zero. A parameter on its bound has none."""
        pvalues = 2 * special.ndtr(-(self.params / self.std_errors).abs())
        on_bound = self._series(self._fitted.estimates.flags & Flag.ON_BOUND, "") > 0
        return pvalues.mask(on_bound).rename("pvalue")

    @cached_property
    def notes(self) -> list[str]:
        """What was dropped, what identifies λ, and anything that calls for care."""
        notes = diagnostics.fit_notes(self._fitted)
        if self.estimator == "qmle":
            low, high = self.conf_int().loc["lambda"]
            notes += diagnostics.score_set_notes(self.score_interval(), (low, high))
        return notes

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Wald intervals, in the columns `lower` and `upper`."""
        reach = special.ndtri((1 + self._at_level(level)) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """A row for each parameter: estimate, std_error, statistic, pvalue, lower and upper."""
        pvalues = self.pvalues
        statistic = (self.params / self.std_errors).mask(pvalues.isna()).rename("statistic")
        parts = [self.params, self.std_errors, statistic, pvalues, self.conf_int(level)]
        return pd.concat(parts, axis=1).rename_axis("parameter")

    def score_interval(self, level: float | None = None) -> Intervals:
        """The QMLE's confidence set for λ from the robust score test, as (low, high) pieces."""
        level = self._at_level(level)
        if level not in self._score_sets:
            self._score_sets[level] = self._fitted.lambda_tests("The score set").score_set(level)
        return list(self._score_sets[level])

    def social_multiplier(self, level: float | None = None) -> Multiplier:
        """1/(1 − λ), with its delta-method standard error."""
        if not self.params.get("lambda", 1) < 1:
            raise EstimationError("The social multiplier needs an estimate of λ below 1.")

        def multiplier(lam: float) -> float:
            return 1 / (1 - lam) if lam < 1 else np.inf

        estimate = multiplier(float(self.params["lambda"]))
        error = float(self.std_errors["lambda"]) * estimate**2
        reach = float(special.ndtri((1 + self._at_level(level)) / 2)) * error
        pieces = None
        if self.estimator == "qmle":
            pieces = [
                (multiplier(low), multiplier(high)) for low, high in self.score_interval(level)
            ]
        return Multiplier(estimate, error, (estimate - reach, estimate + reach), pieces)

    def wald_test(self, restrictions: str | Sequence[str]) -> ChiSquareTest:
        """Test linear restrictions, such as "x1 = peer(x1), lambda = 0"."""
        matrix, values = parse_restrictions(restrictions, list(self._names))
        if (bound := self.pvalues.isna() & matrix.any(axis=0)).any():
            raise EstimationError(
                f"No Wald test for {bound.idxmax()}: it is on its bound, or has no standard error."
            )
        precision = inverse((matrix @ self.cov.to_numpy() @ matrix.T)[None])
        gap = matrix @ self.params.to_numpy() - values
        text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        test = ChiSquare(quadratic_form(precision, gap[None]), len(matrix))
        return _tested(f"Wald test of {text}", test, "the restrictions' covariance is not definite")

    def score_test(self, null: float = 0.0) -> ChiSquareTest:
        """The QMLE's robust score test of λ = `null`."""
        null = parse(Inference, {"null": null}).null
        test = self._fitted.lambda_tests("The score test").score(null)
        return _tested(f"Score test of λ = {null:g}", test, "the information is singular at that λ")

    def lr_test(self, null: float = 0.0) -> ChiSquareTest:
        """The QMLE's likelihood-ratio test of λ = `null`, which assumes normal errors."""
        null = parse(Inference, {"null": null}).null
        test = self._fitted.lambda_tests("The likelihood-ratio test").likelihood_ratio(null)
        return _tested(
            f"Likelihood-ratio test of λ = {null:g}", test, "there is no maximum at that λ"
        )

    def hausman_test(self) -> ChiSquareTest:
        """Test the QMLE against the CMLE: are the group effects unrelated to the covariates?"""
        fitted = self._fitted
        fitted.require_qmle("The Hausman test")
        specification.require_hausman(fitted.sample.cells)
        test = specification.hausman(
            Curvature(fitted.sample, fitted.blocks, fitted.standardised.params)
        )
        return _tested("Hausman test against the CMLE", test, "the CMLE has no finite estimate")

    def equal_variances_test(self) -> ChiSquareTest:
        """Test that every category has the same error variance."""
        estimates = self._fitted.standardised
        specification.require_categories(estimates.names)
        test = specification.equal_variances(estimates.names, estimates.params, estimates.cov)
        return _tested("Test of equal variances", test, "the variances' covariance is not definite")

    def hansen_test(self) -> ChiSquareTest:
        """Hansen's test of GMM's over-identifying restrictions."""
        if (test := self._fitted.standardised.tests.get("hansen")) is None:
            raise ConfigError(f"Hansen's test is for GMM, and this fit is '{self.estimator}'.")
        return _tested("Hansen's test", test, "there are no more moments than parameters")

    def profile(self, lambdas: Sequence[float] | None = None) -> pd.Series:
        """The QMLE's log-likelihood at each λ, maximised over the rest within the model's bounds."""
        fitted = self._fitted
        peak = fitted.lambda_tests("The profile likelihood")
        grid = (
            peak.grid()
            if lambdas is None
            else [parse(Inference, {"null": x}).null for x in lambdas]
        )
        values = [fitted.loglik(restricted(fitted.blocks, np.array([x]))[1])[0] for x in grid]
        return pd.Series(values, pd.Index(grid, name="lambda"), name="loglik").dropna()

    def plot_profile(self, level: float | None = None) -> "Figure":
        """Draw the profile likelihood, with the Wald interval and the score set."""
        from peersim.fitting.profile_plot import profile_figure

        low, high = self.conf_int(level).loc["lambda"]
        estimate, pieces = self.params["lambda"], self.score_interval(level)
        return profile_figure(self.profile(), estimate, (low, high), pieces, self._at_level(level))

    def check(self, replications: int = 2000, *, seed: int = 0) -> CheckResult:
        """Refit on outcomes simulated from this fit, to measure its bias and its coverage."""
        settings = parse(CheckSettings, {"replications": replications, "seed": seed})
        return run_check(self._fitted, self._level, settings)

    def summary(
        self,
        format: str = "text",
        *,
        tests: Sequence[ChiSquareTest] = (),
        check: CheckResult | None = None,
    ) -> Shown:
        """The result as text, markdown, latex, csv, html or json, with any further results."""
        runs = {
            "score": self.score_test,
            "lr": self.lr_test,
            "hausman": self.hausman_test,
            "equal_variances": self.equal_variances_test,
            "hansen": self.hansen_test,
        }
        own, notes = [], list(self.notes)
        for name in (*self._tests, *self._fitted.standardised.tests):
            try:
                own += [runs[name]()] if name in runs else []
            except EstimationError as error:
                notes.append(str(error))
        report = Report(
            self._fitted,
            self._level,
            self.tidy(),
            self.loglik,
            self.first_stage_f,
            self.score_interval() if self.estimator == "qmle" else None,
            self.social_multiplier() if self.params.get("lambda", 1) < 1 else None,
            [*own, *tests],
            notes,
            check,
        )
        return report.render(format)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary("html")
