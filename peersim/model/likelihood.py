"""The log-likelihood, its score and its Hessian, from the blocks of one sample.

With d degrees of freedom, multiplier a = 1 + λw, variance v and q = (a, −β)′ S (a, −β), a block
adds d (ln a − ½ ln 2πv) − q / 2v. Summed over blocks this is the paper's eq:logL.
"""

import math
from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.compiled import Floats, compiled
from peersim.model.linalg import eliminate, substitute


class Problem(NamedTuple):
    """One replication of `Blocks`, in a form that compiled code can take."""

    slope: Floats
    loading: Floats
    df: Floats
    gram: Floats


@compiled
def block_variance(loading: Floats, block: int, params: Floats) -> float:
    variance = 0.0
    for j in range(loading.shape[1]):
        variance += loading[block, j] * params[1 + j]
    return variance


@compiled
def evaluate(problem: Problem, params: Floats, score: Floats, information: Floats) -> float:
    """Return ln L at the λ and variances in `params`, and the β that is best for them.

    Writes that β (eq:gammahat) into `params`, the gradient into `score` and minus the Hessian
    into the lower triangle of `information`. Returns −∞ outside the likelihood's domain.
    """
    slope, loading, df, gram = problem
    first = 1 + loading.shape[1]
    k = len(params) - first
    score[:] = 0.0
    information[:] = 0.0

    normal = np.zeros((k, k))
    beta = np.zeros(k)
    for block in range(len(df)):
        if df[block] == 0:
            continue
        a = 1 + params[0] * slope[block]
        variance = block_variance(loading, block, params)
        if not (a > 0 and variance > 0):
            return -np.inf
        precision = 1 / variance
        for i in range(k):
            beta[i] += a * precision * gram[block, 1 + i, 0]
            for j in range(i + 1):
                normal[i, j] += precision * gram[block, 1 + i, 1 + j]
    for i in range(k):
        for j in range(i + 1):
            information[first + i, first + j] = normal[i, j]
    if not eliminate(normal, beta, np.int64(0), k):
        return -np.inf
    substitute(normal, beta, np.int64(0), k)
    for i in range(k):
        params[first + i] = beta[i]

    loglik = 0.0
    cross = np.empty(1 + k)  # (y′u, z′u)
    for block in range(len(df)):
        d, w = df[block], slope[block]
        if d == 0:
            continue
        a = 1 + params[0] * w
        precision = 1 / block_variance(loading, block, params)
        for i in range(1 + k):
            total = a * gram[block, i, 0]
            for j in range(k):
                total -= gram[block, i, 1 + j] * beta[j]
            cross[i] = total
        squares = a * cross[0]
        for i in range(k):
            squares -= beta[i] * cross[1 + i]

        loglik += (d * math.log(a * a * precision / (2 * math.pi)) - squares * precision) / 2
        score[0] += w * (d / a - cross[0] * precision)
        information[0, 0] += w * w * (d / (a * a) + gram[block, 0, 0] * precision)
        for i in range(k):
            information[first + i, 0] -= w * gram[block, 1 + i, 0] * precision
        for j in range(first - 1):
            if loading[block, j] == 0:
                continue
            weight = loading[block, j] * precision * precision
            score[1 + j] += weight * (squares - d / precision) / 2
            information[1 + j, 0] -= weight * w * cross[0]
            for i in range(j + 1):
                information[1 + j, 1 + i] += (
                    weight * loading[block, i] * (squares * precision - d / 2)
                )
            for i in range(k):
                information[first + i, 1 + j] += weight * cross[1 + i]
    return loglik


class Derivatives(NamedTuple):
    params: Floats  # (B, P), with β at its best
    loglik: Floats  # (B,)
    score: Floats  # (B, P); zero for β
    information: Floats  # (B, P, P) minus the Hessian


def derivatives(blocks: Blocks, params: Floats) -> Derivatives:
    """Run `evaluate` on every replication. One outside the domain gets NaN."""
    size, width = params.shape
    out = Derivatives(
        params.copy(), np.empty(size), np.empty((size, width)), np.empty((size, width, width))
    )
    for b in range(size):
        problem = Problem(blocks.slope, blocks.loading, blocks.df[b], blocks.gram[b])
        out.loglik[b] = evaluate(problem, out.params[b], out.score[b], out.information[b])
    out.information[:] += np.tril(out.information, -1).mT
    outside = ~np.isfinite(out.loglik)
    for array in out:
        array[outside] = np.nan
    return out
