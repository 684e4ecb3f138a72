"""The profile likelihood: the best variances and β at a given λ.

The variances can have several modes, because they set the weights of the blocks, and blocks may
disagree about β. A huge group, a small category, or a covariate whose effect differs within and
between groups can each make one. A very large variance mutes the blocks that it enters, so the
climb has a start for each side of these disagreements.
"""

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.likelihood import Problem, replication, stacked
from peersim.model.numerics.compiled import Floats, Index, compiled, inlined
from peersim.model.numerics.linalg import assign
from peersim.model.numerics.variances import climb_variances, finish

# The starts. Numbers from 0 up are categories: that one alone is heard, and σ²α is zero.
NO_GROUP_EFFECT = np.int64(-1)
LARGE_GROUP_EFFECT = np.int64(-2)

_MUTED = 100.0  # a variance, over the largest that the data could support


@compiled
def start_values(problem: Problem, between: bool, lam: float, start: Index) -> Floats:
    """Return δ for one of the starts. A σ²ε that is not muted is what it would be with β = 0."""
    slope, loading, df, gram = problem
    params, degrees = np.zeros(len(loading) + len(gram)), np.zeros(len(loading))
    first, largest = int(between), 0.0
    for n in range(len(df)):
        squares = (1 + lam * slope[n]) ** 2 * gram[0, 0, n]
        if not between or loading[0, n] == 0:
            for j in range(first, len(loading)):
                params[1 + j] += loading[j, n] * squares
                degrees[j] += loading[j, n] * df[n]
        elif df[n] > 0:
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


@inlined
def starts(problem: Problem, between: bool) -> range:
    """The starts that differ in this problem."""
    categories = len(problem.loading) - between
    return range(
        LARGE_GROUP_EFFECT if between else NO_GROUP_EFFECT, categories if categories > 1 else 0
    )


@compiled
def mode(problem: Problem, between: bool, lam: float, start: Index) -> tuple[Floats, float]:
    """Return δ and ln L at the mode that a start leads to."""
    params = start_values(problem, between, lam, start)
    floor = 0.0 if between else -np.inf
    if between and start == NO_GROUP_EFFECT:  # Hold σ²α at zero until the rest have settled.
        without = Problem(problem.slope, problem.loading.copy(), problem.df, problem.gram)
        for n in range(len(problem.df)):
            without.loading[0, n] = 0.0
        climb_variances(without, params, floor, 0.0)
    return params, climb_variances(problem, params, floor, 0.0).loglik


@compiled
def _restrict_each(
    stack: Problem, between: bool, lam: Floats, params: Floats, loglik: Floats
) -> None:
    for b in range(len(lam)):
        problem = replication(stack, b)
        highest = -np.inf
        for start in starts(problem, between):
            point, height = mode(problem, between, lam[b], start)
            if height > highest:
                highest, loglik[b] = height, finish(problem, point)
                assign(params[b], point)


def restricted(blocks: Blocks, lam: Floats) -> tuple[Floats, Floats]:
    """Maximise within the model's bounds with λ (B,) held fixed. Returns δ (B, P) and ln L (B,)."""
    params = np.full((len(lam), blocks.first_beta + blocks.gram.shape[-1] - 1), np.nan)
    loglik = np.full(len(lam), np.nan)
    _restrict_each(stacked(blocks), blocks.between, np.array(lam, dtype=float), params, loglik)
    return params, loglik
