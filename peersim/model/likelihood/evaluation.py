"""The likelihood and its derivatives: for a whole batch, and for one replication step by step."""

import math

import numpy as np

from peersim.model.blocks import FIRST_VARIANCE, LAMBDA, Blocks
from peersim.model.likelihood import gaussian, missing, pools, restriction
from peersim.model.likelihood.problem import Extended, Problem, Problems, problems_of, replication
from peersim.model.numerics.compiled import Floats, batched, compiled, inlined, jittable, merged
from peersim.model.numerics.linalg import assign


def observed_information(blocks: Blocks, params: Floats) -> Floats:
    """Minus the Hessian (B, P, P), with β at its best. It is NaN outside the domain."""
    count, size = params.shape
    lower = np.full((count, size, size), np.nan)
    _information_each(count, problems_of(blocks, blocks.loading), params.copy(), lower)
    return lower + np.tril(lower, -1).mT


@batched
def _information_each(first: int, stop: int, batch: Problems, params: Floats, out: Floats) -> None:
    for b in range(first, stop):
        problem = replication(batch, b)
        if math.isfinite(evaluate(problem, problem.extended, params[b])):
            for row in range(len(problem.score)):
                assign(out[b, row], problem.information[row])


@jittable
@inlined
def evaluate(problem: Problem, extended: Extended | None, params: Floats) -> float:
    """Return ln L at the λ and variances in `params`, and at the β that is best for them.

    Writes that β into `params`, and the derivatives into the problem's `score` and `information`.
    Returns −∞ outside the likelihood's domain. `extended` is the problem's own. It is passed apart
    because Numba leaves out the branches on an argument that is None.
    """
    blocks = problem.blocks
    fit = problem.fit
    beta = params[FIRST_VARIANCE + len(blocks.loading) :]

    if extended is not None and extended.has_missing:
        if not missing.move_variances(blocks, extended.missing, params):
            return -np.inf
        missing.move_covariates(extended.missing, params[LAMBDA], blocks.gram)
    if not gaussian.weigh(blocks, params, fit.multiplier, fit.precision):
        return -np.inf

    gaussian.normal_equations(blocks.gram, fit, problem.normal, beta)
    if extended is not None and extended.has_pools:
        _absorb_pools(problem, extended, params[LAMBDA], beta)
    if not gaussian.solve_for_beta(problem.normal, problem.information, beta):
        return -np.inf
    gaussian.residuals(blocks.gram, fit.multiplier, beta, fit.cross, fit.squares)

    loglik = 0.0
    if extended is not None:
        loglik += _extend_squares(problem, extended, params[LAMBDA], beta)
    loglik += gaussian.sum_blocks(blocks, fit, problem.score, problem.information)
    gaussian.chain_rule(blocks, fit, problem.score, problem.information)
    if extended is not None:
        _extend_derivatives(problem, extended, params[LAMBDA], beta)
    return -np.inf if math.isnan(loglik) else loglik


@merged
def _absorb_pools(problem: Problem, extended: Extended, lam: float, beta: Floats) -> None:
    precision = problem.fit.precision[len(extended.missing.share) :]
    pools.sum_parts(extended.pools, precision, extended.missing.gapped, extended.missing.shift)
    pools.absorb(extended.pools.totals, lam, problem.normal, beta)


@merged
def _extend_squares(problem: Problem, extended: Extended, lam: float, beta: Floats) -> float:
    """Allow for the pools and the restriction in the between blocks. Return what ln L gains."""
    cells = len(extended.missing.share)
    precision = problem.fit.precision[cells:]
    squares = problem.fit.squares[cells:]
    rates = extended.precision_rates
    _precision_rates(problem.blocks.loading, extended.missing.variance_rate, precision, rates)
    if extended.has_pools:
        pools.remove_effects(extended.pools, extended.missing, precision, rates, lam, beta, squares)
        pools.correct_cross(
            extended.pools.by_cell,
            extended.missing.gapped,
            extended.missing.shift,
            problem.fit.cross,
        )
    if not extended.is_restricted:
        return 0.0

    covariates = extended.restriction
    leverage = problem.fit.leverage[cells:]
    leverage.fill(0.0)
    log_determinant = 0.0
    restriction.select_covariates(problem.blocks.gram, covariates.variables, covariates.gram)
    if extended.has_pools:
        log_determinant += restriction.demean(extended.pools, covariates, rates, leverage)
    log_determinant += restriction.add_leverage(
        covariates.gram, precision, leverage, covariates.inverse
    )
    columns = len(covariates.variables) + len(extended.pools.scale)
    return columns * math.log(math.sqrt(2 * math.pi) / (1 - lam)) - log_determinant / 2


@merged
def _extend_derivatives(problem: Problem, extended: Extended, lam: float, beta: Floats) -> None:
    score = problem.score
    information = problem.information
    if extended.is_restricted:
        rates = extended.precision_rates
        restriction.add_derivatives(extended.restriction, rates, lam, score, information)
    if extended.has_missing:
        missing.products_with_gaps(extended.missing, beta, problem.blocks.gram)
        missing.add_derivatives(
            problem.blocks, problem.fit, extended.missing, beta, score, information
        )
    if extended.has_pools:
        pools.profile_out(extended.pools.totals, extended.pools.effect_information, information)


@compiled
def _precision_rates(loading: Floats, in_lambda: Floats, precision: Floats, out: Floats) -> None:
    """Set `out` (θ, C) to ∂(1/τ)/∂θ, given each cell's 1/τ and its derivative `in_lambda` of τ."""
    cells = len(precision)
    for c in range(cells):
        in_tau = -precision[c] * precision[c]
        out[LAMBDA, c] = in_tau * in_lambda[c]
        for j in range(len(loading)):
            out[FIRST_VARIANCE + j, c] = in_tau * loading[j, cells + c]
