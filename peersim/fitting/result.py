"""The result of a fit. Its methods are documented here, and computed in the modules beside it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from peersim.errors import ConfigError, EstimationError, PeersimWarning
from peersim.fitting import export, hypotheses
from peersim.fitting.check import CheckResult, CheckSettings, run_check
from peersim.fitting.combinations import combinations_of
from peersim.fitting.diagnostics import pool_notes
from peersim.fitting.effects import Multiplier, effects_of, multiplier_of
from peersim.fitting.estimation import LR, SCORE_SET, Estimation
from peersim.fitting.experiment import cautions, document_of
from peersim.fitting.hypotheses import AnyTest, ChiSquareTest, likelihood_test, wald_table
from peersim.fitting.naming import Naming
from peersim.fitting.permutation import PermutationSettings, PermutationTest, permutation_test
from peersim.fitting.report import Choices, Report
from peersim.fitting.residuals import Residuals
from peersim.fitting.sensitivity import Refits, Sensitivity
from peersim.fitting.summary import summary_page
from peersim.inference.registry import ANDERSON_RUBIN
from peersim.inference.sets import Intervals
from peersim.notes import Note, Severity
from peersim.output.encoding import printing_safely
from peersim.printing import Audience, Page, Printout, Result, checked_format
from peersim.settings import parse
from peersim.wording import named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from peersim.studies.experiment import Experiment


class FitResult(Result):
    """What `peersim.fit` returns: estimates, intervals, tests and tables.

    Parameters are indexed by name. The model's own are `lambda` (the peer effect), `sigma2_alpha`
    (the group effects' variance), `sigma2_eps` or `sigma2_eps[LEVEL]` (the errors') and `gamma2`
    (Graham's). The coefficients follow, named as in the formula.

    A method that the estimator does not have raises `ConfigError`. A test that has no value on the
    sample raises `EstimationError`.

    Examples
    --------
    The methods' examples go on from this one.

    >>> import peersim
    >>> pupils = peersim.example_data()
    >>> formula = "score ~ baseline + peer(baseline) + tutor | school"
    >>> result = peersim.fit(formula, pupils, group="team")
    >>> list(result.params.index)
    ['lambda', 'sigma2_alpha', 'sigma2_eps', 'baseline', 'peer(baseline)', 'tutor']
    >>> result.estimator, result.ngroups, result.se
    ('qmle', 400, 'sandwich')
    """

    _exports = ("csv", "json")

    def __init__(self, fitted: Estimation, level: float) -> None:
        self._fitted = fitted
        self._level = level
        self._estimates = fitted.estimates  # also for an experiment whose function returns this

    # What was fitted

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
        """The strength of the instruments of 2SLS or of Graham's estimator; None for the others."""
        return self._fitted.first_stage_f

    @property
    def notes(self) -> list[str]:
        """What was dropped, what identifies λ, and anything that calls for care."""
        return [printing_safely(str(note)) for note in self._notes]

    # Estimates and intervals

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._by_name(self._fitted.estimated.params[0], "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by name. One that does not exist is NaN."""
        return self._by_name(self._fitted.estimated.std_errors[0], "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance matrix. For a function's, only the diagonal is known."""
        names = self.params.index
        return pd.DataFrame(self._fitted.estimated.cov[0], names, names, copy=True)

    @property
    def residuals(self) -> pd.Series:
        """y − λ peer(y) − zβ less the pool's effect, on the data's index, or NaN if not fitted.

        They hold the group effects. A peer who has no outcome counts at the group's mean outcome,
        moved by what the terms predict.
        """
        assert self._fitted.index is not None
        return Residuals.of(self._fitted).by_row(self._fitted.index)

    @property
    def moments(self) -> pd.DataFrame:
        """The QMLE's `third` and `fourth` moments of `alpha`, and of `eps` or each `eps[LEVEL]`.

        They are E α³ and so on, in the outcome's unit. Those of α need many groups.
        """
        fit = self._fitted.likelihood("lr", "A table of moments")
        moments = Residuals.of(self._fitted).moments()
        return moments if fit.blocks.variance_model.group_effect else moments.drop("alpha")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values against zero. One that does not exist is NaN."""
        return wald_table(self._estimates)["pvalue"]

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Wald intervals: each estimate ± its standard error times a normal or a t quantile.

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
        >>> list(result.conf_int(0.9).columns)
        ['lower', 'upper']
        """
        return wald_table(self._estimates, self._at_level(level))[["lower", "upper"]]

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
        >>> list(result.tidy().columns)
        ['estimate', 'std_error', 'statistic', 'pvalue', 'lower', 'upper']
        """
        return wald_table(self._estimates, self._at_level(level)).rename_axis("parameter")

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
        >>> any(low < result.params["lambda"] < high for low, high in result.score_interval())
        True
        """
        return self._fitted.interval(SCORE_SET, self._at_level(level))

    def ar_interval(self, level: float | None = None) -> Intervals:
        """The interval to report for the λ of 2SLS: Anderson and Rubin's.

        It holds however weak the instruments are, and is not held to (−1, 1).

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        list of (float, float)
            The ends of each piece. With weak instruments there may be several pieces, and infinite
            ends. If the instruments disagree, there are none.

        Examples
        --------
        >>> two_stage = peersim.fit("score ~ baseline", pupils, group="team", estimator="2sls")
        >>> ((low, high),) = two_stage.ar_interval()
        >>> bool(low < two_stage.params["lambda"] < high)
        True
        """
        return self._fitted.interval(ANDERSON_RUBIN, self._at_level(level))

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
        >>> result.social_multiplier().estimate > 1
        True
        """
        multiplier = multiplier_of(self._fitted, self._at_level(level), (LR, SCORE_SET))
        if multiplier is None:
            raise EstimationError(
                "The social multiplier needs an estimate of λ below 1, and this fit has none."
            )
        return multiplier

    # Tests

    def sensitivity(self, level: float | None = None) -> "Sensitivity[FitResult]":
        """Refit the QMLE without the assumptions that its λ rests on: one by one, and all at once.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        Sensitivity
            With each refit's estimate and LR interval, the cautious `interval` and the
            `joint_interval`.

        Examples
        --------
        >>> list(result.sensitivity().tidy().index[1:])
        ['size_effect', 'error_variance', 'group_variance', 'group_means', 'all_at_once']
        """
        return Sensitivity(Refits.of(self._fitted, self._at_level(level)), FitResult)

    def effects(self, level: float | None = None) -> pd.DataFrame:
        """The effects of the terms that λ and the coefficients imply, with Wald inference.

        For a term `x` that varies within groups, the row `x` is the effect of a member's own value,
        `peer(x)` that of all the peers' values, and `total(x)` their sum. These include any
        `group_mean(x)` and `peer_sum(x)`. Another group-level term, or one such as `peer_sd(x)`,
        has only its total, under its own name.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        pandas.DataFrame
            With the columns of `tidy`. The standard errors are the delta method's.

        Warns
        -----
        PeersimWarning
            If the first stage is weak, which makes them unreliable.

        Examples
        --------
        >>> list(result.effects().index)
        ['baseline', 'peer(baseline)', 'total(baseline)', 'tutor']
        """
        table = wald_table(effects_of(self._fitted), self._at_level(level))
        for note in self._fitted.notes():
            if note.severity is Severity.ALERT:
                warnings.warn(str(note), PeersimWarning, stacklevel=2)
        return table.rename_axis("parameter")

    def linear_combination(
        self, expressions: str | Sequence[str], level: float | None = None
    ) -> pd.DataFrame:
        """Estimate sums, differences and multiples of the parameters, with Wald inference.

        Parameters
        ----------
        expressions : str or list of str
            Each in the names of `params`, such as "peer(x) + peer(x):girl".
        level : float, optional
            The confidence level. By default, the one given to `fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each expression, with the columns of `tidy`.

        Examples
        --------
        >>> list(result.linear_combination("baseline + peer(baseline)").index)
        ['baseline + peer(baseline)']
        """
        combinations = combinations_of(self._fitted, expressions)
        return wald_table(combinations, self._at_level(level)).rename_axis("parameter")

    def wald_test(self, restrictions: str | Sequence[str]) -> ChiSquareTest:
        """Test linear restrictions on the parameters.

        Parameters
        ----------
        restrictions : str or list of str
            Equations in the names of `params`, such as "x1 = peer(x1), lambda = 0". A term with
            levels, such as "C(month)", says by itself that all its coefficients are 0.

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> result.wald_test("baseline = peer(baseline), lambda = 0").df
        2
        """
        return hypotheses.wald_test(self._fitted, restrictions)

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
        >>> result.score_test(0.5).name
        'Score test of λ = 0.5'
        """
        return likelihood_test(self._fitted, "score", "The score test", null)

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
        >>> ((low, high),) = result.lr_interval(0.95)
        >>> round(result.lr_test(high, robust=True).pvalue, 3)
        0.05
        """
        name = LR if robust else "lr"
        return likelihood_test(self._fitted, name, "The likelihood-ratio test", null)

    def hausman_test(self) -> ChiSquareTest:
        """Test the QMLE against the CMLE: are the group effects unrelated to the covariates?

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> result.hausman_test().name
        'Hausman test against the CMLE'
        """
        return likelihood_test(self._fitted, "hausman", "The Hausman test")

    def equal_variances_test(self) -> ChiSquareTest:
        """The QMLE's or the CMLE's test that every category has the same error variance.

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> peersim.fit(formula, pupils, group="team", category="tutor").equal_variances_test().df
        1
        """
        return likelihood_test(self._fitted, "equal_variances", "The test of equal variances")

    def hansen_test(self) -> ChiSquareTest:
        """Hansen's test of the overidentifying restrictions of GMM, or of 2SLS.

        That of 2SLS is the two-step J, with the fit's clusters. It needs two strong instruments.

        Returns
        -------
        ChiSquareTest
            With `name`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> gmm = peersim.fit("score ~ baseline", pupils, group="team", estimator="gmm")
        >>> gmm.hansen_test().df > 0
        True
        """
        return hypotheses.hansen_test(self._fitted)

    def permutation_test(
        self, term: str, permutations: int = 2000, seed: int = 0, *, progress: bool = True
    ) -> PermutationTest:
        """Test a term of the reduced form by reshuffling the members within their pools.

        It assumes that members were assigned to groups at random, and holds with few groups. The
        p-value is the share of reshuffles, with the sample, whose |t| is as large as the fit's.

        Parameters
        ----------
        term : str
            One that involves the peers, by its name in `params`.
        permutations : int, default 2000
        seed : int, default 0
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        PermutationTest
            With `name`, `statistic` (the term's t), `pvalue`, `permutations` and `failed`.

        Examples
        --------
        >>> reduced = peersim.fit(formula, pupils, group="team", estimator="reduced_form")
        >>> reduced.permutation_test("peer(baseline)", 199).pvalue
        0.005
        """
        keys = {"permutations": permutations, "seed": seed, "progress": progress}
        return permutation_test(self._fitted, term, parse(PermutationSettings, keys))

    # The profile likelihood

    def profile(self, lambdas: Sequence[float] | None = None) -> pd.Series:
        """The QMLE's log-likelihood at each λ, maximised over the rest within the model's bounds.

        Parameters
        ----------
        lambdas : list of float, optional
            At most 100,000, in [−1, 1). By default, steps of 0.01, and finer ones near the peak.

        Returns
        -------
        pandas.Series
            Of the same likelihood as `loglik`, indexed by λ.

        Examples
        --------
        >>> bool(result.profile([0, 0.9]).max() < result.loglik)
        True
        """
        return hypotheses.profile(self._fitted, lambdas)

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
        >>> result.plot_profile().get_suptitle()
        'Profile likelihood of λ'
        """
        from peersim.fitting import plots

        level = self._at_level(level)
        return plots.plot_profile(self._fitted, Report(self._fitted, level).intervals, level)

    # Simulation and tables

    def experiment(self, **keys: Any) -> "Experiment":
        """An experiment on this fit's members, with its formula, its estimator and its estimates.

        The errors are drawn from the fit's residuals, rescaled to the fitted variances. The group
        effects are normal and independent, and a reduced form has λ = 0. A run stores the
        estimates and their names, but no residual and no row of the data.

        Parameters
        ----------
        **keys
            Those of `Experiment`, which replace the fit's own. `beta`, `error` and `group_effect`
            replace only what they name, so `error="normal"` keeps the fitted variances. Other
            `estimators` take the fit's `subset` and `cluster_by`, unless they set their own. It
            has the columns that the fit used; for others, give `data`.

        Returns
        -------
        Experiment
            For `run`, `power` or `simulate`.

        Warns
        -----
        PeersimWarning
            If its samples would be unlike the data, as where whole clusters share shocks.

        Examples
        --------
        >>> result.experiment(name="pilot", sweep={"lambda": [0, 0.3]}).designs
        ['pilot[lambda=0]', 'pilot[lambda=0.3]']
        """
        from peersim.studies.experiment import Experiment

        estimator = self._fitted.estimator
        tests = dict.fromkeys([*estimator.reported_tests, *estimator.capabilities.lambda_tests])
        document = document_of(self._fitted, (*tests,), {"level": self._level} | keys)
        document.cautions = tuple(cautions(self._fitted))
        experiment = Experiment._of(document)
        for note in document.cautions:
            warnings.warn(str(note), PeersimWarning, stacklevel=2)
        return experiment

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

        It is a run of the fit's `experiment`, which keeps the groups and covariates. It shows how
        the method does if the model is right, not whether the model is right.

        Parameters
        ----------
        replications : int, default 2000
        seed : int, default 0
        error : str or mapping, default "normal"
            The errors' distribution, as in an experiment but without `variance`. "residuals" draws
            them from the fit's own, as `experiment` does.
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
        >>> check = result.check(50)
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
        tests: Sequence[AnyTest] = (),
        combine: str | Sequence[str] = (),
        check: CheckResult | None = None,
        labels: Mapping[str, str] | None = None,
        all_terms: bool = False,
        sensitivity: bool | None = None,
        effects: bool = False,
        digits: int | None = None,
        stars: bool = False,
        notes: bool = True,
    ) -> Printout:
        """The result as a table.

        Parameters
        ----------
        format : {"text", "latex", "html", "markdown", "csv", "json"}, default "text"
            LaTeX, HTML and Markdown are for print: they have symbols, and no advice to the analyst.
            CSV and JSON are for programs: they have every digit and term, under the names of
            `params`, and the score set.
        tests : list, optional
            Further tests to show, such as those of `wald_test` and `permutation_test`.
        combine : str or list of str, optional
            Further rows, as `linear_combination` takes them.
        check : CheckResult, optional
            What `check` returned, to show below.
        labels : mapping from str to str, optional
            What to call terms and columns, as plain text. A label for `x` also serves `peer(x)`,
            its levels and its interactions.
        all_terms : bool, default False
            List every dummy of a factor that has more than ten.
        sensitivity : bool, optional
            By default, a table for people shows the QMLE's cautious and joint intervals. True adds
            every row of `sensitivity()`, in CSV and JSON too. False computes nothing.
        effects : bool, default False
            Show `effects()` in place of the coefficients.
        digits : int, optional
            The decimals of estimates, standard errors and intervals. By default, as many as the
            standard errors call for.
        stars : bool, default False
            Mark p-values below 0.1, 0.05 and 0.01 with one, two and three stars.
        notes : bool, default True
            False leaves only the legend, and any tests that you asked for. CSV and JSON keep all
            their notes.

        Returns
        -------
        str
            The table. A notebook displays it as one.

        Examples
        --------
        >>> "Peer mean of entry test" in result.summary("latex", labels={"baseline": "entry test"})
        True
        """
        audience = Audience.of(checked_format(format, *self._exports))
        keys = {"sensitivity": sensitivity, "effects": effects, "digits": digits, "stars": stars}
        choices = Choices.checked([self._fitted], **keys, notes=notes)
        if choices.effects and len(combine):
            raise ConfigError(
                f"{named('combine')} sums coefficients, and {named('effects')} shows other figures"
                " under their names. Leave one of them out."
            )
        report = Report(self._fitted, self._level, audience, choices, tests, check, combine)
        naming = Naming([self._fitted], labels, fold=not all_terms, effects=choices.effects)
        return self._printout(format, report, naming)

    def _page(self, audience: Audience, report: Report, naming: Naming) -> Page:
        return summary_page(report, naming)

    def _export(self, format: str, report: Report, naming: Naming) -> Printout:
        return export.as_csv(report) if format == "csv" else export.as_json(report)

    @property
    def _notes(self) -> list[Note]:
        return [*pool_notes(self._fitted), *Report(self._fitted, self._level).fit_notes()]

    def _by_name(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._fitted.estimated.names), name=name, copy=True)

    def _at_level(self, level: float | None) -> float:
        return self._level if level is None else hypotheses.checked_level(level, stacklevel=4)
