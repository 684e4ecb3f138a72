"""The restricted likelihood's term −½ ln|F′V⁻¹F / 2π|, and its derivatives.

F holds the pools' dummies and the q group-level covariates, and F′V⁻¹F is b² times G = Σ n ff′/τ.
G's determinant is the product of the pools' weights and that of A, which is G's part for the
covariates once they are demeaned by pool. So no matrix is larger than q × q.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from peersim.model.blocks import Field
from peersim.model.numerics.compiled import Floats, compiled
from peersim.model.numerics.field import BlockFit, Pools
from peersim.model.numerics.linalg import add, dot

if TYPE_CHECKING:
    from peersim.model.likelihood import Problem


@compiled
def _demean(
    problem: "Problem", field: Field, pools: Pools, rates: Floats, leverage: Floats
) -> tuple[Floats, Floats]:
    """Return each cell's Gram matrix (q, q, C) of f less its pool's mean, and the pools' moves.

    A move (θ, pools, 1 + q) is the derivative of the pool's weight, over that weight, and then of
    its weighted sum of the demeaned f, over the weight's root. `rates` (θ, C) are those of 1/τ.
    Adds the pools' dummies' part to `leverage` (C,).
    """
    level, first = field.level, field.first_pool[problem.number]
    q = len(level)
    gram, moves = np.empty((q, q, problem.cells)), np.zeros((len(rates), len(pools.root), 1 + q))
    for i in range(q):
        for j in range(q):
            for c in range(problem.cells):
                gram[i, j, c] = problem.gram[level[i], level[j], problem.cells + c]
    mean, rest = np.empty(q), np.empty(q)
    for p in range(len(pools.root)):
        scale = 1 / pools.root[p]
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
                moves[t, p, 0] += rates[t, c] * share
                for i in range(q):
                    moves[t, p, 1 + i] += rates[t, c] * scale * rest[i]
    return gram, moves


@compiled
def _solve_all(system: Floats) -> float:
    """Turn (A, X) into (I, A⁻¹X) in place, and return ln|A|: NaN unless A is definite."""
    logdet = 0.0
    for p in range(len(system)):
        pivot = system[p, p]
        if not pivot > 0:
            return np.nan
        logdet += math.log(pivot)
        for j in range(system.shape[1]):
            system[p, j] /= pivot
        for i in range(len(system)):
            if i != p and system[i, p] != 0:
                add(system[i], -system[i, p], system[p])
    return logdet


@compiled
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
    precision, rates, leverage = fit.precision[cells:], np.empty((theta, cells)), np.zeros(cells)
    for c in range(cells):
        rates[0, c] = -precision[c] * precision[c] * rho[3, c] * params[1 + field.variance[c]]
        for t in range(1, theta):
            rates[t, c] = -precision[c] * precision[c] * problem.loading[t - 1, cells + c]
    gram, moves = _demean(problem, field, pools, rates, leverage)

    system = np.zeros((q, (2 + theta) * q))  # A, I, and A's derivatives
    for i in range(q):
        system[i, q + i] = 1.0
        for j in range(q):
            system[i, j] = dot(precision, gram[i, j])
            for t in range(theta):
                system[i, (2 + t) * q + j] = dot(rates[t], gram[i, j])
    logdet = _solve_all(system)
    for p in range(len(pools.root)):
        logdet += 2 * math.log(pools.root[p])
    for i in range(q):
        for j in range(q):
            add(leverage, system[i, q + j], gram[i, j])

    for c in range(cells):
        fit.squares[cells + c] += precision[c] * leverage[c]
    for s in range(theta):
        if s > 0:
            score[s] -= dot(rates[s], leverage) / 2
        for t in range(s + 1):
            trace = 0.0  # of G⁻¹G_s G⁻¹G_t
            for p in range(len(pools.root)):
                trace += moves[s, p, 0] * moves[t, p, 0]
            for i in range(q):
                for j in range(q):
                    trace += system[i, (2 + s) * q + j] * system[j, (2 + t) * q + i]
                    for p in range(len(pools.root)):
                        trace += 2 * moves[s, p, 1 + i] * system[i, q + j] * moves[t, p, 1 + j]
            information[s, t] -= trace / 2
            for c in range(cells if t > 0 else 0):
                information[s, t] += leverage[c] * rates[s, c] * rates[t, c] / precision[c]

    columns, b = q + len(pools.root), 1 - params[0]
    score[0] += columns / b
    information[0, 0] -= columns / (b * b)
    return columns * math.log(math.sqrt(2 * math.pi) / b) - logdet / 2
