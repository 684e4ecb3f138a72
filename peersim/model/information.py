"""The expected information Γ, the score's variance Υ and the groups' own scores.

All are sums over the sample, not averages. The functions work cell by cell, on blocks without an
`Extension`, and `BetweenPart` works group by group on the between blocks that have one.

The functions rest on the paper's weights φ. A block with d degrees of freedom, variance ω and
residual u has the score

    in θ:  g (u′u − dω), plus g_λ β′z′u in λ          in β:  z′u / ω

for the weights g of `square_weights`.
"""

import numpy as np

from peersim.model.blocks import LAMBDA, Blocks
from peersim.model.equations import multiplier_ratio, within_slope
from peersim.model.moments import Cumulants, excess_covariance, group_moments
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import inverse_root
from peersim.model.numerics.segments import sum_by_label
from peersim.model.sample import Sample


def square_weights(blocks: Blocks, params: Floats) -> Floats:
    """The weights g (B, n, θ): −w/aω in λ, and a component's loading over 2ω² in that component."""
    layout = blocks.layout
    variance = blocks.variance(params)
    weights = np.empty((*variance.shape, layout.theta.stop))
    weights[..., LAMBDA] = -blocks.slope / (blocks.multiplier(params) * variance)
    weights[..., layout.variances] = blocks.loading / (2 * variance**2)[..., None]
    return weights


def _linear_score(
    products: Floats, lambda_weight: Floats, variance: Floats, beta: Floats
) -> Floats:
    """What z′u = `products` (B, n, k) adds to the scores of λ and β. Shape (B, n, 1 + k)."""
    of_lambda = lambda_weight[..., None] * (products @ beta[:, :, None])
    return np.concatenate([of_lambda, products / variance[..., None]], axis=2)


def expected_information(blocks: Blocks, params: Floats) -> Floats:
    """Γ (B, P, P), the score's variance under normal errors: u′u has 2dω², and z′u has ω z′z."""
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
    """Υ − Γ (B, P, P): what the errors' third and fourth cumulants add to the score's variance."""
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
    """Each group's score. Shape (B, R, P)."""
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
    """Σ ss′ (B, P, P) of the `contributions` (B, R, P), over clusters or else over groups."""
    if sample.clusters is not None:
        contributions = sum_by_label(contributions, sample.clusters)
    return contributions.mT @ contributions


def _ratio_and_rate(blocks: Blocks, params: Floats) -> tuple[Floats, Floats]:
    """Each cell's ρ and ρ′ (B, C), where ρ = b/a if some outcomes are missing, and 1 otherwise."""
    cells = blocks.cells
    has_missing = (cells.missing_share > 0) & (blocks.df[:, len(cells) :] > 0)
    ratio, rate, _ = multiplier_ratio(params[:, LAMBDA, None], within_slope(cells.size))
    return np.where(has_missing, ratio, 1), np.where(has_missing, rate, 0)


def _weights_and_rates(
    blocks: Blocks, params: Floats, ratio: Floats, rate: Floats
) -> tuple[Floats, Floats]:
    """Each cell's n/τ (B, C), and the derivatives (B, C, θ) of the log of a mean's variance.

    A group's mean outcome has the variance τ/nb², with τ = nσ²α + (1 − s + sρ²) σ²ε.
    """
    layout = blocks.layout
    seen = blocks.cells.seen
    share = blocks.cells.missing_share
    within_loading, between_loading = np.split(blocks.loading, 2)
    loading = between_loading + (share * (ratio**2 - 1))[..., None] * within_loading
    tau = (loading * params[:, None, layout.variances]).sum(axis=2)
    error_variance = blocks.error_components.by_cell(params[:, layout.error_variance])
    in_lambda = 2 * share * ratio * rate * error_variance + 2 * tau / (1 - params[:, LAMBDA, None])
    rates = np.concatenate([in_lambda[..., None], loading], axis=2)
    return seen / tau, rates * ((seen > 0) / tau)[..., None]


