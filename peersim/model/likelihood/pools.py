"""The pools' effects π, which are profiled out of the between blocks.

The best π is the mean of the pool's residuals, with each group weighted by n/τ. The weights move
with δ, so every evaluation passes over the parts: a part is the groups of one pool in one cell.
"""

import math

from peersim.model.blocks import LAMBDA
from peersim.model.likelihood.gaussian import FIRST_Z, Y
from peersim.model.likelihood.problem import MissingOutcomes, Pools
from peersim.model.numerics.compiled import Floats, Ints, compiled, over_parameters
from peersim.model.numerics.linalg import add, clear, dot


@compiled
def sum_parts(pools: Pools, precision: Floats, gapped: Ints, shift: Floats) -> None:
    """Fill in each pool's `scale` and `totals`, given each cell's 1/τ and ρ − 1."""
    first_gap = len(pools.totals)
    total = pools.by_variable
    for p in range(len(pools.scale)):
        weight = 0.0
        clear(total)
        for part in range(pools.first_part[p], pools.first_part[p + 1]):
            c = pools.cell[part]
            weight += precision[c] * pools.members[part]
            add(total[:first_gap], precision[c], pools.sums[part])
            add(total[first_gap:], precision[c] * shift[c], pools.sums[part, first_gap:])
        for g in range(len(gapped)):
            total[gapped[g]] += total[first_gap + g]
        pools.scale[p] = 1 / math.sqrt(weight)
        for i in range(first_gap):
            pools.totals[i, p] = total[i] * pools.scale[p]


@over_parameters
def absorb(totals: Floats, lam: float, normal: Floats, beta: Floats) -> None:
    """Demean β's normal equations by pool. Their right side is in `beta`."""
    for i in range(len(beta)):
        beta[i] -= (1 - lam) * dot(totals[FIRST_Z + i], totals[Y])
        for j in range(i + 1):
            normal[i, j] -= dot(totals[FIRST_Z + i], totals[FIRST_Z + j])


@compiled
def remove_effects(
    pools: Pools,
    missing: MissingOutcomes,
    precision: Floats,
    precision_rates: Floats,
    lam: float,
    beta: Floats,
    squares: Floats,
) -> None:
    """Take the best π out of each cell's `squares`. Leave Σ n xπ in `pools.by_cell`.

    Also fill in `effect_information`, from π's score Σ (n/τ) u.
    """
    first_gap = len(pools.totals)
    weights = pools.by_variable  # of (y, z) in u, and of the gaps in t = gap β
    weights[Y] = 1 - lam
    for i in range(len(beta)):
        weights[FIRST_Z + i] = -beta[i]
    for g in range(len(missing.gapped)):
        weights[first_gap + g] = beta[missing.gapped[g] - FIRST_Z]
    for c in range(len(squares)):
        clear(pools.by_cell[c])

    for p in range(len(pools.scale)):
        scale = pools.scale[p]
        effect = 0.0
        for i in range(first_gap):
            effect += weights[i] * pools.totals[i, p]
        effect *= scale
        for t in range(len(precision_rates)):
            pools.effect_information[t, p] = 0.0

        for part in range(pools.first_part[p], pools.first_part[p + 1]):
            c = pools.cell[part]
            sums = pools.sums[part]
            sum_t = dot(weights[first_gap:], sums[first_gap:])
            before = dot(weights[:first_gap], sums) - missing.shift[c] * sum_t  # Σ n u
            after = before - effect * pools.members[part]
            squares[c] -= effect * (before + after)
            add(pools.by_cell[c], effect, sums)

            fall = sums[Y] + missing.rate[c] * sum_t  # of Σ n u, in λ
            pools.effect_information[LAMBDA, p] += scale * precision[c] * fall
            for t in range(len(precision_rates)):
                pools.effect_information[t, p] -= scale * precision_rates[t, c] * after


@compiled
def correct_cross(with_effects: Floats, gapped: Ints, shift: Floats, cross: Floats) -> None:
    """Take each cell's Σ n xπ, which is `with_effects` (C, W), out of its between block's x′u."""
    cells = len(shift)
    first_gap = len(cross) - len(gapped)
    for c in range(cells):
        for i in range(len(cross)):
            cross[i, cells + c] -= with_effects[c, i]
        for g in range(len(gapped)):
            cross[gapped[g], cells + c] -= shift[c] * with_effects[c, first_gap + g]


@over_parameters
def profile_out(totals: Floats, with_theta: Floats, information: Floats) -> None:
    """Turn the information at a fixed π into that of the profile. `absorb` has done the ββ part.

    That is a Schur complement. π's information with β is `totals`, and with θ it is `with_theta`.
    """
    first_beta = len(with_theta)
    for t in range(first_beta):
        for s in range(t, first_beta):
            information[s, t] -= dot(with_theta[s], with_theta[t])
        for i in range(len(information) - first_beta):
            information[first_beta + i, t] -= dot(totals[FIRST_Z + i], with_theta[t])
