"""The result of a fit."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import special

from peersim.errors import ConfigError, EstimationError, PeersimWarning
from peersim.estimators.base import Flag
from peersim.fitting import diagnostics
from peersim.fitting.check import CheckResult, CheckSettings, run_check
from peersim.fitting.fitted import Fitted
from peersim.fitting.inference import ChiSquareTest, Multiplier, multiplier_of, tested
from peersim.fitting.report import Report, render
from peersim.fitting.restrictions import parse_restrictions
from peersim.fitting.shown import Shown
from peersim.inference.chi_square import ChiSquare
from peersim.inference.fit import Intervals
from peersim.inference.likelihood_ratio import lr_interval
from peersim.inference.registry import TESTS
from peersim.inference.score import score_set
from peersim.model.numerics.linalg import inverse, quadratic_form
from peersim.settings import Listed, Number, Settings, parse

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_Lambda = Annotated[Number, Field(ge=-1, lt=1)]


class _Arguments(Settings):
    """The arguments that the result's methods share."""

    level: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    null: _Lambda = 0.0
    lambdas: Annotated[tuple[_Lambda, ...], Listed] = ()


def checked_level(level: float) -> float:
    return parse(_Arguments, {"level": level}).level


# Where a test has no value, that is said in words; NumPy's warnings would add nothing.
_quiet = np.errstate(all="ignore")


