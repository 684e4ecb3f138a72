"""Tests of the model's assumptions that hold without normal errors.

Each is a contrast of estimates. The contrast is taken to first order about a point that obeys the
hypothesis, where it is a sum of the groups' influences, and its covariance is their outer product.
The exact contrast has the same limit, but rejects a true hypothesis far too often in samples of a
few hundred groups.
"""

import numpy as np

from peersim.errors import ConfigError
from peersim.inference.covariance import Curvature
from peersim.inference.fit import ChiSquare, LikelihoodFit
from peersim.model.blocks import within_blocks
from peersim.model.identification import require_two_sizes
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import (
    generalised_inverse,
    inverse_root,
    pseudo_inverse,
    quadratic_form,
    sandwich,
)
from peersim.model.sample import Cells
from peersim.model.variances import VarianceModel
from peersim.wording import option

# A direction with less than this share of the reference variance adds no degree of freedom.
_RANK_TOLERANCE = 1e-6


def _test(title: str, contrast: Floats, variance: Floats, reference: Floats) -> ChiSquare:
    """Test that `contrast` (B, n) has mean zero.

    Units in which the covariance `reference` is the identity make the rank free of scale.
    """
    units = inverse_root(reference).mT
    precision, rank = pseudo_inverse(sandwich(units, variance), _RANK_TOLERANCE)
    statistic = quadratic_form(precision, (units @ contrast[..., None])[..., 0])
    return ChiSquare(statistic, rank, title, "the information is singular")


def _within_part(point: Curvature) -> tuple[Curvature, np.ndarray]:
    """The CMLE's likelihood at the same values of its parameters, and where those are in δ."""
    sample = point.sample
    within = within_blocks(sample)
    parameters = point.blocks.parameters(sample)
    shared = np.array([parameters.index(parameter) for parameter in within.parameters(sample)])
    return Curvature(sample, within, point.params.take(shared, axis=1)), shared


def require_hausman(cells: Cells, variance_model: VarianceModel) -> None:
    if variance_model.error != "constant":
        raise ConfigError(
            "The Hausman test compares with the CMLE, which needs an error variance that does not"
            f" move with size. Leave out {option('error_variance', 'size')}."
        )
    require_two_sizes(cells, "The Hausman test compares with the CMLE, which")


def hausman(fit: LikelihoodFit, null: float = 0.0, level: float = 0.95) -> ChiSquare:
    """Contrast the CMLE with the QMLE in λ and the coefficients that both estimate.

    Both influences are taken at the QMLE and with the expected information, so a direction in which
    the two cannot differ has exactly no variance, and the rank is sharp.
    """
    qmle = fit.curvature
    cmle, shared = _within_part(qmle)
    slopes = cmle.blocks.layout.slopes
    of_cmle = cmle.gamma_inverse.take(slopes, axis=2)
    of_qmle = qmle.gamma_inverse.take(shared[slopes], axis=2)
    influence = cmle.scores @ of_cmle
    contrast = (influence - qmle.scores @ of_qmle).sum(axis=1)
    variance = qmle.variance_of(of_qmle, less=influence)
    return _test("Hausman test against the CMLE", contrast, variance, of_cmle.take(slopes, axis=1))


def require_categories(cells: Cells, variance_model: VarianceModel) -> None:
    if variance_model.error != "constant":
        raise ConfigError(
            "The test of equal variances compares one variance for each category, but"
            f" {option('error_variance', 'size')} gives each two, at its own sizes. Leave it out."
        )
    if len(cells.levels) < 2:
        raise ConfigError("The test of equal variances needs two or more categories.")


def equal_variances(fit: LikelihoodFit, null: float = 0.0, level: float = 0.95) -> ChiSquare:
    """Contrast the categories' σ²ε, about the point where all have their common value."""
    point = fit.curvature
    sample = fit.sample
    if np.ptp(sample.cells.size) == 0:
        # With one group size the hypothesis can leave λ unidentified. The between blocks would
        # then be weighted by an estimate that has fitted their noise; the within ones are not.
        point = _within_part(point)[0]
    layout = point.blocks.layout
    params = point.params.copy()
    errors = layout.error_variance
    df = (sample.counts * sample.cells.within_df) @ sample.cells.membership
    params[:, errors] = np.average(params[:, errors], axis=1, weights=df, keepdims=True)
    params[:, layout.group_variance] = np.maximum(params[:, layout.group_variance], 0)
    common = Curvature(sample, point.blocks, params)
    columns = np.diff(generalised_inverse(common.gamma)[:, :, errors], axis=2)
    contrast = (common.scores @ columns).sum(axis=1)
    variance = common.variance_of(columns)
    return _test("Test of equal variances", contrast, variance, np.diff(columns[:, errors], axis=1))
