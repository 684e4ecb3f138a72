"""The restricted likelihood's term −½ ln|F′V⁻¹F / 2π|, and its derivatives.

F holds the pools' dummies and the q group-level covariates, and F′V⁻¹F is b² times a matrix G. The
determinant of G is the product of the pools' weights Σ n/τ and that of A = Σ (n/τ) ff′, where f is
the covariates less their pool's mean. So no matrix is larger than q × q.

In τ, the term acts as if each cell's u′u were larger by its leverage, the trace of G⁻¹ times the
cell's unweighted share of G. `gaussian.sum_blocks` allows for that, and `add_derivatives` adds
the rest.
"""

import math

from peersim.model.blocks import LAMBDA
from peersim.model.likelihood.problem import Pools, Restriction
from peersim.model.numerics.compiled import Floats, Ints, compiled, over_parameters
from peersim.model.numerics.linalg import add, dot, invert


@over_parameters
def select_covariates(gram: Floats, variables: Ints, out: Floats) -> None:
    """Copy the between blocks' Gram matrices of these variables into `out` (q, q, C)."""
    cells = out.shape[2]
    out.fill(0.0)
    for i in range(len(variables)):
        for j in range(len(variables)):
            add(out[i, j], 1.0, gram[variables[i], variables[j], cells:])


@compiled
def demean(
    pools: Pools, restriction: Restriction, precision_rates: Floats, leverage: Floats
) -> float:
    """Take the pools' means out of f, and return the sum of the logs of the pools' weights.

    Adds the pools' leverage to each cell's, and fills in the rates by pool.
    """
    variables = restriction.variables
    log_weights = 0.0
    mean = pools.by_variable
    for p in range(len(pools.scale)):
        scale = pools.scale[p]
        log_weights -= 2 * math.log(scale)
        for i in range(len(variables)):
            mean[i] = pools.totals[variables[i], p] * scale
        for t in range(len(precision_rates)):
            restriction.weight_rates[t, p] = 0.0
            for i in range(len(variables)):
                restriction.total_rates[t, i, p] = 0.0

        for part in range(pools.first_part[p], pools.first_part[p + 1]):
            c = pools.cell[part]
            of_part = pools.members[part] * scale * scale
            leverage[c] += of_part
            for t in range(len(precision_rates)):
                restriction.weight_rates[t, p] += precision_rates[t, c] * of_part
            for j in range(len(variables)):
                demeaned = pools.sums[part, variables[j]] - pools.members[part] * mean[j]  # Σ n f
                for i in range(len(variables)):
                    raw = pools.sums[part, variables[i]]
                    restriction.gram[i, j, c] -= raw * mean[j] + mean[i] * demeaned
                for t in range(len(precision_rates)):
                    restriction.total_rates[t, j, p] += precision_rates[t, c] * scale * demeaned
    return log_weights


@over_parameters
def add_leverage(gram: Floats, precision: Floats, leverage: Floats, inverse: Floats) -> float:
    """Fill in A⁻¹, add the covariates' leverage to each cell's, and return ln|A|."""
    for i in range(len(gram)):
        for j in range(len(gram)):
            inverse[i, j] = dot(precision, gram[i, j])
    log_determinant = invert(inverse)
    for i in range(len(gram)):
        for j in range(len(gram)):
            add(leverage, inverse[i, j], gram[i, j])
    return log_determinant


@over_parameters
def add_derivatives(
    restriction: Restriction,
    precision_rates: Floats,
    lam: float,
    score: Floats,
    information: Floats,
) -> None:
    """Add the derivatives of −ln b for each column of F, and subtract ½ tr(G⁻¹Gₛ G⁻¹Gₜ).

    Gₛ is the derivative of G in θₛ. The trace has a part for the pools, one for the covariates,
    and twice one that links the two.
    """
    inverse = restriction.inverse
    rates = restriction.rates
    columns = len(inverse) + restriction.weight_rates.shape[1]
    score[LAMBDA] += columns / (1 - lam)
    information[LAMBDA, LAMBDA] -= columns / ((1 - lam) * (1 - lam))

    rates.fill(0.0)
    for t in range(len(rates)):
        for i in range(len(inverse)):
            for j in range(len(inverse)):
                add(rates[t, i], dot(precision_rates[t], restriction.gram[i, j]), inverse[j])

    for s in range(len(rates)):
        for t in range(s + 1):
            trace = dot(restriction.weight_rates[s], restriction.weight_rates[t])
            for i in range(len(inverse)):
                for j in range(len(inverse)):
                    link = dot(restriction.total_rates[s, i], restriction.total_rates[t, j])
                    trace += rates[s, i, j] * rates[t, j, i] + 2 * inverse[i, j] * link
            information[s, t] -= trace / 2
