"""The profile likelihood: the best variances and β at a given λ.

The variances can have several modes, because they set the weights of the blocks, and blocks may
disagree about β. A huge group, a small category, or a covariate whose effect differs within and
between groups can each make one. A very large variance mutes the blocks that it enters, so the
climb has a start for each side of these disagreements.
"""

from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.likelihood import Problem, replication, stacked
from peersim.model.numerics.compiled import Floats, Index, batched, jittable
from peersim.model.numerics.linalg import assign
from peersim.model.numerics.variances import SLACK, climb_variances, finish

# The starts. Numbers from 0 up are categories: that one alone is heard, and σ²α is zero.
NO_GROUP_EFFECT = np.int64(-1)
LARGE_GROUP_EFFECT = np.int64(-2)

_MUTED = 100.0  # a variance, over the largest that the data could support


@jittable
def start_values(problem: Problem, lam: float, start: Index) -> Floats:
    """Return δ for one of the starts. A σ²ε that is not muted is what it would be with β = 0."""
    loading, df = problem.loading, problem.df
    params, degrees = np.zeros(problem.size), np.zeros(len(loading))
    first, largest = int(problem.group_effect), 0.0
    for n in range(len(df)):
        multiplier = 1 + lam * problem.slope[n]
        squares = multiplier * multiplier * problem.gram[0, 0, n]
        if n < problem.cells:
            for j in range(first, len(loading)):
                params[1 + j] += loading[j, n] * squares
                degrees[j] += loading[j, n] * df[n]
        elif problem.group_effect and df[n] > 0:
            largest = max(largest, squares / (df[n] * loading[0, n]))
    for j in range(first, len(loading)):
        params[1 + j] /= degrees[j]
        largest = max(largest, params[1 + j])
    params[0] = lam
    if start == LARGE_GROUP_EFFECT:
        params[1] = _MUTED * largest
    for category in range(len(loading) - first):
        if start >= 0 and category != start:
            params[1 + first + category] = _MUTED * largest
    return params


@jittable
def starts(problem: Problem) -> range:
    """The starts that differ in this problem."""
    categories = len(problem.loading) - problem.group_effect
    first = LARGE_GROUP_EFFECT if problem.group_effect else NO_GROUP_EFFECT
    return range(first, categories if categories > 1 else 0)


@jittable
def model_floor(problem: Problem) -> float:
    """The model's bound on the first variance. A σ²ε is kept positive by the likelihood itself."""
    return 0.0 if problem.group_effect else -np.inf


@jittable
def mode(problem: Problem, lam: float, start: Index) -> tuple[Floats, float]:
    """Return δ and ln L at the mode that a start leads to."""
    params, floor = start_values(problem, lam, start), model_floor(problem)
    if problem.group_effect and start == NO_GROUP_EFFECT:
        # Hold σ²α at zero until the rest have settled.
        own = problem.loading[0].copy()
        problem.loading[0].fill(0.0)
        climb_variances(problem, params, floor, SLACK)
        assign(problem.loading[0], own)
    return params, climb_variances(problem, params, floor, 0.0).loglik


@batched
def _profile_each(stack: Problem, lam: Floats, params: Floats, loglik: Floats) -> None:
    for b in range(len(lam)):
        problem = replication(stack, b)
        highest = -np.inf
        for start in starts(problem):
            point, height = mode(problem, lam[b], start)
            if height > highest:
                highest, loglik[b] = height, finish(problem, point)
                assign(params[b], point)


class Profile(NamedTuple):
    params: Floats  # (B, P)
    loglik: Floats  # (B,)


def profile(blocks: Blocks, lam: Floats | float) -> Profile:
    """Maximise within the model's bounds, with λ held at one value or at each replication's."""
    size = len(blocks.df)
    best = Profile(np.full((size, blocks.layout.size), np.nan), np.full(size, np.nan))
    _profile_each(stacked(blocks), np.full(size, lam, dtype=float), *best)
    return best
