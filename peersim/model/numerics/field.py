"""The between blocks of field data: unseen outcomes, pools and the restricted likelihood.

`likelihood.evaluate` calls these in order. With ρ = b/a and a share s of the members unseen, a
group's residual is e = bȳ − (z̄ + (ρ − 1)·gap)β − π, for its pool's effect π, and n·e² has the mean
τ = nσ²α + (1 − s + sρ²)σ²ε. At one λ, that is an ordinary block. What remains is to profile π out,
and to add the derivatives that λ has through ρ. docs/method.md derives it.

Everything is written as loops, which Numba compiles far sooner than array expressions.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peersim.model.blocks import Field
from peersim.model.equations import multiplier_ratio
from peersim.model.numerics.compiled import Floats, borrowing, compiled, jittable, over_parameters
from peersim.model.numerics.linalg import add, dot

if TYPE_CHECKING:
    from peersim.model.likelihood import Problem


class Pools(NamedTuple):
    """One replication's pools, with each group weighted by n/τ."""

    root: Floats  # (pools,) the square root of the total weight
    sums: Floats  # (1 + k, pools) the weighted sums of (y, z), over `root`
    pull: Floats  # (1 + V, pools) the derivative of π's score in λ and the variances, over `root`
    spare: Floats  # (1 + C, W) working space


class BlockFit(NamedTuple):
    """The blocks at the best β and π."""

    precision: Floats  # (n,) 1/τ
    squares: Floats  # (n,) Σ n e² / τ
    cross: Floats  # (W, n) Σ n x e


@jittable
def empty_pools(problem: "Problem", field: Field) -> Pools:
    count = field.first_pool[problem.number + 1] - field.first_pool[problem.number]
    theta = 1 + len(problem.loading)
    sums = np.empty((1 + problem.size - theta, count))
    spare = np.empty((1 + problem.cells, len(problem.gram)))
    return Pools(np.empty(count), sums, np.zeros((theta, count)), spare)


@compiled
@borrowing
def move_to(problem: "Problem", lam: float, rho: Floats) -> bool:
    """Set the between blocks to those at λ, and return whether λ is in the domain.

    `rho` (5, C) gets ρ − 1, ρ′, ρ″, and the first two derivatives of τ's weight on σ²ε. They stay
    zero where ρ plays no part.
    """
    field: Any = problem.field
    gram, width = problem.gram, len(problem.gram)
    first_gap = width - len(field.gapped)
    for c in range(problem.cells):
        n, unseen = problem.cells + c, field.unseen[c]
        if unseen == 0 or problem.df[n] == 0:
            continue
        ratio, first, second = multiplier_ratio(lam, problem.slope[c])
        if not 0 < ratio < np.inf:
            return False
        shift = ratio - 1
        rho[0, c], rho[1, c], rho[2, c] = shift, first, second
        rho[3, c] = 2 * unseen * ratio * first
        rho[4, c] = 2 * unseen * (first * first + ratio * second)
        problem.loading[field.variance[c], n] = 1 + unseen * shift * (2 + shift)
        for i in range(width):
            for j in range(width):
                gram[i, j, n] = field.gram[problem.number, c, i, j]
            for g in range(len(field.gapped)):
                gram[i, field.gapped[g], n] += shift * gram[i, first_gap + g, n]
        for g in range(len(field.gapped)):
            for j in range(width):
                gram[field.gapped[g], j, n] += shift * gram[first_gap + g, j, n]
    return True


@compiled
@borrowing
def sum_pools(problem: "Problem", rho: Floats, precision: Floats, pools: Pools) -> None:
    """Fill in the pools' `root` and `sums`."""
    field: Any = problem.field
    first, width = field.first_pool[problem.number], len(pools.sums)
    total = pools.spare[0]
    for p in range(len(pools.root)):
        weight = 0.0
        for i in range(len(total)):
            total[i] = 0.0
        for part in range(field.first_part[first + p], field.first_part[first + p + 1]):
            c = field.cell[part]
            w = precision[problem.cells + c]
            weight += w * field.members[part]
            add(total[:width], w, field.sums[part])
            add(total[width:], w * rho[0, c], field.sums[part, width:])
        for g in range(len(field.gapped)):
            total[field.gapped[g]] += total[width + g]
        pools.root[p], scale = math.sqrt(weight), 1 / math.sqrt(weight)
        for i in range(width):
            pools.sums[i, p] = total[i] * scale


@over_parameters
@borrowing
def absorb(sums: Floats, params: Floats, normal: Floats, information: Floats) -> None:
    """Demean β's normal equations, and its own information, by pool."""
    first = len(params) - len(normal)
    for i in range(len(normal)):
        params[first + i] -= (1 - params[0]) * dot(sums[1 + i], sums[0])
        for j in range(i + 1):
            normal[i, j] -= dot(sums[1 + i], sums[1 + j])
            information[first + i, first + j] = normal[i, j]


