"""The expected information Γ, the score's variance Υ and the groups' own scores.

All are sums over the sample, not averages. They rest on the paper's weights φ: a block's score is
g (u′u − d·ω) + (g₀β′, 0, I/ω)′ z′u, for the weights g of `square_weights`.
"""

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.moments import Cumulants, excess_covariance, group_moments
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.segments import sum_by_label
from peersim.model.sample import Cells, Sample


def square_weights(blocks: Blocks, params: Floats) -> Floats:
    """(B, n, 1 + V) the weight of a block's sum of squares in the scores of λ and the variances."""
    variance = blocks.variance(params)
    weights = np.empty((*variance.shape, blocks.layout.theta.stop))
    weights[..., 0] = -blocks.slope / (blocks.multiplier(params) * variance)
    weights[..., 1:] = blocks.loading / (2 * variance**2)[..., None]
    return weights


def _linear_score(
    products: Floats, lambda_weight: Floats, variance: Floats, beta: Floats
) -> Floats:
    """(B, n, 1 + k) what z′u = `products` (B, n, k) adds to the scores of λ and β."""
    of_lambda = lambda_weight[..., None] * (products @ beta[:, :, None])
    return np.concatenate([of_lambda, products / variance[..., None]], axis=2)


def expected_information(blocks: Blocks, params: Floats) -> Floats:
    """(B, P, P) Γ, of blocks without a `field`."""
    (size, width), first = params.shape, blocks.layout.beta.start
    beta = np.ascontiguousarray(params[:, first:])
    variance, weights = blocks.variance(params), square_weights(blocks, params)
    gamma = np.zeros((size, width, width))
    gamma[:, :first, :first] = (weights * (2 * blocks.df * variance**2)[..., None]).mT @ weights

    # Three weighted sums of the covariates' Gram matrices give the λλ, λβ and ββ parts.
    mix = np.stack([variance * weights[..., 0] ** 2, weights[..., 0], 1 / variance], axis=1)
    sums = mix @ blocks.gram.reshape(*variance.shape, -1)
    sums = sums.reshape(size, 3, *blocks.gram.shape[2:])[..., 1:, 1:]
    times_beta = (sums * beta[:, None, None, :]).sum(axis=3)
    gamma[:, 0, 0] += (times_beta[:, 0] * beta).sum(axis=1)
    gamma[:, 0, first:] = gamma[:, first:, 0] = times_beta[:, 1]
    gamma[:, first:, first:] = sums[:, 2]
    return gamma


def excess_score_variance(
    cells: Cells, covariate_sums: Floats, blocks: Blocks, params: Floats, cumulants: Cumulants
) -> Floats:
    """(B, P, P) Υ − Γ. `covariate_sums` (B, C, k) is Σ z̄."""
    (size, width), first, n = params.shape, blocks.layout.beta.start, len(cells)
    weights = square_weights(blocks, params)
    within, between = weights[:, :n], weights[:, n:]
    squares, with_mean = excess_covariance(cells, cumulants)
    squares *= blocks.df[:, n:, None, None]
    mixed = [within * squares[..., i, :1] + between * squares[..., i, 1:] for i in range(2)]

    excess = np.zeros((size, width, width))
    linear = _linear_score(
        np.ascontiguousarray(covariate_sums),
        between[..., 0],
        blocks.variance(params)[:, n:],
        np.ascontiguousarray(params[:, first:]),
    )
    skew = within * with_mean[..., :1] + between * with_mean[..., 1:]
    excess[:, :first, [0, *range(first, width)]] = skew.mT @ linear
    excess = excess + excess.mT
    excess[:, :first, :first] += weights.mT @ np.concatenate(mixed, axis=1)
    return excess


def group_scores(sample: Sample, blocks: Blocks, params: Floats) -> Floats:
    """(B, R, P) each group's score, in blocks without a `field`."""
    first = blocks.layout.beta.start
    weights, variance = square_weights(blocks, params), blocks.variance(params)
    beta = np.ascontiguousarray(params[:, first:])
    replication = np.arange(len(sample))[:, None]
    scores = np.zeros((len(sample), sample.groups, params.shape[1]))
    for part, moments in enumerate(group_moments(sample, blocks, params)):
        block = replication, part * len(sample.cells) + sample.group_cell
        own = weights[block]
        linear = _linear_score(moments[..., 1:].copy(), own[..., 0], variance[block], beta)
        scores[..., :first] += own * moments[..., :1]
        scores[..., 0] += linear[..., 0]
        scores[..., first:] += linear[..., 1:]
    return scores


def outer_product(sample: Sample, contributions: Floats) -> Floats:
    """(B, P, P) Σ ss′ over clusters, or over groups if there are none, from (B, R, P)."""
    if sample.clusters is not None:
        contributions = sum_by_label(contributions, sample.clusters)
    return contributions.mT @ contributions
