"""Missing outcomes, which make a between block depend on λ through ρ = b/a.

Of a group's members, n have an outcome and a share s have none. With the means taken over the n,

    u = b ȳ − (z̄ + (ρ − 1) gap) β        n var(u) = τ = nσ²α + (1 − s + sρ²) σ²ε

At one λ that is an ordinary block. docs/method.md derives it.
"""

import numpy as np

from peersim.model.blocks import FIRST_VARIANCE, LAMBDA
from peersim.model.equations import multiplier_ratio
from peersim.model.likelihood.gaussian import FIRST_Z, Y
from peersim.model.likelihood.problem import BlockFit, BlockStatistics, MissingOutcomes
from peersim.model.numerics.compiled import Floats, compiled, over_parameters
from peersim.model.numerics.linalg import add, add_product, assign


@compiled
def move_variances(blocks: BlockStatistics, missing: MissingOutcomes, params: Floats) -> bool:
    """Set ρ, τ's loadings and their derivatives to those at λ. Return whether ρ is positive."""
    cells = len(missing.share)
    for c in range(cells):
        share = missing.share[c]
        if share == 0 or blocks.df[cells + c] == 0:
            continue
        ratio, rate, acceleration = multiplier_ratio(params[LAMBDA], blocks.slope[c])
        if not 0 < ratio < np.inf:
            return False
        missing.shift[c] = ratio - 1
        missing.rate[c] = rate
        missing.acceleration[c] = acceleration

        error_variance = 0.0
        extra = share * (ratio - 1) * (ratio + 1)  # τ has 1 + this times σ²ε.
        for j in range(len(blocks.loading)):
            in_errors = missing.loading[j, c]
            blocks.loading[j, cells + c] = missing.loading[j, cells + c] + extra * in_errors
            error_variance += in_errors * params[FIRST_VARIANCE + j]
        missing.variance_rate[c] = 2 * share * ratio * rate * error_variance
    return True


@compiled
def move_covariates(missing: MissingOutcomes, lam: float, gram: Floats) -> None:
    """Set the between blocks' Gram matrices to those with z̄ + (ρ − 1) gap in the place of z̄."""
    if missing.gram_lambda[0] == lam:
        return
    missing.gram_lambda[0] = lam
    cells = len(missing.share)
    width = len(gram)
    first_gap = width - len(missing.gapped)
    for i in range(width):
        for j in range(width):
            assign(gram[i, j, cells:], missing.gram[i, j])
        for g in range(len(missing.gapped)):
            add_product(
                gram[i, missing.gapped[g], cells:], missing.shift, missing.gram[i, first_gap + g]
            )
    for g in range(len(missing.gapped)):
        for j in range(width):
            add_product(
                gram[missing.gapped[g], j, cells:], missing.shift, gram[first_gap + g, j, cells:]
            )


@over_parameters
def products_with_gaps(missing: MissingOutcomes, beta: Floats, gram: Floats) -> None:
    """Fill in each cell's Σ n xt, for t = gap β."""
    cells = len(missing.share)
    first_gap = FIRST_Z + len(beta)
    missing.with_gaps.fill(0.0)
    for i in range(len(gram)):
        for g in range(len(missing.gapped)):
            coefficient = beta[missing.gapped[g] - FIRST_Z]
            add(missing.with_gaps[i], coefficient, gram[i, first_gap + g, cells:])


@compiled
def add_derivatives(
    blocks: BlockStatistics,
    fit: BlockFit,
    missing: MissingOutcomes,
    beta: Floats,
    score: Floats,
    information: Floats,
) -> None:
    """Add the derivatives that λ has through ρ. They come from u, which moves by −ρ′t, and τ."""
    cells = len(missing.share)
    first_beta = len(score) - len(beta)
    first_gap = FIRST_Z + len(beta)
    for c in range(cells):
        rate = missing.rate[c]
        if rate == 0:
            continue
        n = cells + c
        precision = fit.precision[n]
        variance_rate = missing.variance_rate[c]

        # The sums of n t times y, u and t itself; and the information in λ and β.
        t_y = missing.with_gaps[Y, c]
        t_u = t_t = 0.0
        for g in range(len(missing.gapped)):
            term = missing.gapped[g] - FIRST_Z
            t_u += beta[term] * fit.cross[first_gap + g, n]
            t_t += beta[term] * missing.with_gaps[first_gap + g, c]
            information[first_beta + term, LAMBDA] -= precision * rate * fit.cross[first_gap + g, n]
        for i in range(len(beta)):
            through_u = rate * missing.with_gaps[FIRST_Z + i, c]
            through_tau = precision * variance_rate * fit.cross[FIRST_Z + i, n]
            information[first_beta + i, LAMBDA] += precision * (through_u + through_tau)

        # τ′ = 2sρρ′σ²ε, and the derivative of its log is ρ′/ρ + ρ″/ρ′.
        ratio = 1 + missing.shift[c]
        variance_acceleration = variance_rate * (rate / ratio + missing.acceleration[c] / rate)
        score[LAMBDA] += precision * rate * t_u + fit.variance_score[n] * variance_rate
        through_u = rate * (2 * t_y + rate * t_t) - missing.acceleration[c] * t_u
        through_both = 2 * precision * variance_rate * (fit.cross[Y, n] + rate * t_u)
        through_tau = fit.variance_information[n] * variance_rate * variance_rate
        through_tau -= fit.variance_score[n] * variance_acceleration
        information[LAMBDA, LAMBDA] += precision * (through_u + through_both) + through_tau

        with_tau = precision * precision * rate * t_u + fit.variance_information[n] * variance_rate
        with_errors = -fit.variance_score[n] * 2 * missing.share[c] * ratio * rate
        for j in range(len(blocks.loading)):
            mixed = blocks.loading[j, n] * with_tau + blocks.loading[j, c] * with_errors
            information[FIRST_VARIANCE + j, LAMBDA] += mixed