@compiled
@borrowing
def remove_effects(
    problem: "Problem", params: Floats, rho: Floats, pools: Pools, fit: BlockFit
) -> None:
    """Take the best π out of the residuals in `fit`, whose squares are not yet over τ."""
    field: Any = problem.field
    cells, width, first_beta = problem.cells, len(pools.sums), 1 + len(problem.loading)
    first, gaps = field.first_pool[problem.number], len(field.gapped)
    taken, weights = pools.spare, pools.spare[cells]  # by cell, the products of x with π
    for c in range(cells):
        for i in range(width + gaps):
            taken[c, i] = 0.0
    weights[0] = 1 - params[0]  # of x in the residual, and then the gaps' β
    for i in range(1, width):
        weights[i] = -params[first_beta + i - 1]
    for g in range(gaps):
        weights[width + g] = -weights[field.gapped[g]]
    for p in range(len(pools.root)):
        effect, scale = 0.0, 1 / pools.root[p]
        for i in range(width):
            effect += weights[i] * pools.sums[i, p]
        effect *= scale
        for part in range(field.first_part[first + p], field.first_part[first + p + 1]):
            c, sums = field.cell[part], field.sums[part]
            of_gaps = dot(weights[width:], sums[width:])
            before = dot(weights[:width], sums) - rho[0, c] * of_gaps
            after = before - effect * field.members[part]
            fit.squares[cells + c] -= effect * (before + after)
            add(taken[c], effect, sums)

            w = fit.precision[cells + c]
            share = w * scale
            growth = rho[3, c] * params[1 + field.variance[c]]
            fall = sums[0] + rho[1, c] * of_gaps  # of the residual, in λ
            pools.pull[0, p] -= share * (fall + w * growth * after)
            for j in range(first_beta - 1):
                pools.pull[1 + j, p] -= share * w * problem.loading[j, cells + c] * after
    for c in range(cells):
        for i in range(width + gaps):
            fit.cross[i, cells + c] -= taken[c, i]
        for g in range(gaps):
            fit.cross[field.gapped[g], cells + c] -= rho[0, c] * taken[c, width + g]


@over_parameters
@borrowing
def profile_out(sums: Floats, pull: Floats, information: Floats) -> None:
    """Turn the information at a fixed π into that of the profile. `absorb` has done β's own."""
    for j in range(len(pull)):
        for i in range(j, len(pull)):
            information[i, j] -= dot(pull[i], pull[j])
        for i in range(len(pull), len(information)):  # π's score falls with β.
            information[i, j] += dot(sums[1 + i - len(pull)], pull[j])


@compiled
@borrowing
def add_unseen(
    problem: "Problem",
    params: Floats,
    rho: Floats,
    fit: BlockFit,
    with_t: Floats,
    score: Floats,
    information: Floats,
) -> None:
    """Add the derivatives that λ has through ρ, in e and in τ.

    With t = gap·β, e moves by −ρ′t. `with_t` (W,) is room for Σ n x t.
    """
    field: Any = problem.field
    first_beta, gram = 1 + len(problem.loading), problem.gram
    width = 1 + len(params) - first_beta
    for c in range(problem.cells):
        if rho[1, c] == 0:
            continue
        n, w, own = problem.cells + c, fit.precision[problem.cells + c], 1 + field.variance[c]
        e_t = t_t = 0.0
        for i in range(len(gram)):
            with_t[i] = 0.0
            for g in range(len(field.gapped)):
                with_t[i] += gram[i, width + g, n] * params[first_beta + field.gapped[g] - 1]
        for g in range(len(field.gapped)):
            i = first_beta + field.gapped[g] - 1
            e_t += params[i] * fit.cross[width + g, n]
            t_t += params[i] * with_t[width + g]
            information[i, 0] -= w * rho[1, c] * fit.cross[width + g, n]

        growth = rho[3, c] * params[own]  # of τ
        rise = w * (fit.squares[n] - problem.df[n]) / 2  # ln L's derivative in τ
        bend = w * w * (fit.squares[n] - problem.df[n] / 2)  # and minus its second
        score[0] += w * rho[1, c] * e_t + rise * growth
        information[0, 0] += (
            w * (rho[1, c] * (2 * with_t[0] + rho[1, c] * t_t) - rho[2, c] * e_t)
            + growth * (2 * w * w * (fit.cross[0, n] + rho[1, c] * e_t) + bend * growth)
            - rise * rho[4, c] * params[own]
        )
        for j in range(first_beta - 1):
            mixed = w * w * rho[1, c] * e_t + bend * growth
            information[1 + j, 0] += problem.loading[j, n] * mixed
        information[own, 0] -= rise * rho[3, c]
        for i in range(1, width):
            mixed = w * (rho[1, c] * with_t[i] + growth * w * fit.cross[i, n])
            information[first_beta + i - 1, 0] += mixed
