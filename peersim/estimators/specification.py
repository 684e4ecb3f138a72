"""Tests of the QMLE's assumptions that hold without normal errors."""

from collections.abc import Sequence

import numpy as np

from peersim.errors import ConfigError
from peersim.estimators.base import ChiSquare
from peersim.estimators.cmle import Cmle, require_two_sizes
from peersim.estimators.covariance import Curvature
from peersim.model.blocks import blocks_of
from peersim.model.compiled import Floats
from peersim.model.information import outer_product
from peersim.model.linalg import inverse, inverse_root, pseudo_inverse, quadratic_form
from peersim.model.sample import Cells

# A contrast with less than this share of the CMLE's variance is one on which both estimators
# agree to first order. It adds no degree of freedom.
_RANK_TOLERANCE = 1e-6


def require_hausman(cells: Cells) -> None:
    require_two_sizes(cells, "The Hausman test compares with the CMLE, which")


def hausman(qmle: Curvature) -> ChiSquare:
    """Contrast the CMLE with the QMLE in λ and the coefficients that both estimate.

    The contrast's covariance is the outer product of the groups' influences on it. Both
    estimators' influences are taken at the QMLE and with the expected information, so that a
    direction in which they cannot differ has exactly no variance, and the rank is sharp.
    """
    sample, first = qmle.sample, qmle.blocks.first_beta
    in_qmle = np.array([0, *(first + sample.varying[1:] - 1)])
    in_cmle = np.array([0, *range(first - 1, first + len(sample.varying) - 2)])
    shared = qmle.params.take([0, *range(2, first), *in_qmle[1:]], axis=1)
    cmle = Curvature(sample, blocks_of(sample, between=False), shared)

    influence = cmle.scores @ cmle.gamma_inverse.take(in_cmle, axis=2)
    influence -= qmle.scores @ qmle.gamma_inverse.take(in_qmle, axis=2)
    contrast = Cmle(se="normal").estimate(sample).params.take(in_cmle, axis=1)
    contrast -= qmle.params.take(in_qmle, axis=1)

    # Units in which the CMLE's covariance is the identity make the rank free of the data's units.
    units = inverse_root(cmle.gamma_inverse.take(in_cmle, axis=1).take(in_cmle, axis=2))
    precision, rank = pseudo_inverse(outer_product(sample, influence @ units), _RANK_TOLERANCE)
    return ChiSquare(quadratic_form(precision, (contrast[:, None] @ units)[:, 0]), rank)


def _error_variances(names: Sequence[str]) -> list[int]:
    return [i for i, name in enumerate(names) if name.startswith("sigma2_eps")]


def require_categories(names: Sequence[str]) -> None:
    if len(_error_variances(names)) < 2:
        raise ConfigError(
            "The test of equal variances needs the variances of two or more categories."
        )


def equal_variances(names: Sequence[str], params: Floats, cov: Floats) -> ChiSquare:
    """Wald test that every category has one σ²ε, in logarithms, which are nearer to normal."""
    first, *_, last = _error_variances(names)
    errors = slice(first, last + 1)
    variances = params[:, errors]
    log_cov = cov[:, errors, errors] / (variances[:, :, None] * variances[:, None, :])
    contrast_cov = np.diff(np.diff(log_cov, axis=1), axis=2)
    contrast = np.diff(np.log(variances), axis=1)
    return ChiSquare(quadratic_form(inverse(contrast_cov), contrast), contrast.shape[1])
