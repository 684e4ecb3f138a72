"""The restricted likelihood's term −½ ln|F′V⁻¹F / 2π|, and its derivatives.

F holds the pools' dummies and the q group-level covariates, and F′V⁻¹F is b² times G = Σ n ff′/τ.
G's determinant is the product of the pools' weights and that of A, which is G's part for the
covariates once they are demeaned by pool. So no matrix is larger than q × q.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from peersim.model.blocks import Field
from peersim.model.numerics.compiled import (
    Floats,
    Ints,
    borrowing,
    compiled,
    jittable,
    over_parameters,
)
from peersim.model.numerics.field import BlockFit, Pools
from peersim.model.numerics.linalg import add, dot

if TYPE_CHECKING:
    from peersim.model.likelihood import Problem


@compiled
@borrowing
def _weights(
    loading: Floats, variance: Ints, params: Floats, rho: Floats, precision: Floats, out: Floats
) -> None:
    """Put each cell's 1/τ in the first row of `out`, and its derivatives from the third on."""
    cells = len(variance)
    for c in range(cells):
        w = out[0, c] = precision[cells + c]
        out[2, c] = -w * w * rho[3, c] * params[1 + variance[c]]
        for j in range(len(loading)):
            out[3 + j, c] = -w * w * loading[j, cells + c]


@compiled
@borrowing
def _demean(
    problem: "Problem", pools: Pools, rates: Floats, gram: Floats, leverage: Floats, moves: Floats
) -> float:
    """Take the pools' means out of `gram`, add to `leverage` (C,), and return their part of ln|G|.

    `moves` (θ, 1 + q, pools) gets the derivative of each pool's weight, over that weight,
    and then of its weighted sum of the demeaned f, over the weight's root.
    """
    field: Any = problem.field
    level, first = field.level, field.first_pool[problem.number]
    q, logdet = len(level), 0.0
    mean, rest = pools.spare[0], pools.spare[1]
    for p in range(len(pools.root)):
        scale = 1 / pools.root[p]
        logdet -= 2 * math.log(scale)
        for i in range(q):
            mean[i] = pools.sums[level[i], p] * scale
        for part in range(field.first_part[first + p], field.first_part[first + p + 1]):
            c, share = field.cell[part], field.members[part] * scale * scale
            leverage[c] += share
            for i in range(q):
                rest[i] = field.sums[part, level[i]] - field.members[part] * mean[i]
            for i in range(q):
                for j in range(q):
                    gram[i, j, c] -= field.sums[part, level[i]] * mean[j] + mean[i] * rest[j]
            for t in range(len(rates)):
                moves[t, 0, p] += rates[t, c] * share
                for i in range(q):
                    moves[t, 1 + i, p] += rates[t, c] * scale * rest[i]
    return logdet


@over_parameters
@borrowing
def _pools_part(moves: Floats, system: Floats, information: Floats) -> None:
    """Add the pools' share of the traces in `_covariates_part`."""
    q = len(system)
    for s in range(len(moves)):
        for t in range(s + 1):
            information[s, t] -= dot(moves[s, 0], moves[t, 0]) / 2
            for i in range(q):
                for j in range(q):
                    information[s, t] -= system[i, q + j] * dot(moves[s, 1 + i], moves[t, 1 + j])


@over_parameters
@borrowing
def _covariates_part(
    gram: Floats, weights: Floats, system: Floats, leverage: Floats, information: Floats
) -> float:
    """Return ln|A|, or NaN unless A is definite. Subtract ½ tr(A⁻¹Aₛ A⁻¹Aₜ) from `information`.

    `weights` (2 + θ, C) make A, nothing, and A's derivatives Aₛ from `gram`. They stand side by
    side in `system`, with I in the second place, and Gauss-Jordan steps multiply them all by A⁻¹.
    """
    q, logdet = len(gram), 0.0
    for i in range(q):
        for t in range(len(weights)):
            for j in range(q):
                system[i, t * q + j] = dot(weights[t], gram[i, j])
        system[i, q + i] = 1.0
    for p in range(q):
        pivot = system[p, p]
        logdet += math.log(pivot) if pivot > 0 else np.nan
        for j in range(system.shape[1]):
            system[p, j] /= pivot
        for i in range(q):
            if i != p and system[i, p] != 0:
                add(system[i], -system[i, p], system[p])
    for i in range(q):
        for j in range(q):
            add(leverage, system[i, q + j], gram[i, j])
            for s in range(len(weights) - 2):
                for t in range(s + 1):
                    information[s, t] -= system[i, (2 + s) * q + j] * system[j, (2 + t) * q + i] / 2
    return logdet


@over_parameters
@borrowing
def _between_part(source: Floats, level: Ints, gram: Floats) -> None:
    cells = gram.shape[2]
    for i in range(len(level)):
        for j in range(len(level)):
            add(gram[i, j], 1.0, source[level[i], level[j], cells:])


@compiled
@borrowing
def _add_leverage(
    weights: Floats, leverage: Floats, squares: Floats, score: Floats, information: Floats
) -> None:
    for c in range(len(leverage)):
        squares[c] += weights[0, c] * leverage[c]
        for s in range(1, len(weights) - 2):
            rate = leverage[c] * weights[2 + s, c]
            score[s] -= rate / 2
            for t in range(1, s + 1):
                information[s, t] += rate * weights[2 + t, c] / weights[0, c]


@jittable
def restrict(
    problem: "Problem",
    field: Field,
    params: Floats,
    rho: Floats,
    pools: Pools,
    fit: BlockFit,
    score: Floats,
    information: Floats,
) -> float:
    """Return the term, and add its derivatives, but for those that `field.add_unseen` adds.

    To first order it acts as if each block's squares were larger by its leverage tr(G⁻¹ Σ n ff′),
    which is added to them in `fit`.
    """
    cells, q, theta = problem.cells, len(field.level), 1 + len(problem.loading)
    weights, leverage = np.zeros((2 + theta, cells)), np.zeros(cells)
    gram, system = np.zeros((q, q, cells)), np.empty((q, (2 + theta) * q))
    _weights(problem.loading, field.variance, params, rho, fit.precision, weights)
    _between_part(problem.gram, field.level, gram)
    moves = np.zeros((theta, 1 + q, len(pools.root)))
    logdet = _demean(problem, pools, weights[2:], gram, leverage, moves) if len(pools.root) else 0.0
    logdet += _covariates_part(gram, weights, system, leverage, information)
    if len(pools.root):
        _pools_part(moves, system, information)
    _add_leverage(weights, leverage, fit.squares[cells:], score, information)

    columns, b = q + len(pools.root), 1 - params[0]
    score[0] += columns / b
    information[0, 0] -= columns / (b * b)
    return columns * math.log(math.sqrt(2 * math.pi) / b) - logdet / 2
