"""The log-likelihood, its score and its Hessian, from the blocks of one sample.

With d degrees of freedom, multiplier a = 1 + λw, variance v and q = (a, −β)′ S (a, −β), a block
adds d (ln a − ½ ln 2πv) − q / 2v. Summed over blocks this is the paper's eq:logL.
"""

import math
from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.numerics.compiled import Floats, compiled, inlined
from peersim.model.numerics.linalg import eliminate, substitute


class Problem(NamedTuple):
    """One replication of `Blocks`, with the n blocks on the last axis, where loops are fastest."""

    slope: Floats  # (n,)
    loading: Floats  # (V, n)
    df: Floats  # (n,)
    gram: Floats  # (1 + k, 1 + k, n)


def stacked(blocks: Blocks) -> Problem:
    """All the replications: `df` and `gram` have a leading axis for them."""
    gram = np.ascontiguousarray(np.moveaxis(blocks.gram, 1, 3))
    return Problem(blocks.slope, np.ascontiguousarray(blocks.loading.T), blocks.df, gram)


@compiled
def replication(stack: Problem, b: int) -> Problem:
    return Problem(stack.slope, stack.loading, stack.df[b], stack.gram[b])


@inlined
def _dot(left: Floats, right: Floats) -> float:
    """Four running sums, so that no addition waits for the one before."""
    first = second = third = fourth = 0.0
    whole = len(left) // 4
    for quad in range(whole):
        n = 4 * quad
        first += left[n] * right[n]
        second += left[n + 1] * right[n + 1]
        third += left[n + 2] * right[n + 2]
        fourth += left[n + 3] * right[n + 3]
    for n in range(len(left) % 4):
        first += left[4 * whole + n] * right[4 * whole + n]
    return (first + second) + (third + fourth)


@inlined
def _add(target: Floats, factor: float, source: Floats) -> None:
    for n in range(len(target)):
        target[n] += factor * source[n]


@inlined
def block_variances(loading: Floats, params: Floats, out: Floats) -> None:
    """Set `out` (n,) to each block's variance."""
    for n in range(len(out)):
        out[n] = 0.0
    for j in range(len(loading)):
        _add(out, params[1 + j], loading[j])


@compiled
def evaluate(problem: Problem, params: Floats, score: Floats, information: Floats) -> float:
    """Return ln L at the λ and variances in `params`, and the β that is best for them.

    Writes that β (eq:gammahat) into `params`, the gradient into `score` and minus the Hessian
    into the lower triangle of `information`. Returns −∞ outside the likelihood's domain.
    """
    slope, loading, df, gram = problem
    first, k, blocks = 1 + len(loading), len(gram) - 1, len(df)
    work = np.empty((6 + k, blocks))
    a, precision, squares, weight, bend = work[0], work[1], work[2], work[3], work[4]
    cross = work[5:]  # y′u, then z′u

    block_variances(loading, params, precision)
    for n in range(blocks):
        a[n] = 1 + params[0] * slope[n]
        if df[n] == 0:  # An empty block adds nothing, and does not limit the domain.
            a[n] = precision[n] = 1.0
        if not (a[n] > 0 and precision[n] > 0):
            return -np.inf
        precision[n] = 1 / precision[n]
        weight[n], bend[n] = a[n] * precision[n], slope[n] * precision[n]

    normal, beta = np.empty((k, k)), params[first:]
    for i in range(k):
        beta[i] = _dot(weight, gram[1 + i, 0])
        score[first + i] = 0.0
        information[first + i, 0] = -_dot(bend, gram[1 + i, 0])
        for j in range(i + 1):
            normal[i, j] = information[first + i, first + j] = _dot(precision, gram[1 + i, 1 + j])
    if not eliminate(normal, beta, np.int64(0), k):
        return -np.inf
    substitute(normal, beta, np.int64(0), k)

    for i in range(1 + k):
        for n in range(blocks):
            cross[i, n] = a[n] * gram[i, 0, n]
        for j in range(k):
            _add(cross[i], -beta[j], gram[i, 1 + j])
    for n in range(blocks):
        squares[n] = a[n] * cross[0, n]
    for j in range(k):
        _add(squares, -beta[j], cross[1 + j])

    loglik = gradient = curvature = 0.0
    for n in range(blocks):
        squares[n] *= precision[n]  # now q / v
        loglik += (df[n] * math.log(a[n] * weight[n] / (2 * math.pi)) - squares[n]) / 2
        rate = slope[n] / a[n]
        gradient += df[n] * rate - bend[n] * cross[0, n]
        curvature += df[n] * rate * rate + slope[n] * bend[n] * gram[0, 0, n]
    score[0], information[0, 0] = gradient, curvature

    for j in range(first - 1):
        gradient = mixed = 0.0
        for n in range(blocks):
            rate = loading[j, n] * precision[n]
            weight[n] = rate * precision[n]
            bend[n] = weight[n] * (squares[n] - df[n] / 2)
            gradient += rate * (squares[n] - df[n]) / 2
            mixed -= weight[n] * slope[n] * cross[0, n]
        score[1 + j], information[1 + j, 0] = gradient, mixed
        for i in range(j + 1):
            information[1 + j, 1 + i] = _dot(bend, loading[i])
        for i in range(k):
            information[first + i, 1 + j] = _dot(weight, cross[1 + i])
    return loglik


class Derivatives(NamedTuple):
    params: Floats  # (B, P), with β at its best
    loglik: Floats  # (B,)
    score: Floats  # (B, P); zero for β
    information: Floats  # (B, P, P) minus the Hessian


@compiled
def _evaluate_each(stack: Problem, out: Derivatives) -> None:
    for b in range(len(out.loglik)):
        problem = replication(stack, b)
        out.loglik[b] = evaluate(problem, out.params[b], out.score[b], out.information[b])


def derivatives(blocks: Blocks, params: Floats) -> Derivatives:
    """Run `evaluate` on every replication. One outside the domain gets NaN."""
    size, width = params.shape
    out = Derivatives(
        params.copy(), np.empty(size), np.empty((size, width)), np.zeros((size, width, width))
    )
    _evaluate_each(stacked(blocks), out)
    out.information[:] += np.tril(out.information, -1).mT
    outside = ~np.isfinite(out.loglik)
    for array in out:
        array[outside] = np.nan
    return out
