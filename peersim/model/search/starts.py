"""Where the climbs to the variances' modes start.

The variances can have several modes, because they set the weights of the blocks, and blocks may
disagree about β. A huge group, a small category, or a covariate whose effect differs within and
between groups can each make one. A very large variance takes the weight off the blocks that it
enters, so there is a start for each side of these disagreements.
"""

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.layout import FIRST_VARIANCE, LAMBDA
from peersim.model.likelihood.gaussian import Y
from peersim.model.likelihood.problem import Statistics
from peersim.model.numerics.compiled import Floats, Ints, compiled, inlined, jittable

# What a start does with a component.
ZERO = 0
ORDINARY = 1  # σ²ε as it would be with β = 0
LARGE = 2

_LARGE_FACTOR = 100.0  # over the largest variance that the data could support


def start_table(blocks: Blocks) -> Ints:
    """(S, V) the starts, of which the scan uses the first.

    σ²α is large or zero. With each, σ²ε is ordinary, or ordinary in one category alone, or at an
    extreme ratio. Last, each component of σ²α is zero while the others are large.
    """
    of_groups = len(blocks.group_components)
    errors = blocks.error_components
    ordinary = [ORDINARY] * len(errors)
    no_group_effect = [ZERO] * of_groups
    large_group_effect = [LARGE] * of_groups
    of_errors = [ordinary]
    for in_category in blocks.cells.membership.T @ errors.weights > 0:
        of_errors.append(np.where(in_category, ORDINARY, LARGE).tolist())
    for is_zero in np.eye(len(errors), dtype=bool)[errors.bounded]:
        of_errors.append(np.where(is_zero, ZERO, ORDINARY).tolist())
    starts = [
        group + error for error in of_errors for group in (large_group_effect, no_group_effect)
    ]
    for is_zero in np.eye(of_groups, dtype=bool):
        starts.append(np.where(is_zero, ZERO, LARGE).tolist() + ordinary)
    distinct = dict.fromkeys(map(tuple, starts))
    return np.array(list(distinct))


@jittable
@inlined
def favours_category(start: Ints, group_components: int) -> bool:
    """Whether a row of the start table makes some σ²ε large."""
    for j in range(group_components, len(start)):  # noqa: SIM110 (Numba has no generators here.)
        if start[j] == LARGE:
            return True
    return False


@compiled
@inlined
def set_start(
    blocks: Statistics, cells: int, group_components: int, start: Ints, lam: float, params: Floats
) -> None:
    """Put λ, and the variances of a row of the start table, into `params`."""
    largest = 0.0
    for j in range(group_components, len(start)):
        squares = df = 0.0
        for n in range(cells):
            squares += blocks.loading[j, n] * _outcome_squares(blocks, lam, n)
            df += blocks.loading[j, n] * blocks.df[n]
        params[FIRST_VARIANCE + j] = squares / df
        largest = max(largest, squares / df)
    for n in range(cells, len(blocks.df)):
        members = 0.0
        for j in range(group_components):
            members += blocks.loading[j, n]
        if members * blocks.df[n] > 0:
            largest = max(largest, _outcome_squares(blocks, lam, n) / (members * blocks.df[n]))

    params[LAMBDA] = lam
    for j in range(len(start)):
        if start[j] == ZERO:
            params[FIRST_VARIANCE + j] = 0.0
        elif start[j] == LARGE:
            params[FIRST_VARIANCE + j] = _LARGE_FACTOR * largest


@jittable
@inlined
def _outcome_squares(blocks: Statistics, lam: float, n: int) -> float:
    """A block's u′u, if β were 0."""
    multiplier = 1 + lam * blocks.slope[n]
    return multiplier * multiplier * blocks.gram[Y, Y, n]
