"""The paper's moment conditions χ, summed over each cell, with their Jacobians and covariance.

A cell's moments are ordered (χʷ, χᶻʷ), then (χᵇ, χᶻᵇ) if there are between blocks: M = 1 + k
or 2 + 2k of them.
"""

import numpy as np

from peersim.model.blocks import LAMBDA, Blocks
from peersim.model.moments import Cumulants, excess_covariance, group_moments
from peersim.model.numerics.compiled import Floats
from peersim.model.sample import Sample


def _paper_scale(blocks: Blocks) -> Floats:
    """The factors (C, M) that turn the blocks' moments, whose between terms carry m, into χ."""
    by_kind = [np.ones(len(blocks.cells))]
    if blocks.has_between:
        by_kind.append(1 / blocks.cells.size)
    return np.repeat(np.column_stack(by_kind), len(blocks.variables), axis=1)


def _by_cell(blocks: Blocks, values: Floats) -> Floats:
    """Rearrange `values` (B, n, 1 + k, X), which are by block, as (B, C, M, X), by cell."""
    joined = np.concatenate(np.split(values, blocks.per_cell, axis=1), axis=2)
    return joined * _paper_scale(blocks)[..., None]


def _jacobian(blocks: Blocks, y_u: Floats, z_y: Floats, z_u: Floats) -> Floats:
    """The derivative in δ of each block's (u′u − dω, z′u). Shape (B, n, 1 + k, P)."""
    layout = blocks.layout
    jacobian = np.zeros((*blocks.gram.shape[:3], layout.size))
    of_squares = jacobian[..., 0, :]
    of_squares[..., LAMBDA] = 2 * blocks.slope * y_u
    of_squares[..., layout.variances] = -blocks.df[..., None] * blocks.loading
    of_squares[..., layout.beta] = -2 * z_u
    of_products = jacobian[..., 1:, :]
    of_products[..., LAMBDA] = blocks.slope[:, None] * z_y
    of_products[..., layout.beta] = -blocks.gram[..., 1:, 1:]
    return jacobian


def observed(blocks: Blocks, params: Floats) -> tuple[Floats, Floats]:
    """Return χ (B, C, M, 1) and its derivative in δ (B, C, M, P)."""
    weights = np.empty(blocks.gram.shape[:3])  # of (y, z) in u
    weights[..., 0] = blocks.multiplier(params)
    weights[..., 1:] = -params[:, None, blocks.layout.beta]
    cross = (blocks.gram @ weights[..., None])[..., 0]  # (y′u, z′u)
    chi = cross.copy()
    chi[..., 0] = (weights * cross).sum(axis=2) - blocks.df * blocks.variance(params)
    jacobian = _jacobian(blocks, y_u=cross[..., 0], z_y=blocks.gram[..., 1:, 0], z_u=cross[..., 1:])
    return _by_cell(blocks, chi[..., None]), _by_cell(blocks, jacobian)


def expected_jacobian(blocks: Blocks, params: Floats) -> Floats:
    """The expectation of χ's derivative, if δ = `params` is true. Shape (B, C, M, P)."""
    beta = np.ascontiguousarray(params[:, None, blocks.layout.beta, None])
    multiplier = blocks.multiplier(params)
    y_u = blocks.df * blocks.variance(params) / multiplier
    z_y = (blocks.gram[..., 1:, 1:] @ beta)[..., 0] / multiplier[..., None]
    return _by_cell(blocks, _jacobian(blocks, y_u, z_y, z_u=np.zeros_like(z_y)))


def covariance(
    sample: Sample, blocks: Blocks, params: Floats, cumulants: Cumulants | None
) -> Floats:
    """The covariance Ψ of χ; without `cumulants`, the Gaussian one. Shape (B, C, M, M)."""
    width = len(blocks.variables)
    kinds = blocks.per_cell
    variance = blocks.variance(params)
    gaussian = blocks.gram * variance[..., None, None]
    gaussian[..., 0, :] = gaussian[..., :, 0] = 0
    gaussian[..., 0, 0] = 2 * blocks.df * variance**2
    psi = np.zeros((*sample.counts.shape, kinds * width, kinds * width))
    for kind, of_kind in enumerate(np.split(gaussian, kinds, axis=1)):
        own = slice(kind * width, (kind + 1) * width)
        psi[..., own, own] = of_kind

    if cumulants is not None:
        squares = slice(None, None, width)  # χʷ and χᵇ
        of_squares, with_mean = excess_covariance(sample.cells, cumulants)
        psi[..., squares, squares] += (
            of_squares[..., :kinds, :kinds] * sample.counts[..., None, None]
        )
        if blocks.has_between:
            between_products = slice(width + 1, None)  # χᶻᵇ
            skew = with_mean[..., :, None] * sample.covariate_sums[..., None, :]
            psi[..., squares, between_products] = skew
            psi[..., between_products, squares] = skew.mT
    scale = _paper_scale(blocks)
    return psi * scale[:, :, None] * scale[:, None, :]


def by_group(sample: Sample, blocks: Blocks, params: Floats) -> Floats:
    """Each group's own χ. Shape (B, R, M)."""
    moments = np.concatenate(group_moments(sample, blocks, params), axis=2)
    return moments * _paper_scale(blocks)[sample.group_cell]
