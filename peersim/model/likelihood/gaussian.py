"""The paper's likelihood, as a sum over blocks.

A block with d degrees of freedom, multiplier a = 1 + λw, variance ω and residual u = a y − zβ adds

    d (ln a − ½ ln 2πω) − u′u / 2ω
"""

import math

import numpy as np

from peersim.model.blocks import FIRST_VARIANCE, LAMBDA
from peersim.model.likelihood.problem import BlockFit, BlockStatistics
from peersim.model.numerics.compiled import Floats, compiled, inlined, jittable, over_parameters
from peersim.model.numerics.linalg import (
    add,
    add_product,
    clear,
    dot,
    eliminate,
    substitute,
    weighted_dot,
)

Y = 0  # the places of the outcome ...
FIRST_Z = 1  # ... and of the first covariate, among the variables x


@jittable
@inlined
def block_variances(loading: Floats, params: Floats, out: Floats) -> None:
    """Set `out` (n,) to each block's ω, the weighted sum of the components in `params`."""
    clear(out)
    for j in range(len(loading)):
        add(out, params[FIRST_VARIANCE + j], loading[j])


@compiled
@inlined
def weigh(blocks: BlockStatistics, params: Floats, multiplier: Floats, precision: Floats) -> bool:
    """Fill in each block's a and 1/ω. Return whether all are positive, as the likelihood needs."""
    block_variances(blocks.loading, params, precision)
    for n in range(len(blocks.df)):
        if blocks.df[n] == 0:  # An empty block adds nothing, and does not limit the domain.
            multiplier[n] = precision[n] = 1.0
            continue
        multiplier[n] = 1 + params[LAMBDA] * blocks.slope[n]
        variance = precision[n]
        if not (multiplier[n] > 0 and variance > 0):
            return False
        precision[n] = 1 / variance
    return True


@over_parameters
@inlined
def normal_equations(gram: Floats, fit: BlockFit, normal: Floats, beta: Floats) -> None:
    """Set up generalised least squares: `normal` = Σ z′z / ω, and `beta` = Σ a z′y / ω."""
    for i in range(len(beta)):
        beta[i] = weighted_dot(fit.precision, fit.multiplier, gram[FIRST_Z + i, Y])
        for j in range(i + 1):
            normal[i, j] = dot(fit.precision, gram[FIRST_Z + i, FIRST_Z + j])


@over_parameters
@inlined
def solve_for_beta(normal: Floats, information: Floats, beta: Floats) -> bool:
    """Solve the normal equations into `beta`, and return whether they have a solution.

    Their matrix is also the ββ part of the information.
    """
    first_beta = len(information) - len(beta)
    for i in range(len(beta)):
        for j in range(i + 1):
            information[first_beta + i, first_beta + j] = normal[i, j]
    if not eliminate(normal, beta, np.int64(0), len(beta)):
        return False
    substitute(normal, beta, np.int64(0), len(beta))
    return True


@compiled
@inlined
def residuals(
    gram: Floats, multiplier: Floats, beta: Floats, cross: Floats, squares: Floats
) -> None:
    """Fill in each block's x′u and u′u."""
    for i in range(len(gram)):
        clear(cross[i])
        add_product(cross[i], multiplier, gram[i, Y])
        for j in range(len(beta)):
            add(cross[i], -beta[j], gram[i, FIRST_Z + j])
    clear(squares)
    add_product(squares, multiplier, cross[Y])
    for j in range(len(beta)):
        add(squares, -beta[j], cross[FIRST_Z + j])


@compiled
@inlined
def sum_blocks(blocks: BlockStatistics, fit: BlockFit, score: Floats, information: Floats) -> float:
    """Return ln L. Write its derivatives in λ alone, and each block's derivatives in ω."""
    loglik = lambda_score = lambda_information = 0.0
    for n in range(len(blocks.df)):
        df = blocks.df[n]
        slope = blocks.slope[n]
        multiplier = fit.multiplier[n]
        precision = fit.precision[n]
        scaled_squares = fit.squares[n] * precision
        log_scale = math.log(multiplier * multiplier * precision / (2 * math.pi))
        loglik += (df * log_scale - scaled_squares) / 2

        rate = slope / multiplier  # of ln a, in λ
        lambda_score += df * rate - slope * precision * fit.cross[Y, n]
        lambda_information += df * rate * rate + slope * slope * precision * blocks.gram[Y, Y, n]
        fit.residual_df[n] = df - precision * fit.leverage[n]
        excess = scaled_squares - fit.residual_df[n]
        fit.variance_score[n] = precision * excess / 2
        fit.variance_information[n] = precision * precision * (excess + df / 2)
        fit.mixed_information[n] = -precision * precision * slope * fit.cross[Y, n]
        fit.squared_precision[n] = precision * precision
    score[LAMBDA] = lambda_score
    information[LAMBDA, LAMBDA] = lambda_information
    return loglik


@over_parameters
@inlined
def chain_rule(blocks: BlockStatistics, fit: BlockFit, score: Floats, information: Floats) -> None:
    """Write the derivatives in the variance components, and those that mix λ, them and β."""
    loading = blocks.loading
    first_beta = FIRST_VARIANCE + len(loading)
    for j in range(len(loading)):
        row = FIRST_VARIANCE + j
        score[row] = dot(loading[j], fit.variance_score)
        information[row, LAMBDA] = dot(loading[j], fit.mixed_information)
        for i in range(j + 1):
            column = FIRST_VARIANCE + i
            information[row, column] = 0.0
            if blocks.overlap[j, i]:
                information[row, column] = weighted_dot(
                    fit.variance_information, loading[j], loading[i]
                )
    for i in range(len(score) - first_beta):
        row = first_beta + i
        z_y = blocks.gram[FIRST_Z + i, Y]
        z_u = fit.cross[FIRST_Z + i]
        score[row] = 0.0  # β is at its best.
        information[row, LAMBDA] = -weighted_dot(fit.precision, blocks.slope, z_y)
        for j in range(len(loading)):
            column = FIRST_VARIANCE + j
            information[row, column] = weighted_dot(fit.squared_precision, loading[j], z_u)
