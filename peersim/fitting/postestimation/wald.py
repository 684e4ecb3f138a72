"""Inference from the estimates and their covariance alone, which every estimator has."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from peersim.errors import ConfigError, EstimationError
from peersim.estimators.estimates import Estimates, Flag
from peersim.fitting.estimating.estimation import Estimation
from peersim.fitting.postestimation.hypotheses import ChiSquareTest, LambdaTest, single_test
from peersim.fitting.postestimation.restrictions import parse_restrictions
from peersim.inference.chi_square import ChiSquare
from peersim.model.numerics.linalg import inverse, quadratic_form
from peersim.parameters import PEER_EFFECT


@np.errstate(all="ignore")
def table(estimates: Estimates, level: float = 0.95) -> pd.DataFrame:
    """A row for each parameter that has an estimate, with its test against 0 and its interval.

    An estimate on a bound, or at a limit, has no test.
    """
    estimate = estimates.params[0]
    error = estimates.std_errors[0]
    is_at_edge = estimates.flags[0] & (Flag.ON_BOUND | Flag.AT_LIMIT) > 0
    statistic = np.where(is_at_edge, np.nan, estimate / error)
    reach = special.ndtri((1 + level) / 2) * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "pvalue": 2 * special.ndtr(-np.abs(statistic)),
        "lower": estimate - reach,
        "upper": estimate + reach,
    }
    return pd.DataFrame(columns, pd.Index(estimates.names))[~np.isnan(estimate)]


def covariance(fitted: Estimation) -> pd.DataFrame:
    """That of the parameters that have an estimate."""
    estimates = fitted.estimates
    found = ~np.isnan(estimates.params[0])
    names = pd.Index(estimates.names)[found]
    return pd.DataFrame(estimates.cov[0][np.ix_(found, found)], names, names)


@np.errstate(all="ignore")  # Where the test has no value, that is said in words.
def test(fitted: Estimation, restrictions: str | Sequence[str]) -> ChiSquareTest:
    """Test Rδ = q by (Rδ − q)′(RVR′)⁻¹(Rδ − q), where V is the covariance of the estimates δ."""
    rows = table(fitted.estimates)
    matrix, values = parse_restrictions(restrictions, list(rows.index))
    is_used = matrix.any(axis=0)
    matrix = matrix[:, is_used]
    rows = rows[is_used]

    untestable = rows.index[rows["pvalue"].isna()]
    if len(untestable):
        raise EstimationError(
            f"No Wald test for {untestable[0]}: it is on its bound, or has no standard error."
        )
    if len(rows) > 1 and not fitted.estimator.gives_covariance:
        raise ConfigError(
            f"'{fitted.estimator.method}' gives standard errors but no covariances, so a Wald test"
            " can restrict only one parameter."
        )

    cov = covariance(fitted).loc[rows.index, rows.index].to_numpy()
    gap = matrix @ rows["estimate"].to_numpy() - values
    statistic = quadratic_form(inverse((matrix @ cov @ matrix.T)[None]), gap[None])
    text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
    found = single_test(
        ChiSquare(statistic, len(matrix), f"Wald test of {text}", "its covariance is not definite")
    )
    if list(rows.index) != [PEER_EFFECT.name]:
        return found
    null = float(values[0] / matrix[0, 0]) + 0  # Adding 0 turns −0 into 0.
    return LambdaTest(**vars(found), method="wald", null=null)
