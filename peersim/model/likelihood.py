"""The log-likelihood, its score and its Hessian, from the blocks of one sample.

With d degrees of freedom, multiplier a = 1 + λw, variance ω and q = (a, −β)′ S (a, −β), a block
adds d (ln a − ½ ln 2πω) − q / 2ω. Summed over blocks this is the paper's log-likelihood.
`numerics/field.py` and `restriction.py` extend the between blocks to field data.
"""

import math
from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks, Field
from peersim.model.numerics import field as extension
from peersim.model.numerics.compiled import (
    Floats,
    batched,
    borrowing,
    compiled,
    inlined,
    jittable,
    over_parameters,
)
from peersim.model.numerics.linalg import add, dot, eliminate, substitute
from peersim.model.numerics.restriction import restrict

# The rows of `Room.by_block`.
SPARE, _A, PRECISION, _SQUARES, _WEIGHT, _BEND, _CROSS = range(7)  # y′u, then z′u and gaps′u


class Room(NamedTuple):
    """Working space. `evaluate` leaves each block's 1/ω in it, and needs nothing from it."""

    by_block: Floats  # (6 + W, n)
    normal: Floats  # (k, k)
    by_parameter: Floats  # (3 + P, P) three vectors, and a matrix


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
    room: Room
    number: int  # in the batch


def stacked(blocks: Blocks) -> Problem:
    """All the replications: `df` and `gram` have a leading axis for them."""
    layout, gram = blocks.layout, np.moveaxis(blocks.gram, 1, 3)
    if blocks.field is not None:
        between = np.moveaxis(blocks.field.gram, 1, 3)
        room = (0, len(blocks.field.gapped))
        gram = np.pad(gram, [(0, 0), room, room, (0, 0)])
        gram[..., blocks.cells :] = between
    arrays = (np.ascontiguousarray(x) for x in (blocks.slope, blocks.loading.T, blocks.df, gram))
    slope, loading, df, gram = arrays
    rest = blocks.cells, layout.group_effect, layout.size, blocks.field
    k, size = layout.coefficients, layout.size
    shapes = (_CROSS + gram.shape[1], len(slope)), (k, k), (3 + size, size)
    return Problem(slope, loading, df, gram, *rest, Room(*map(np.empty, shapes)), 0)


@jittable
def replication(stack: Problem, b: int) -> Problem:
    """The replication's problem, with a `loading` of its own."""
    slope, loading, df, gram, cells, group_effect, size, field, room, _ = stack
    return Problem(slope, loading.copy(), df[b], gram[b], cells, group_effect, size, field, room, b)


@jittable
@inlined
def block_variances(loading: Floats, params: Floats, out: Floats) -> None:
    """Set `out` (n,) to each block's variance."""
    for n in range(len(out)):
        out[n] = 0.0
    for j in range(len(loading)):
        add(out, params[1 + j], loading[j])


@compiled
@inlined
def _weigh(slope: Floats, loading: Floats, df: Floats, params: Floats, work: Floats) -> bool:
    """Fill in each block's a, 1/ω, a/ω and w/ω. Return whether δ is in the domain."""
    a, precision, weight, bend = work[_A], work[PRECISION], work[_WEIGHT], work[_BEND]
    block_variances(loading, params, precision)
    for n in range(len(df)):
        a[n] = 1 + params[0] * slope[n]
        if df[n] == 0:  # An empty block adds nothing, and does not limit the domain.
            a[n] = precision[n] = 1.0
        if not (a[n] > 0 and precision[n] > 0):
            return False
        precision[n] = 1 / precision[n]
        weight[n], bend[n] = a[n] * precision[n], slope[n] * precision[n]
    return True


@over_parameters
@inlined
def _normal_equations(
    gram: Floats, params: Floats, work: Floats, normal: Floats, information: Floats
) -> None:
    """Set up GLS for β, with the right side in β's place."""
    precision, weight, bend = work[PRECISION], work[_WEIGHT], work[_BEND]
    first = len(params) - len(normal)
    for i in range(len(normal)):
        params[first + i] = dot(weight, gram[1 + i, 0])
        information[first + i, 0] = -dot(bend, gram[1 + i, 0])
        for j in range(i + 1):
            normal[i, j] = information[first + i, first + j] = dot(precision, gram[1 + i, 1 + j])


@compiled
@inlined
def _residuals(gram: Floats, beta: Floats, work: Floats) -> None:
    """Fill in each block's products with the residual u, and its u′u."""
    a, squares = work[_A], work[_SQUARES]
    for i in range(len(gram)):
        for n in range(len(a)):
            work[_CROSS + i, n] = a[n] * gram[i, 0, n]
        for j in range(len(beta)):
            add(work[_CROSS + i], -beta[j], gram[i, 1 + j])
    for n in range(len(a)):
        squares[n] = a[n] * work[_CROSS, n]
    for j in range(len(beta)):
        add(squares, -beta[j], work[_CROSS + 1 + j])


