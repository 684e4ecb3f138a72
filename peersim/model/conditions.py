"""The paper's moment conditions χ, summed over each cell, with their Jacobians and covariance.

A cell's moments are ordered (χʷ, χᶻʷ), then (χᵇ, χᶻᵇ) if there are between blocks: M = 1 + k
or 2 + 2k of them.
"""

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.moments import Cumulants, excess_covariance, group_moments
from peersim.model.numerics.compiled import Floats
from peersim.model.sample import Cells, Sample


def _paper_scale(cells: Cells, blocks: Blocks) -> Floats:
    """(C, M) factors that turn the blocks' moments, which weight between terms by m, into χ."""
    parts = [np.ones(len(cells)), 1 / cells.size][: blocks.kinds]
    return np.repeat(np.column_stack(parts), blocks.gram.shape[-1], axis=1)


def _by_cell(cells: Cells, blocks: Blocks, values: Floats) -> Floats:
    """(B, n, 1 + k, X) by block, to (B, C, M, X) by cell."""
    joined = np.concatenate(np.split(values, blocks.kinds, axis=1), axis=2)
    return joined * _paper_scale(cells, blocks)[..., None]


def _jacobian(blocks: Blocks, with_outcome: Floats, with_residual: Floats) -> Floats:
    """Assemble (B, n, 1 + k, P) from (y′u, z′y) (B, n, 1 + k) and z′u (B, n, k)."""
    first, k = blocks.layout.beta.start, with_residual.shape[2]
    jacobian = np.zeros((*with_outcome.shape, first + k))
    jacobian[..., 0] = blocks.slope[:, None] * with_outcome
    jacobian[..., 0, 0] *= 2
    jacobian[..., 0, 1:first] = -blocks.df[..., None] * blocks.loading
    jacobian[..., 0, first:] = -2 * with_residual
    jacobian[..., 1:, first:] = -blocks.gram[..., 1:, 1:]
    return jacobian


def observed(cells: Cells, blocks: Blocks, params: Floats) -> tuple[Floats, Floats]:
    """Return χ (B, C, M, 1) and its derivative in δ (B, C, M, P)."""
    weights = np.empty(blocks.gram.shape[:3])
    weights[..., 0] = blocks.multiplier(params)
    weights[..., 1:] = -params[:, None, blocks.layout.beta]
    cross = (blocks.gram @ weights[..., None])[..., 0]  # (y′u, z′u)
    chi = cross.copy()
    chi[..., 0] = (weights * cross).sum(axis=2) - blocks.df * blocks.variance(params)
    with_outcome = np.concatenate([cross[..., :1], blocks.gram[..., 1:, 0]], axis=2)
    jacobian = _jacobian(blocks, with_outcome, cross[..., 1:])
    return _by_cell(cells, blocks, chi[..., None]), _by_cell(cells, blocks, jacobian)


def expected_jacobian(cells: Cells, blocks: Blocks, params: Floats) -> Floats:
    """(B, C, M, P) the expectation of χ's derivative, if δ = `params` is true."""
    beta = np.ascontiguousarray(params[:, None, blocks.layout.beta, None])
    fitted = (blocks.gram[..., 1:, 1:] @ beta)[..., 0]
    squares = (blocks.df * blocks.variance(params))[..., None]
    with_outcome = np.concatenate([squares, fitted], axis=2) / blocks.multiplier(params)[..., None]
    return _by_cell(cells, blocks, _jacobian(blocks, with_outcome, np.zeros_like(fitted)))


def covariance(
    sample: Sample, blocks: Blocks, params: Floats, cumulants: Cumulants | None
) -> Floats:
    """(B, C, M, M) the covariance Ψ of χ, which is the Gaussian one without `cumulants`."""
    cells, width, parts = sample.cells, blocks.gram.shape[-1], blocks.kinds
    variance = blocks.variance(params)
    gaussian = blocks.gram * variance[..., None, None]
    gaussian[..., 0, :] = gaussian[..., :, 0] = 0
    gaussian[..., 0, 0] = 2 * blocks.df * variance**2
    psi = np.zeros((*sample.counts.shape, parts * width, parts * width))
    for part, block in enumerate(np.split(gaussian, parts, axis=1)):
        psi[..., part * width : (part + 1) * width, part * width : (part + 1) * width] = block
    if cumulants is not None:
        squares, with_mean = excess_covariance(cells, cumulants)
        psi[..., ::width, ::width] += squares[..., :parts, :parts] * sample.counts[..., None, None]
        if blocks.kinds == 2:
            skew = with_mean[..., :, None] * sample.covariate_sums[..., None, :]
            psi[..., ::width, width + 1 :] = skew
            psi[..., width + 1 :, ::width] = skew.mT
    scale = _paper_scale(cells, blocks)
    return psi * scale[:, :, None] * scale[:, None, :]


def by_group(sample: Sample, blocks: Blocks, params: Floats) -> Floats:
    """(B, R, M) each group's own χ."""
    moments = np.concatenate(group_moments(sample, blocks, params), axis=2)
    return moments * _paper_scale(sample.cells, blocks)[sample.group_cell]
