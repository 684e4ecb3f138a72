"""Inference on a fit's parameters: its tests, its profile likelihood, and Wald's method."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from peersim.errors import ConfigError, EstimationError, PeersimWarning
from peersim.estimators.estimates import Estimates
from peersim.estimators.restrictions import Restrictions, lack_wald_test, title_of
from peersim.fitting.estimation import Estimation
from peersim.fitting.permutation import PermutationTest
from peersim.inference.few_groups import two_sided_pvalue
from peersim.inference.fit import ChiSquare, LikelihoodFit
from peersim.inference.registry import ALL_TESTS
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT
from peersim.printing import PrintedTest, p_equals
from peersim.settings import Listed, Number, Settings, listed, parse
from peersim.wording import Phrase, named

_LEAST_USUAL_LEVEL = 0.5
_NOTABLE_RATIO = 1.2  # of two χ² statistics, which is a tenth of a standard error
_MOST_LAMBDAS = 100_000
_Lambda = Annotated[Number, Field(ge=-1, lt=1)]


@dataclass(frozen=True)
class ChiSquareTest(PrintedTest):
    """A test whose statistic is χ² under its hypothesis, given many groups.

    Attributes
    ----------
    name : str
        The test and its hypothesis, in words.
    statistic : float
    df : int
        The degrees of freedom.
    pvalue : float
        That of a Wald test allows for few groups.
    """

    name: str
    statistic: float
    df: int
    pvalue: float
    _denominator_df: float = field(default=math.inf, kw_only=True, repr=False)  # of Hotelling's F
    _title: Phrase | None = field(default=None, kw_only=True, repr=False)  # if it names parameters

    @property
    def _line(self) -> Note:
        is_f = math.isfinite(self._denominator_df)
        return Note.of(
            "chi_square_test",
            title=self._title or self.name,
            df=self.df,
            statistic=self.statistic,
            pvalue=p_equals(self.pvalue),
            denominator_df=round(self._denominator_df, 1) if is_f else None,
        )


@dataclass(frozen=True)
class LambdaTest(ChiSquareTest):
    """A test of λ = `null` alone, which a table holds against its intervals."""

    method: str
    null: float


AnyTest = ChiSquareTest | PermutationTest


class _Arguments(Settings):
    level: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    null: _Lambda = 0.0
    lambdas: Annotated[tuple[_Lambda, ...], Listed] = ()


def checked_level(level: float, stacklevel: int = 3) -> float:
    level = parse(_Arguments, {"level": level}).level
    if level < _LEAST_USUAL_LEVEL:
        warnings.warn(
            f"{named('level')} is the confidence level, so {level:g} gives {100 * level:g}%"
            f" intervals. If you mean a significance level, as statsmodels' alpha is, give"
            f" {1 - level:g}.",
            PeersimWarning,
            stacklevel=stacklevel,
        )
    return level


def _single_test(test: ChiSquare) -> ChiSquareTest:
    """Return the test of a batch of one, or raise an error that says why it has no value."""
    pvalue = float(test.pvalue[0])
    if math.isnan(pvalue):
        raise EstimationError(f"{test.title} has no value here: {test.why_not}.")
    statistic = max(float(test.statistic[0]), 0.0)
    return ChiSquareTest(test.title, statistic, int(np.ravel(test.df)[0]), pvalue)


def run_test(fitted: Estimation, name: str, null: float = 0.0) -> ChiSquareTest:
    """Run one of `ALL_TESTS` on the fit, or give one that its estimator ran."""
    found = _single_test(fitted.test(name, null))
    if name in ALL_TESTS and ALL_TESTS[name].of_lambda:
        return LambdaTest(**vars(found), method=name, null=null)
    return found


@np.errstate(all="ignore")
def hansen_test(fitted: Estimation) -> ChiSquareTest:
    if "hansen" in fitted.found.tests:
        return run_test(fitted, "hansen")
    first_stage = fitted.found.first_stage
    if first_stage is None:
        raise fitted.refusal("Hansen's test", "GMM and 2SLS")
    if fitted.estimator.error_kind.is_adjusted:
        return _single_test(first_stage.hansen("adjusted"))
    test = _single_test(first_stage.hansen("cluster"))
    if fitted.sample.clusters is None:
        adjusted = _single_test(first_stage.hansen("adjusted"))
        if test.statistic > _NOTABLE_RATIO * adjusted.statistic:
            note = Note.of("hansen_in_small_pools", pvalue=p_equals(adjusted.pvalue))
            warnings.warn(str(note), PeersimWarning, stacklevel=4)
    return test


def likelihood_test(fitted: Estimation, name: str, asked: str, null: float = 0.0) -> ChiSquareTest:
    """Run a test that the user `asked` for, or refuse the estimator or the null."""
    fitted.likelihood(name, asked)
    null = parse(_Arguments, {"null": null}).null
    _require_defined(fitted, "null", [null])
    return run_test(fitted, name, null)


@np.errstate(all="ignore")
def profile(fitted: Estimation, lambdas: Sequence[float] | None) -> pd.Series:
    """ln L by λ, in the outcome's own unit. A λ at which it has no value is left out."""
    fit = likelihood_to_profile(fitted)
    if lambdas is None:
        grid = fit.grid()
    elif np.size(lambdas) > _MOST_LAMBDAS:
        raise ConfigError(f"'lambdas' must list at most {_MOST_LAMBDAS:,} values.")
    else:
        grid = list(parse(_Arguments, {"lambdas": np.ravel(lambdas)}).lambdas)
        _require_defined(fitted, "lambdas", grid)
    logliks = [fitted.in_outcomes_unit(fit.at(lam).loglik)[0] for lam in grid]
    return pd.Series(logliks, pd.Index(grid, name=PEER_EFFECT.name), name="loglik").dropna()


