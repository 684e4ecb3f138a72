"""The result of a fit."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import special

from peersim.errors import ConfigError, EstimationError, PeersimWarning
from peersim.estimators.base import Flag
from peersim.fitting.check import CheckResult, CheckSettings, run_check
from peersim.fitting.estimation import LR, SCORE_SET, Estimation
from peersim.fitting.export import export
from peersim.fitting.inference import (
    ChiSquareTest,
    Multiplier,
    multiplier_of,
    run_test,
    single_test,
)
from peersim.fitting.naming import Naming
from peersim.fitting.report import Report
from peersim.fitting.restrictions import parse_restrictions
from peersim.fitting.shown import FOR_PROGRAMS, Shown, checked_format
from peersim.fitting.summary import summary
from peersim.inference.chi_square import ChiSquare
from peersim.inference.fit import Intervals, LikelihoodFit
from peersim.inference.likelihood_ratio import inflation
from peersim.inference.registry import TESTS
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
    """What `peersim.fit` returns: estimates, intervals, tests and tables.

    Parameters are indexed by name. The model's own are `lambda` (the peer effect), `sigma2_alpha`
    (the group effects' variance), `sigma2_eps` or `sigma2_eps[LEVEL]` (the errors') and `gamma2`
    (Graham's). The coefficients follow, named as in the formula.

    A method that the estimator does not have raises `ConfigError`. A test that has no value on the
    sample raises `EstimationError`.

    Examples
    --------
    >>> import peersim
    >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
    >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
    >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
    >>> list(result.params.index)
    ['lambda', 'sigma2_alpha', 'sigma2_eps', 'Intercept', 'x1', 'peer(x2)']
    >>> result.estimator, result.ngroups, result.se
    ('qmle', 200, 'sandwich')
    """

    def __init__(self, fitted: Estimation, level: float) -> None:
        self._fitted, self._level = fitted, level
        self._found = ~np.isnan(fitted.estimates.params[0])
        self._names = pd.Index(fitted.estimates.names)[self._found]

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

    def _test(self, name: str, purpose: str, null: float = 0.0) -> ChiSquareTest:
        self._fitted.likelihood(name, purpose)
        null = parse(_Arguments, {"null": null}).null
        self._require_defined("null", null)
        return run_test(self._fitted, name, null)

    def _profiled(self) -> LikelihoodFit:
        fit = self._fitted.likelihood("lr", "The profile likelihood")
        if fit.is_outside_bounds[0]:
            message = (
                "The profile keeps to the model's bounds, and this estimate is outside them. So the"
                f" profile peaks elsewhere, at λ = {fit.peak[0]:.3f}."
            )
            warnings.warn(message, PeersimWarning, stacklevel=4)
        return fit

    @property
    def estimator(self) -> str:
        """The estimator's name, such as "qmle"."""
        return self._fitted.estimator.method

    @property
    def outcome(self) -> str:
        """The left side of the formula."""
        return self._fitted.prepared.outcome

    @property
    def se(self) -> str:
        """The kind of standard error, in words."""
        return self._fitted.describe_errors()

    @property
    def level(self) -> float:
        """The confidence level that the methods use by default."""
        return self._level

    @property
    def nobs(self) -> int:
        """The number of outcomes that were fitted."""
        return self._fitted.nobs

    @property
    def ngroups(self) -> int:
        """The number of groups that have a fitted outcome."""
        return self._fitted.sample.groups

    @property
    def npools(self) -> int:
        """The number of pools that `|` absorbed, or 0 for a formula without it."""
        return self._fitted.npools

    @property
    def loglik(self) -> float | None:
        """The QMLE's full or restricted log-likelihood, the CMLE's conditional one, or None."""
        return self._fitted.loglik

    @property
    def first_stage_f(self) -> float | None:
        """The strength of the instrument in Graham's estimator; None for the others."""
        return self._fitted.first_stage_f

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._series(self._fitted.estimates.params, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by name. One that does not exist is NaN."""
        return self._series(self._fitted.estimates.std_errors, "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance matrix. For a function's, only the diagonal is known."""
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
        return [*self._fitted.pool_notes(), *map(str, report_of(self, "text").diagnostics)]

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Wald intervals: each estimate ± a normal quantile times its standard error.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the columns `lower` and `upper`.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> list(result.conf_int(0.9).columns)
        ['lower', 'upper']
        """
        reach = special.ndtri((1 + self._at_level(level)) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """The estimates with their Wald inference, as one frame.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> list(result.tidy().columns)
        ['estimate', 'std_error', 'statistic', 'pvalue', 'lower', 'upper']
        """
        pvalues = self.pvalues
        statistic = (self.params / self.std_errors).mask(pvalues.isna()).rename("statistic")
        parts = [self.params, self.std_errors, statistic, pvalues, self.conf_int(level)]
        return pd.concat(parts, axis=1).rename_axis("parameter")

    def lr_interval(self, level: float | None = None) -> Intervals:
        """The interval to report for the QMLE's λ: the values that the robust ratio accepts.

        The ratio is that of the restricted likelihood, whichever gave the estimate, divided by κ:
        λ's robust variance over its variance under normal errors, but at least 1.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        list of (float, float)
            The ends of each piece, within [−1, 1]. There is nearly always one piece.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> ((low, high),) = result.lr_interval()
        >>> bool(low < result.params["lambda"] < high)
        True
        """
        return self._fitted.interval(LR, self._at_level(level))

    def score_interval(self, level: float | None = None) -> Intervals:
        """The QMLE's confidence set for λ from the robust score test.

        It takes hundreds of passes over the data. A piece in which the likelihood is everywhere far
        below its peak is dropped.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        list of (float, float)
            The ends of each piece, within [−1, 1].

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> any(low < result.params["lambda"] < high for low, high in result.score_interval())
        True
        """
        return self._fitted.interval(SCORE_SET, self._at_level(level))

    def social_multiplier(self, level: float | None = None) -> Multiplier:
        """1/(1 − λ): how far a group's mean outcome moves when every member's is pushed by 1.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        Multiplier
            With `estimate`, `std_error`, `conf_int` and, for the QMLE, `lr_interval` (the one to
            report) and `score_interval`.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> result.social_multiplier().estimate > 1
        True
        """
        if not self.params.get("lambda", 1) < 1:
            raise EstimationError("The social multiplier needs an estimate of λ below 1.")
        level = self._at_level(level)
        sets = self._fitted.intervals((LR, SCORE_SET), level)
        lam, error = float(self.params["lambda"]), float(self.std_errors["lambda"])
        return multiplier_of(lam, error, level, lr=sets.get(LR), score=sets.get(SCORE_SET))

    @_quiet
    def wald_test(self, restrictions: str | Sequence[str]) -> ChiSquareTest:
        """Test linear restrictions on the parameters.

        Parameters
        ----------
        restrictions : str or list of str
            Equations in the names of `params`, such as "x1 = peer(x1), lambda = 0".

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> result.wald_test("x1 = peer(x2), lambda = 0").df
        2
        """
        matrix, values = parse_restrictions(restrictions, list(self._names))
        used = self._names[matrix.any(axis=0)]
        if (bound := self.pvalues[used].isna()).any():
            raise EstimationError(
                f"No Wald test for {bound.idxmax()}: it is on its bound, or has no standard error."
            )
        if len(used) > 1 and not self._fitted.estimator.gives_covariance:
            raise ConfigError(
                f"'{self.estimator}' gives standard errors but no covariances, so a Wald test can"
                " restrict only one parameter."
            )
        matrix, cov = matrix[:, matrix.any(axis=0)], self.cov.loc[used, used].to_numpy()
        precision = inverse((matrix @ cov @ matrix.T)[None])
        gap = matrix @ self.params[used].to_numpy() - values
        text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        statistic, why_not = quadratic_form(precision, gap[None]), "its covariance is not definite"
        of_lambda = ("wald", float(values[0] / matrix[0, 0]) + 0) if [*used] == ["lambda"] else None
        return single_test(
            ChiSquare(statistic, len(matrix), f"Wald test of {text}", why_not), of_lambda
        )

    def score_test(self, null: float = 0.0) -> ChiSquareTest:
        """The QMLE's score test of λ = `null`, which holds without normal errors.

        Parameters
        ----------
        null : float, default 0
            The value of λ to test, in [−1, 1).

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> result.score_test(0.5).name
        'Score test of λ = 0.5'
        """
        return self._test("score", "The score test", null)

    def lr_test(self, null: float = 0.0, robust: bool = False) -> ChiSquareTest:
        """The QMLE's likelihood-ratio test of λ = `null`.

        Parameters
        ----------
        null : float, default 0
            The value of λ to test, in [−1, 1).
        robust : bool, default False
            Whether to run the test that `lr_interval` inverts. The plain one assumes normal errors.

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> ((low, high),) = result.lr_interval(0.95)
        >>> round(result.lr_test(high, robust=True).pvalue, 3)
        0.05
        """
        return self._test(LR if robust else "lr", "The likelihood-ratio test", null)

    def hausman_test(self) -> ChiSquareTest:
        """Test the QMLE against the CMLE: are the group effects unrelated to the covariates?

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> result.hausman_test().name
        'Hausman test against the CMLE'
        """
        return self._test("hausman", "The Hausman test")

    def equal_variances_test(self) -> ChiSquareTest:
        """The QMLE's or the CMLE's test that every category has the same error variance.

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> data["arm"] = data["group"] % 3
        >>> peersim.fit("y ~ x1", data, group="group", category="arm").equal_variances_test().df
        2
        """
        return self._test("equal_variances", "The test of equal variances")

    def hansen_test(self) -> ChiSquareTest:
        """Hansen's test of GMM's over-identifying restrictions.

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group", estimator="gmm")
        >>> result.hansen_test().df > 0
        True
        """
        if (test := self._fitted.found.tests.get("hansen")) is None:
            raise ConfigError(f"Hansen's test is for GMM, and this fit is '{self.estimator}'.")
        return single_test(test)

    @_quiet
    def profile(self, lambdas: Sequence[float] | None = None) -> pd.Series:
        """The QMLE's log-likelihood at each λ, maximised over the rest within the model's bounds.

        Parameters
        ----------
        lambdas : list of float, optional
            Values in [−1, 1). By default, steps of 0.01, and finer ones near the peak.

        Returns
        -------
        pandas.Series
            Of the same likelihood as `loglik`, indexed by λ.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> bool(result.profile([0, 0.9]).max() < result.loglik)
        True
        """
        fit = self._profiled()
        grid = fit.grid()
        if lambdas is not None:
            grid = list(parse(_Arguments, {"lambdas": np.ravel(lambdas)}).lambdas)
            self._require_defined("lambdas", *grid)
        values = [self._fitted.in_outcomes_unit(fit.at(lam).loglik)[0] for lam in grid]
        return pd.Series(values, pd.Index(grid, name="lambda"), name="loglik").dropna()

    @_quiet
    def plot_profile(self, level: float | None = None) -> "Figure":
        """Draw the curve that gives the LR interval: the restricted profile likelihood over κ.

        Below it are the LR and Wald intervals, and the score set if `tests` asked for it.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> result.plot_profile().get_suptitle()
        'Profile likelihood of λ'
        """
        from peersim.fitting.profile_plot import profile_figure

        fit, level = self._profiled().restricted, self._at_level(level)
        found = Report(self._fitted, level, self.tidy(level), "text").intervals
        sets = {str(TESTS[test].interval): pieces for test, pieces in found.items()}
        sets["Wald interval"] = [tuple(self.conf_int(level).loc["lambda"])]
        grid = np.union1d(fit.grid(), [end for end in np.ravel(found[LR]) if abs(end) < 1])
        profile = pd.Series([fit.at(lam).loglik[0] for lam in grid.tolist()], grid)
        return profile_figure(profile, self.params["lambda"], sets, level, inflation(fit)[0])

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

        The simulation keeps the groups and covariates. It shows how the method does if the model is
        right, not whether the model is right.

        Parameters
        ----------
        replications : int, default 2000
        seed : int, default 0
        error : str or mapping, default "normal"
            The errors' distribution, as in an experiment but without `variance`.
        jobs : int, optional
            The number of processes. By default every core, where the work gains from them.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        CheckResult
            With a `table` by parameter, `lr_coverage`, `score_coverage` and a `verdict` in words.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> check = peersim.fit("y ~ x1 + peer(x2)", data, group="group").check(50)
        >>> bool(abs(check.table.loc["lambda", "bias"]) < 0.1)
        True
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
        labels: Mapping[str, str] | None = None,
        all_terms: bool = False,
    ) -> Shown:
        """The result as a table.

        Parameters
        ----------
        format : {"text", "latex", "html", "markdown", "csv", "json"}, default "text"
            LaTeX, HTML and Markdown are for print: they have symbols, and no advice to the analyst.
            CSV and JSON are for programs: they have every digit and term, under the names of
            `params`, and the score set.
        tests : list of ChiSquareTest, optional
            Further tests to show, such as that of `wald_test`.
        check : CheckResult, optional
            What `check` returned, to show below.
        labels : mapping from str to str, optional
            What to call terms and columns, as plain text. A label for `x` also serves `peer(x)`,
            its levels and its interactions.
        all_terms : bool, default False
            List every dummy of a factor that has more than ten.

        Returns
        -------
        str
            The table. A notebook displays it as one.

        Examples
        --------
        >>> import peersim
        >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
        >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
        >>> result = peersim.fit("y ~ x1 + peer(x2)", data, group="group")
        >>> "Peer mean of age" in result.summary("latex", labels={"x2": "age"})
        True
        """
        report = report_of(self, checked_format(format, "json"), tests, check)
        if report.format not in FOR_PROGRAMS:
            return summary(report, labels, all_terms)
        Naming([self._fitted], labels, symbols=False)  # A wrong label is refused in any format.
        return export(report)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        return self.summary().html


def report_of(
    result: FitResult,
    format: str,
    tests: Sequence[ChiSquareTest] = (),
    check: CheckResult | None = None,
) -> Report:
    return Report(result._fitted, result.level, result.tidy(), format, tests, check)
