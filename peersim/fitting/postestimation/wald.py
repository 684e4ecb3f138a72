"""Inference from the estimates and their covariance alone, which every estimator has."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from peersim.errors import ConfigError, EstimationError
from peersim.estimators.estimates import Estimates, Flag
from peersim.fitting.estimating.estimation import Estimation
from peersim.fitting.postestimation.hypotheses import ChiSquareTest, LambdaTest, single_test
from peersim.fitting.postestimation.restrictions import parse_restrictions
from peersim.inference.chi_square import ChiSquare
from peersim.inference.few_groups import critical_value, hotelling_pvalue, two_sided_pvalue
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import inverse, quadratic_form
from peersim.parameters import PEER_EFFECT


def by_name(estimates: Estimates, values: Floats, name: str) -> pd.Series:
    """The `values` (1, P) of the parameters that have an estimate."""
    return pd.Series(values[0], pd.Index(estimates.names), name=name)[
        ~np.isnan(estimates.params[0])
    ]


@np.errstate(all="ignore")
def table(estimates: Estimates, level: float = 0.95) -> pd.DataFrame:
    """A row for each parameter that has an estimate, with its test against 0 and its interval.

    An estimate on a bound, or at a limit, has no test. With too few groups, one has neither.
    """
    estimate = estimates.params[0]
    error = estimates.std_errors[0]
    df = estimates.df[0]
    statistic = np.where(_is_at_edge(estimates), np.nan, estimate / error)
    reach = critical_value(level, df) * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "pvalue": two_sided_pvalue(statistic, df),
        "lower": estimate - reach,
        "upper": estimate + reach,
    }
    return pd.DataFrame(columns, pd.Index(estimates.names))[~np.isnan(estimate)]


def _is_at_edge(estimates: Estimates) -> np.ndarray:
    return estimates.flags[0] & (Flag.ON_BOUND | Flag.AT_LIMIT) > 0


def covariance(fitted: Estimation) -> pd.DataFrame:
    """That of the parameters that have an estimate."""
    estimates = fitted.estimates
    found = ~np.isnan(estimates.params[0])
    names = pd.Index(estimates.names)[found]
    return pd.DataFrame(estimates.cov[0][np.ix_(found, found)], names, names)


@np.errstate(all="ignore")  # Where the test has no value, that is said in words.
def test(fitted: Estimation, restrictions: str | Sequence[str]) -> ChiSquareTest:
    """Test Rδ = q by (Rδ − q)′(RVR′)⁻¹(Rδ − q), where V is the covariance of the estimates δ."""
    estimates = fitted.estimates.select(
        np.flatnonzero(~np.isnan(fitted.estimates.params[0])).tolist()
    )
    matrix, values = parse_restrictions(restrictions, list(estimates.names))
    used = np.flatnonzero(matrix.any(axis=0)).tolist()
    matrix = matrix[:, used]
    estimates = estimates.select(used)

    untestable = _is_at_edge(estimates) | np.isnan(estimates.std_errors[0])
    if untestable.any():
        raise EstimationError(
            f"No Wald test for {estimates.names[untestable.argmax()]}: it is on its bound, or has"
            " no standard error."
        )
    if len(used) > 1 and not fitted.estimator.capabilities.gives_covariance:
        raise ConfigError(
            f"'{fitted.estimator.method}' gives standard errors but no covariances, so a Wald test"
            " can restrict only one parameter."
        )

    text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
    found = _test(estimates, matrix, values, f"Wald test of {text}")
    if estimates.names != (PEER_EFFECT.name,):
        return found
    null = float(values[0] / matrix[0, 0]) + 0  # Adding 0 turns −0 into 0.
    return LambdaTest(**vars(found), method="wald", null=null)


def _test(estimates: Estimates, matrix: Floats, values: Floats, title: str) -> ChiSquareTest:
    df = math.inf if estimates.influence is None else estimates.influence.joint_df(matrix)
    if math.isnan(df):
        raise EstimationError(
            f"{title} has no value here: it rests in effect on too few groups or clusters. It"
            " needs two more than there are restrictions, and three for each restriction alone."
        )
    gap = matrix @ estimates.params[0] - values
    statistic = quadratic_form(inverse(matrix @ estimates.cov @ matrix.T), gap[None])
    found = single_test(ChiSquare(statistic, len(matrix), title, "its covariance is not definite"))
    if math.isinf(df):
        return found
    pvalue = hotelling_pvalue(found.statistic, found.df, df)
    return replace(found, pvalue=pvalue, _denominator_df=df)