def likelihood_to_profile(fitted: Estimation) -> LikelihoodFit:
    fit = fitted.likelihood("lr", "The profile likelihood")
    if fit.is_outside_bounds[0]:
        message = (
            "The profile keeps to the model's bounds, and this estimate is outside them. So the"
            f" profile peaks elsewhere, at λ = {fit.peak[0]:.3f}."
        )
        warnings.warn(message, PeersimWarning, stacklevel=5)
    return fit


def _require_defined(fitted: Estimation, argument: str, lambdas: list[float]) -> None:
    if -1 in lambdas and 2 in fitted.sample.cells.size:
        raise ConfigError(
            f"'{argument}' must be above -1 here: the likelihood is not defined at λ = -1 when a"
            " group has two members."
        )


@np.errstate(all="ignore")
def wald_table(estimates: Estimates, level: float = 0.95) -> pd.DataFrame:
    """A row for each parameter that has an estimate, with its test against 0 and its interval.

    An estimate on a bound, or at a limit, has no test. With too few groups, one has neither.
    """
    estimate = estimates.params[0]
    error = estimates.std_errors[0]
    df = estimates.df[0]
    statistic = np.where(estimates.at_edge[0], np.nan, estimate / error)
    lower, upper = estimates.wald_ends(level)
    columns = {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "pvalue": two_sided_pvalue(statistic, df),
        "lower": lower[0],
        "upper": upper[0],
    }
    return pd.DataFrame(columns, pd.Index(estimates.names))[~np.isnan(estimate)]


@np.errstate(all="ignore")  # Where the test has no value, that is said in words.
def wald_test(fitted: Estimation, typed: str | Sequence[str]) -> ChiSquareTest:
    estimates = fitted.estimated
    text = ", ".join(map(str, listed(typed)))
    restrictions = Restrictions.parse(text, estimates.names, fitted.terms)
    restricted = estimates.select(restrictions.columns)
    (untestable,) = lack_wald_test(restricted)
    if untestable.any():
        raise EstimationError(
            f"No Wald test for {restricted.names[untestable.argmax()]}: it is on its bound, or has"
            " no standard error."
        )
    restrictions.require_testable_by(fitted.estimator)

    title = title_of(text, estimates.names)
    test = restrictions.test(estimates)
    df = float(test.denominator_df[0])
    if math.isnan(df):
        raise EstimationError(
            f"{title} has no value here: it rests in effect on too few groups or clusters. It"
            " needs two more than there are restrictions, and three for each restriction alone."
        )
    found = _single_test(test.chi_square._replace(title=str(title)))
    found = replace(found, pvalue=float(test.pvalue[0]), _denominator_df=df, _title=title)
    if restricted.names != (PEER_EFFECT.name,):
        return found
    null = (
        float(restrictions.values[0] / restrictions.matrix[0, 0]) + 0
    )  # Adding 0 turns −0 into 0.
    return LambdaTest(**vars(found), method="wald", null=null)