class FitResult:
    """What `peersim.fit` returns. Parameters are indexed by name; docs/fitting.md lists them.

    A `level` left out is the one given to `fit`.
    """

    def __init__(self, fitted: Fitted, level: float) -> None:
        self._fitted, self._level = fitted, level
        self._score_sets: dict[float, Intervals] = {}
        estimates = fitted.estimates
        self._found = ~np.isnan(estimates.params[0])
        self._names = pd.Index(estimates.names)[self._found]

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values[0, self._found], self._names, name=name)

    def _at_level(self, level: float | None) -> float:
        return self._level if level is None else checked_level(level)

    def _require_defined(self, argument: str, *lambdas: float) -> None:
        if -1 in lambdas and 2 in self._fitted.sample.cells.size:
            raise ConfigError(
                f"'{argument}' must be above -1 here: the likelihood is not defined at λ = -1 when"
                " a group has two members."
            )

    def _offers(self, test: str) -> bool:
        return test in self._fitted.estimator.offers

    @_quiet
    def _test(self, name: str, purpose: str = "", null: float = 0.0) -> ChiSquareTest:
        fit, null = self._fitted.likelihood(name, purpose), parse(_Arguments, {"null": null}).null
        self._require_defined("null", null)
        TESTS[name].require(fit.sample.cells)
        return tested(TESTS[name].run(fit, null, self._level))

    @property
    def estimator(self) -> str:
        return self._fitted.estimator.method

    @property
    def outcome(self) -> str:
        return self._fitted.prepared.outcome

    @property
    def se(self) -> str:
        """The kind of standard error, in words."""
        return self._fitted.describe_errors()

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
        fit = self._fitted.standardised.fit
        return None if fit is None else float(self._fitted.loglik(fit.top.loglik)[0])

    @property
    def first_stage_f(self) -> float | None:
        """The strength of the instrument in Graham's estimator; None for the others."""
        strength = self._fitted.standardised.first_stage_f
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
        """Two-sided Wald p-values against zero. A parameter on a bound or a limit has none."""
        pvalues = 2 * special.ndtr(-(self.params / self.std_errors).abs())
        at_edge = self._fitted.estimates.flags & (Flag.ON_BOUND | Flag.AT_LIMIT)
        return pvalues.mask(self._series(at_edge, "") > 0).rename("pvalue")

    @property
    def notes(self) -> list[str]:
        """What was dropped, what identifies λ, and anything that calls for care."""
        notes = diagnostics.fit_notes(self._fitted)
        if self._offers("score_set"):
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

    @_quiet
    def score_interval(self, level: float | None = None) -> Intervals:
        """The QMLE's confidence set for λ from the robust score test, as (low, high) pieces."""
        level = self._at_level(level)
        if level not in self._score_sets:
            fit = self._fitted.likelihood("score_set", "The score set")
            self._score_sets[level] = score_set(fit, level)
        return list(self._score_sets[level])

    @_quiet
    def lr_interval(self, level: float | None = None) -> Intervals:
        """The QMLE's interval for λ from the robust likelihood ratio, as (low, high) pieces."""
        fit = self._fitted.likelihood("robust_lr", "The likelihood-ratio interval")
        return lr_interval(fit, self._at_level(level))

    def social_multiplier(self, level: float | None = None) -> Multiplier:
        """1/(1 − λ), with its delta-method standard error."""
        if not self.params.get("lambda", 1) < 1:
            raise EstimationError("The social multiplier needs an estimate of λ below 1.")
        pieces = self.score_interval(level) if self._offers("score_set") else None
        lam, error = float(self.params["lambda"]), float(self.std_errors["lambda"])
        return multiplier_of(lam, error, self._at_level(level), pieces)

    @_quiet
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
        statistic, why_not = quadratic_form(precision, gap[None]), "its covariance is not definite"
        return tested(ChiSquare(statistic, len(matrix), f"Wald test of {text}", why_not))

    def score_test(self, null: float = 0.0) -> ChiSquareTest:
        """The QMLE's robust score test of λ = `null`."""
        return self._test("score", "The score test", null)

    def lr_test(self, null: float = 0.0, robust: bool = False) -> ChiSquareTest:
        """The QMLE's likelihood-ratio test of λ = `null`.

        The plain test assumes normal errors. The `robust` one is what `lr_interval` inverts.
        """
        return self._test("robust_lr" if robust else "lr", "The likelihood-ratio test", null)

    def hausman_test(self) -> ChiSquareTest:
        """Test the QMLE against the CMLE: are the group effects unrelated to the covariates?"""
        return self._test("hausman", "The Hausman test")

    def equal_variances_test(self) -> ChiSquareTest:
        """The QMLE's or the CMLE's test that every category has the same error variance."""
        return self._test("equal_variances", "The test of equal variances")

    def hansen_test(self) -> ChiSquareTest:
        """Hansen's test of GMM's over-identifying restrictions."""
        if (test := self._fitted.standardised.tests.get("hansen")) is None:
            raise ConfigError(f"Hansen's test is for GMM, and this fit is '{self.estimator}'.")
        return tested(test)

    @_quiet
    def profile(self, lambdas: Sequence[float] | None = None) -> pd.Series:
        """The QMLE's log-likelihood at each λ, maximised over the rest within their bounds."""
        fit = self._fitted.likelihood("lr", "The profile likelihood")
        grid = fit.grid()
        if lambdas is not None:
            grid = list(parse(_Arguments, {"lambdas": np.ravel(lambdas)}).lambdas)
            self._require_defined("lambdas", *grid)
        if fit.is_outside_bounds[0]:
            message = (
                "The profile keeps to the model's bounds, and this estimate is outside them. So the"
                f" profile peaks elsewhere, at λ = {fit.peak[0]:.3f}."
            )
            warnings.warn(message, PeersimWarning, stacklevel=3)
        values = [self._fitted.loglik(fit.at(lam).loglik)[0] for lam in grid]
        return pd.Series(values, pd.Index(grid, name="lambda"), name="loglik").dropna()

    def plot_profile(self, level: float | None = None) -> "Figure":
        """Draw the profile likelihood, with the Wald interval and the score set."""
        from peersim.fitting.profile_plot import profile_figure

        profile, pieces = self.profile(), self.score_interval(level)
        estimate, (low, high) = self.params["lambda"], self.conf_int(level).loc["lambda"]
        return profile_figure(profile, estimate, (low, high), pieces, self._at_level(level))

    def check(
        self,
        replications: int = 2000,
        *,
        seed: int = 0,
        error: Any = "normal",
        jobs: int | None = None,
        progress: bool = True,
    ) -> CheckResult:
        """Refit on outcomes simulated from this fit, to measure its bias and its coverage.

        `error` is the errors' distribution, as in an experiment but without `variance`. `jobs`
        defaults to every core, where the work is large enough to gain from them.
        """
        keys = {"replications": replications, "seed": seed, "error": error}
        settings = parse(CheckSettings, keys | {"jobs": jobs, "progress": progress})
        return run_check(self._fitted, self._level, settings)

    def summary(
        self,
        format: str = "text",
        *,
        tests: Sequence[ChiSquareTest] = (),
        check: CheckResult | None = None,
    ) -> Shown:
        """The result as text, markdown, latex, csv, html or json, with any further results."""
        own, notes, fitted = [], self.notes, self._fitted
        asked = [name for name in fitted.estimator.reported_tests if name != "score_set"]
        for name in (*asked, *fitted.standardised.tests):
            try:
                done = fitted.standardised.tests.get(name)
                own.append(tested(done) if done else self._test(name))
            except EstimationError as error:
                notes.append(str(error))
        report = Report(
            self._fitted,
            self._level,
            self.tidy(),
            self.loglik,
            self.first_stage_f,
            self.score_interval() if self._offers("score_set") else None,
            self.social_multiplier() if self.params.get("lambda", 1) < 1 else None,
            [*own, *tests],
            notes,
            check,
        )
        return render(report, format)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary("html")
