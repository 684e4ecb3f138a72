"""The log-likelihood, its score and its Hessian, from the blocks of one sample.

With d degrees of freedom, multiplier a = 1 + λw, variance v and q = (a, −β)′ S (a, −β), a block
adds d (ln a − ½ ln 2πv) − q / 2v. Summed over blocks this is the paper's log-likelihood.
`numerics/field.py` and `restriction.py` extend the between blocks to field data.
"""

import math
from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks, Field
from peersim.model.numerics import field as extension
from peersim.model.numerics.compiled import Floats, compiled, inlined
from peersim.model.numerics.linalg import add, dot, eliminate, substitute
from peersim.model.numerics.restriction import restrict


class Problem(NamedTuple):
    """One replication of `Blocks`, with the n blocks on the last axis, where loops are fastest."""

    slope: Floats  # (n,)
    loading: Floats  # (V, n)
    df: Floats  # (n,)
    gram: Floats  # (W, W, n) of (y, z), and then of any gaps
    cells: int  # The blocks from this one on are between blocks.
    group_effect: bool  # whether the first variance is σ²α
    size: int  # of δ
    field: Field | None  # With one, `loading` and `gram` are those at the latest λ.
    number: int  # in the batch


def stacked(blocks: Blocks) -> Problem:
    """All the replications: `df` and `gram` have a leading axis for them."""
    layout, gram = blocks.layout, np.moveaxis(blocks.gram, 1, 3)
    if blocks.field is not None:
        room = (0, len(blocks.field.gapped))
        gram = np.pad(gram, [(0, 0), room, room, (0, 0)])
    arrays = (np.ascontiguousarray(x) for x in (blocks.slope, blocks.loading.T, blocks.df, gram))
    slope, loading, df, gram = arrays
    rest = blocks.cells, layout.group_effect, layout.size, blocks.field
    return Problem(slope, loading, df, gram, *rest, 0)


@compiled
def replication(stack: Problem, b: int) -> Problem:
    """The replication's problem, with a `loading` of its own."""
    slope, loading, df, gram, cells, group_effect, size, field, _ = stack
    return Problem(slope, loading.copy(), df[b], gram[b], cells, group_effect, size, field, b)


@inlined
def block_variances(loading: Floats, params: Floats, out: Floats) -> None:
    """Set `out` (n,) to each block's variance."""
    for n in range(len(out)):
        out[n] = 0.0
    for j in range(len(loading)):
        add(out, params[1 + j], loading[j])


@inlined
def evaluate(problem: Problem, params: Floats, score: Floats, information: Floats) -> float:
    """Return ln L at the λ and variances in `params`, and the β that is best for them.

    Writes that β into `params`, the gradient into `score` and minus the Hessian
    into the lower triangle of `information`. Returns −∞ outside the likelihood's domain.
    """
    return _evaluate(problem, problem.field, params, score, information)


@compiled
def _evaluate(
    problem: Problem, field: Field | None, params: Floats, score: Floats, information: Floats
) -> float:
    """Where an argument is None, Numba leaves out the branches that need it."""
    slope, loading, df, gram = problem.slope, problem.loading, problem.df, problem.gram
    first, blocks = 1 + len(loading), len(df)
    k = len(params) - first
    if field is not None:
        rho = extension.ratios(problem, field, params[0])
        if not extension.move_to(problem, field, rho):
            return -np.inf
    work = np.empty((5 + len(gram), blocks))
    a, precision, squares, weight, bend = work[0], work[1], work[2], work[3], work[4]
    cross = work[5:]  # y′u, z′u, and the same for any gaps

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
        beta[i] = dot(weight, gram[1 + i, 0])
        score[first + i] = 0.0
        information[first + i, 0] = -dot(bend, gram[1 + i, 0])
        for j in range(i + 1):
            normal[i, j] = information[first + i, first + j] = dot(precision, gram[1 + i, 1 + j])
    if field is not None:
        pools = extension.absorb(problem, field, rho, precision, 1 + k)
        for i in range(k):
            beta[i] -= (1 - params[0]) * dot(pools.sums[1 + i], pools.sums[0])
            for j in range(i + 1):
                normal[i, j] -= dot(pools.sums[1 + i], pools.sums[1 + j])
    if not eliminate(normal, beta, np.int64(0), k):
        return -np.inf
    substitute(normal, beta, np.int64(0), k)

    for i in range(len(gram)):
        for n in range(blocks):
            cross[i, n] = a[n] * gram[i, 0, n]
        for j in range(k):
            add(cross[i], -beta[j], gram[i, 1 + j])
    for n in range(blocks):
        squares[n] = a[n] * cross[0, n]
    for j in range(k):
        add(squares, -beta[j], cross[1 + j])
    if field is not None:
        fit = extension.BlockFit(precision, squares, cross)
        extension.remove_effects(problem, field, params, rho, pools, fit)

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
            information[1 + j, 1 + i] = dot(bend, loading[i])
        for i in range(k):
            information[first + i, 1 + j] = dot(weight, cross[1 + i])
    if field is not None:
        if field.restricted:
            loglik += restrict(problem, field, params, rho, pools, fit, score, information)
            if math.isnan(loglik):
                return -np.inf
        extension.add_unseen(problem, field, params, rho, fit, score, information)
        extension.profile_out(pools, information)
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
