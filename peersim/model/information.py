"""The expected information Γ, the score's variance Υ and the groups' own scores.

All are sums over the sample, not averages, and hold for blocks without an `Extension`. They rest
on the paper's weights φ. A block with d degrees of freedom, variance ω and residual u has the score

    in θ:  g (u′u − dω), plus g_λ β′z′u in λ          in β:  z′u / ω

for the weights g of `square_weights`.
"""

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.layout import LAMBDA
from peersim.model.moments import Cumulants, excess_covariance, group_moments
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.segments import sum_by_label
from peersim.model.sample import Sample


def square_weights(blocks: Blocks, params: Floats) -> Floats:
    """(B, n, θ) g: −w/aω in λ, and a component's loading over 2ω² in that component."""
    layout = blocks.layout
    variance = blocks.variance(params)
    weights = np.empty((*variance.shape, layout.theta.stop))
    weights[..., LAMBDA] = -blocks.slope / (blocks.multiplier(params) * variance)
    weights[..., layout.variances] = blocks.loading / (2 * variance**2)[..., None]
    return weights


def _linear_score(
    products: Floats, lambda_weight: Floats, variance: Floats, beta: Floats
) -> Floats:
    """(B, n, 1 + k) what z′u = `products` (B, n, k) adds to the scores of λ and β."""
    of_lambda = lambda_weight[..., None] * (products @ beta[:, :, None])
    return np.concatenate([of_lambda, products / variance[..., None]], axis=2)


def expected_information(blocks: Blocks, params: Floats) -> Floats:
    """(B, P, P) Γ, the score's variance under normal errors: u′u has 2dω², and z′u has ω z′z."""
    layout = blocks.layout
    count = len(params)
    beta = np.ascontiguousarray(params[:, layout.beta])
    variance = blocks.variance(params)
    weights = square_weights(blocks, params)
    gamma = np.zeros((count, layout.size, layout.size))
    of_squares = 2 * blocks.df * variance**2
    gamma[:, layout.theta, layout.theta] = (weights * of_squares[..., None]).mT @ weights

    # Three weighted sums of the blocks' z′z give the λλ, λβ and ββ parts.
    in_lambda = weights[..., LAMBDA]
    factors = np.stack([variance * in_lambda**2, in_lambda, 1 / variance], axis=1)
    sums = factors @ blocks.gram.reshape(*variance.shape, -1)
    sums = sums.reshape(count, 3, *blocks.gram.shape[2:])[..., 1:, 1:]
    times_beta = (sums * beta[:, None, None, :]).sum(axis=3)
    gamma[:, LAMBDA, LAMBDA] += (times_beta[:, 0] * beta).sum(axis=1)
    gamma[:, LAMBDA, layout.beta] = gamma[:, layout.beta, LAMBDA] = times_beta[:, 1]
    gamma[:, layout.beta, layout.beta] = sums[:, 2]
    return gamma


def excess_score_variance(
    sample: Sample, blocks: Blocks, params: Floats, cumulants: Cumulants
) -> Floats:
    """(B, P, P) Υ − Γ: what the errors' third and fourth cumulants add to the score's variance."""
    layout = blocks.layout
    cells = len(sample.cells)
    weights = square_weights(blocks, params)
    within = weights[:, :cells]
    between = weights[:, cells:]
    of_squares, with_mean = excess_covariance(sample.cells, cumulants)

    # Third cumulants link the sums of squares with the between blocks' z′u.
    linear = _linear_score(
        np.ascontiguousarray(sample.covariate_sums),
        between[..., LAMBDA],
        blocks.variance(params)[:, cells:],
        np.ascontiguousarray(params[:, layout.beta]),
    )
    skew = within * with_mean[..., :1] + between * with_mean[..., 1:]
    excess = np.zeros((len(params), layout.size, layout.size))
    excess[:, layout.theta, layout.slopes] = skew.mT @ linear
    excess = excess + excess.mT

    # Fourth cumulants link a cell's two sums of squares with themselves and with each other.
    of_squares *= sample.counts[..., None, None]
    with_within = within * of_squares[..., 0, :1] + between * of_squares[..., 0, 1:]
    with_between = within * of_squares[..., 1, :1] + between * of_squares[..., 1, 1:]
    with_blocks = np.concatenate([with_within, with_between], axis=1)
    excess[:, layout.theta, layout.theta] += weights.mT @ with_blocks
    return excess


def group_scores(sample: Sample, blocks: Blocks, params: Floats) -> Floats:
    """(B, R, P) each group's score."""
    layout = blocks.layout
    beta = np.ascontiguousarray(params[:, layout.beta])
    scores = np.zeros((len(sample), sample.groups, layout.size))
    for moments, cell_weights, cell_variance in zip(
        group_moments(sample, blocks, params),
        np.split(square_weights(blocks, params), blocks.per_cell, axis=1),
        np.split(blocks.variance(params), blocks.per_cell, axis=1),
        strict=True,
    ):
        weights = sample.of_groups(cell_weights)
        variance = sample.of_groups(cell_variance)
        linear = _linear_score(moments[..., 1:].copy(), weights[..., LAMBDA], variance, beta)
        scores[..., layout.theta] += weights * moments[..., :1]
        scores[..., LAMBDA] += linear[..., 0]
        scores[..., layout.beta] += linear[..., 1:]
    return scores


def outer_product(sample: Sample, contributions: Floats) -> Floats:
    """(B, P, P) Σ ss′ over clusters, or over groups if there are none, from (B, R, P)."""
    if sample.clusters is not None:
        contributions = sum_by_label(contributions, sample.clusters)
    return contributions.mT @ contributions