class BetweenPart:
    """The between part of Γ and of the groups' scores at δ = `params`, given an `Extension`.

    With pools or restriction the groups' residuals are no longer independent. docs/method.md has
    the formulas, in these symbols:

        u   a group's residual, scaled to unit variance
        g   the derivatives of its mean in λ and β, on that scale and demeaned by pool
        d   the derivatives of the log of its variance, in θ
        H   the hat matrix of the terms that are allowed for, with the diagonal h and the rest O

    H is block-diagonal by pool, plus a matrix of rank q, and is never formed.
    """

    def __init__(self, sample: Sample, blocks: Blocks, params: Floats) -> None:
        self._sample = sample
        self._layout = blocks.layout
        self._is_restricted = blocks.is_restricted
        ratio, rate = _ratio_and_rate(blocks, params)
        weight, rates = map(sample.of_groups, _weights_and_rates(blocks, params, ratio, rate))
        self._log_variance_rates = rates  # d: (B, R, θ)

        residual, mean_rates = self._residuals_and_rates(params, ratio, rate)
        scale = np.sqrt(weight)[..., None]
        self._residual = scale * sample.within_pools(residual, weight)  # u: (B, R, 1)
        self._mean_rates = scale * sample.within_pools(mean_rates, weight)  # g: (B, R, 1 + k)

        # H is √share √share′ within each pool, plus basis basis′.
        self._share = sample.pool_shares(weight)[..., None]
        allowed_for = sample.restricted_for if blocks.is_restricted else sample.restricted_for[:0]
        self._basis = _orthonormal(self._mean_rates.take(allowed_for, axis=2))  # (B, R, q)
        self._leverage = self._share + (self._basis**2).sum(axis=2, keepdims=True)  # h

    def _residuals_and_rates(
        self, params: Floats, ratio: Floats, rate: Floats
    ) -> tuple[Floats, Floats]:
        """A group's residual, and the derivatives of its mean in λ and β. All are times b."""
        sample = self._sample
        b = 1 - params[:, LAMBDA, None, None]
        beta = params[:, self._layout.beta, None].copy()
        means = sample.by_group(sample.means)
        through_ratio: Floats | float = 0.0
        if sample.gaps is not None:
            gapped = sample.varying[1:]
            gaps = sample.by_group(sample.gaps)
            means[..., gapped] += sample.of_groups(ratio - 1)[..., None] * gaps
            of_gaps = gaps @ beta[:, gapped - 1].copy()
            through_ratio = sample.of_groups(rate)[..., None] * of_gaps
        fitted = means[..., 1:] @ beta
        residual = b * means[..., :1] - fitted
        rates = means  # Those in β are the covariates, and the one in λ takes the outcome's place.
        rates[..., :1] = fitted / b + through_ratio
        return residual, rates

    @property
    def _expected_square(self) -> Floats | float:
        """The expectation of u². Only the restricted likelihood allows for what was fitted."""
        return 1 - self._leverage if self._is_restricted else 1.0

    def information(self) -> Floats:
        """The between part of Γ: Σ gg′ + ½ Σ (1 − h)² dd′ + ½ d′(O∘O)d. Shape (B, P, P)."""
        own = self._log_variance_rates * self._expected_square
        of_variance = own.mT @ own / 2 + self._coupling()
        return self._joined(of_variance, self._mean_rates.mT @ self._mean_rates)

    def add_scores(self, scores: Floats) -> None:
        """Add each group's between score, g u + ½ d (u² − 1 + h), to `scores` (B, R, P)."""
        excess = (self._residual**2 - self._expected_square) / 2
        scores[..., self._layout.theta] += self._log_variance_rates * excess
        of_mean = self._mean_rates * self._residual
        scores[..., LAMBDA] += of_mean[..., 0]
        scores[..., self._layout.beta] += of_mean[..., 1:]

    def dependence(self) -> Floats:
        """What Σ ss′ (B, P, P) lacks, since groups share fitted terms: Σ h gg′ + ½ d′(O∘O)d."""
        of_mean = (self._mean_rates * self._leverage).mT @ self._mean_rates
        return self._joined(self._coupling(), of_mean)

    def _coupling(self) -> Floats | float:
        """½ d′(O∘O)d for the restricted likelihood, and 0 for the full one. Shape (B, θ, θ)."""
        if not self._is_restricted:
            return 0.0
        rates = self._log_variance_rates
        basis = self._basis
        # H∘H has a term in the basis alone, one in the pools alone, and twice a mixed one.
        weighted = [(basis * rate[..., None]).mT @ basis for rate in np.moveaxis(rates, 2, 0)]
        of_basis = np.stack(weighted, axis=1).reshape(len(rates), rates.shape[2], -1)
        total = of_basis @ of_basis.mT
        if self._sample.pools is not None:
            root_share = np.sqrt(self._share)
            columns = np.concatenate([root_share, np.sqrt(2) * basis], axis=2)
            for column in np.moveaxis(columns, 2, 0):
                part = rates * root_share * column[..., None]
                total += part.mT @ self._sample.pool_totals(part)
        of_diagonal = (rates * self._leverage**2).mT @ rates
        return (total - of_diagonal) / 2

    def _joined(self, of_variance: Floats | float, of_mean: Floats) -> Floats:
        """The sum of a matrix in θ, and one in λ and β. Shape (B, P, P)."""
        layout = self._layout
        slopes = np.array(layout.slopes)
        joined = np.zeros((len(of_mean), layout.size, layout.size))
        joined[:, slopes[:, None], slopes] = of_mean
        joined[:, layout.theta, layout.theta] += of_variance
        return joined


def _orthonormal(columns: Floats) -> Floats:
    """Orthonormal columns that span the same space. Shape (B, R, q)."""
    return columns @ inverse_root(columns.mT @ columns) if columns.size else columns