@compiled
@inlined
def _sum_blocks(
    slope: Floats,
    loading: Floats,
    df: Floats,
    gram: Floats,
    work: Floats,
    score: Floats,
    information: Floats,
) -> float:
    """Return ln L, and write its derivatives in λ and the variances. The squares become q / ω."""
    a, precision, squares = work[_A], work[PRECISION], work[_SQUARES]
    weight, bend, with_outcome = work[_WEIGHT], work[_BEND], work[_CROSS]
    first = 1 + len(loading)
    loglik = gradient = curvature = 0.0
    for n in range(len(df)):
        squares[n] *= precision[n]
        loglik += (df[n] * math.log(a[n] * weight[n] / (2 * math.pi)) - squares[n]) / 2
        rate = slope[n] / a[n]
        gradient += df[n] * rate - bend[n] * with_outcome[n]
        curvature += df[n] * rate * rate + slope[n] * bend[n] * gram[0, 0, n]
    score[0], information[0, 0] = gradient, curvature

    for j in range(first - 1):
        gradient = mixed = 0.0
        for n in range(len(df)):
            rate = loading[j, n] * precision[n]
            weight[n] = rate * precision[n]
            bend[n] = weight[n] * (squares[n] - df[n] / 2)
            gradient += rate * (squares[n] - df[n]) / 2
            mixed -= weight[n] * slope[n] * with_outcome[n]
        score[1 + j], information[1 + j, 0] = gradient, mixed
        for i in range(j + 1):
            information[1 + j, 1 + i] = dot(bend, loading[i])
        for i in range(first, len(score)):
            score[i], information[i, 1 + j] = 0.0, dot(weight, work[_CROSS + 1 + i - first])
    return loglik


@jittable
@inlined
def _best_beta(problem: Problem, params: Floats) -> bool:
    """Solve the normal equations into `params`, and fill in the residuals' products."""
    beta, normal = params[1 + len(problem.loading) :], problem.room.normal
    if not eliminate(normal, beta, np.int64(0), len(beta)):
        return False
    substitute(normal, beta, np.int64(0), len(beta))
    _residuals(problem.gram, beta, problem.room.by_block)
    return True


@jittable
@borrowing
def evaluate(
    problem: Problem, field: Field | None, params: Floats, score: Floats, information: Floats
) -> float:
    """Return ln L at the λ and variances in `params`, and the β that is best for them.

    Writes that β into `params`, the gradient into `score` and minus the Hessian into the lower
    triangle of `information`. Returns −∞ outside the likelihood's domain. `field` is the problem's
    own: where an argument is None, Numba leaves out the branch that needs it.
    """
    if field is not None:
        return _evaluate_field(problem, field, params, score, information)
    slope, loading, df, gram = problem.slope, problem.loading, problem.df, problem.gram
    work, normal, _ = problem.room
    if not _weigh(slope, loading, df, params, work):
        return -np.inf
    _normal_equations(gram, params, work, normal, information)
    if not _best_beta(problem, params):
        return -np.inf
    return _sum_blocks(slope, loading, df, gram, work, score, information)


@jittable
def _evaluate_field(
    problem: Problem, field: Field, params: Floats, score: Floats, information: Floats
) -> float:
    """The same steps, with those between them that these data need."""
    slope, loading, df, gram = problem.slope, problem.loading, problem.df, problem.gram
    work, normal, _ = problem.room
    fit = extension.BlockFit(work[PRECISION], work[_SQUARES], work[_CROSS:])
    rho, pools = np.zeros((5, problem.cells)), extension.empty_pools(problem, field)
    if field.has_unseen and not extension.move_to(problem, params[0], rho):
        return -np.inf
    if not _weigh(slope, loading, df, params, work):
        return -np.inf
    _normal_equations(gram, params, work, normal, information)
    if len(pools.root):
        extension.sum_pools(problem, rho, fit.precision, pools)
        extension.absorb(pools.sums, params, normal, information)
    if not _best_beta(problem, params):
        return -np.inf
    if len(pools.root):
        extension.remove_effects(problem, params, rho, pools, fit)
    loglik = _sum_blocks(slope, loading, df, gram, work, score, information)
    if field.restricted:
        loglik += restrict(problem, field, params, rho, pools, fit, score, information)
    if field.has_unseen:
        extension.add_unseen(problem, params, rho, fit, pools.spare[0], score, information)
    if len(pools.root):
        extension.profile_out(pools.sums, pools.pull, information)
    return -np.inf if math.isnan(loglik) else loglik


class Derivatives(NamedTuple):
    params: Floats  # (B, P), with β at its best
    loglik: Floats  # (B,)
    score: Floats  # (B, P); zero for β
    information: Floats  # (B, P, P) minus the Hessian


@batched
def _evaluate_each(
    stack: Problem, params: Floats, score: Floats, information: Floats, loglik: Floats
) -> None:
    for b in range(len(loglik)):
        problem = replication(stack, b)
        loglik[b] = evaluate(problem, problem.field, params[b], score[b], information[b])


def derivatives(blocks: Blocks, params: Floats) -> Derivatives:
    """Run `evaluate` on every replication. One outside the domain gets NaN."""
    size, width = params.shape
    out = Derivatives(
        params.copy(), np.empty(size), np.empty((size, width)), np.zeros((size, width, width))
    )
    _evaluate_each(stacked(blocks), out.params, out.score, out.information, out.loglik)
    out.information[:] += np.tril(out.information, -1).mT
    outside = ~np.isfinite(out.loglik)
    for array in out:
        array[outside] = np.nan
    return out
