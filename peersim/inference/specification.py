"""Tests of the model's assumptions that hold without normal errors.

Each is a contrast of estimates. The contrast is taken to first order about a point that obeys the
hypothesis, where it is a sum of the groups' influences, and its covariance is their outer product.
The exact contrast has the same limit, but rejects a true hypothesis far too often in samples of a
few hundred groups.
"""

from collections.abc import Sequence

import numpy as np

from peersim.errors import ConfigError
from peersim.inference.chi_square import ChiSquare
from peersim.inference.covariance import Curvature
from peersim.model.blocks import blocks_of
from peersim.model.identification import require_two_sizes
from peersim.model.information import outer_product
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import (
    generalised_inverse,
    inverse_root,
    pseudo_inverse,
    quadratic_form,
)
from peersim.model.sample import Cells, Sample

# A direction with less than this share of the reference variance adds no degree of freedom.
_RANK_TOLERANCE = 1e-6


def _test(sample: Sample, influence: Floats, reference: Floats) -> ChiSquare:
    """Test that the sum of `influence` (B, R, n) has mean zero.

    Units in which the covariance `reference` is the identity make the rank free of scale.
    """
    influence = influence @ inverse_root(reference)
    precision, rank = pseudo_inverse(outer_product(sample, influence), _RANK_TOLERANCE)
    return ChiSquare(quadratic_form(precision, influence.sum(axis=1)), rank)


def _within_part(fit: Curvature) -> Curvature:
    """The CMLE's likelihood, at the QMLE's values of its parameters."""
    sample, first = fit.sample, fit.blocks.first_beta
    shared = fit.params.take([0, *range(2, first), *(first + sample.varying[1:] - 1)], axis=1)
    return Curvature(sample, blocks_of(sample, between=False), shared)


def require_hausman(cells: Cells) -> None:
    require_two_sizes(cells, "The Hausman test compares with the CMLE, which")


def hausman(qmle: Curvature) -> ChiSquare:
    """Contrast the CMLE with the QMLE in λ and the coefficients that both estimate.

    Both influences are taken at the QMLE and with the expected information, so a direction in which
    the two cannot differ has exactly no variance, and the rank is sharp.
    """
    sample, first = qmle.sample, qmle.blocks.first_beta
    in_qmle = np.array([0, *(first + sample.varying[1:] - 1)])
    in_cmle = np.array([0, *range(first - 1, first + len(sample.varying) - 2)])
    cmle = _within_part(qmle)
    columns = cmle.gamma_inverse.take(in_cmle, axis=2)
    influence = cmle.scores @ columns - qmle.scores @ qmle.gamma_inverse.take(in_qmle, axis=2)
    return _test(sample, influence, columns.take(in_cmle, axis=1))


def require_categories(names: Sequence[str]) -> None:
    if sum(name.startswith("sigma2_eps") for name in names) < 2:
        raise ConfigError("The test of equal variances needs two or more categories.")


def equal_variances(fit: Curvature) -> ChiSquare:
    """Contrast the categories' σ²ε, about the point where all have their pooled value."""
    if fit.blocks.between and np.ptp(fit.sample.cells.size) == 0:
        # With one group size the hypothesis can leave λ unidentified. The between blocks would
        # then be weighted by an estimate that has fitted their noise; the within ones are not.
        fit = _within_part(fit)
    sample, blocks, params = fit.sample, fit.blocks, fit.params.copy()
    errors = slice(1 + blocks.between, blocks.first_beta)
    df = (sample.counts * (sample.cells.seen - 1)) @ sample.cells.membership
    params[:, errors] = np.average(params[:, errors], axis=1, weights=df, keepdims=True)
    params[:, 1] = np.maximum(params[:, 1], 0)
    pooled = Curvature(sample, blocks, params)
    columns = np.diff(generalised_inverse(pooled.gamma)[:, :, errors], axis=2)
    return _test(sample, pooled.scores @ columns, np.diff(columns[:, errors], axis=1))
