"""Least squares and 2SLS, with errors that allow for what the members of a group share."""

from typing import NamedTuple

import numpy as np

from peersim.inference.covariance import sandwich
from peersim.inference.few_groups import Influence
from peersim.inference.variables import Clustering, Variables
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import inverse


class Regression(NamedTuple):
    slopes: Floats  # (B, P)
    cov: Floats  # (B, P, P)
    residual: Floats  # (B, K, 1)
    influence: Influence


def regress(
    variables: Variables, regressors: Floats, se: Clustering, fitted: Floats | None = None
) -> Regression:
    """Regress the outcome on `regressors` (B, K, P): by 2SLS, given their `fitted` values."""
    instruments = regressors if fitted is None else fitted
    outcome = variables.columns([0])
    cross = instruments.mT @ variables.gram
    bread = inverse(cross @ instruments)
    slopes = bread @ (cross @ outcome)
    residual = outcome - regressors @ slopes
    scores = variables.scores(instruments, residual, se)
    factor = variables.correction(se, regressors.shape[2])[:, None, None]
    cov = factor * sandwich(bread, scores.mT @ scores)
    df = variables.conventional_clusters - 1 if se == "cluster" else None
    influence = Influence(variables, instruments, np.eye(slopes.shape[1]), conventional_df=df)
    return Regression(slopes[..., 0], cov, residual, influence)
