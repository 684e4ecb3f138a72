"""One step in the variance components, which keeps to their bounds."""

from typing import NamedTuple

import numpy as np

from peersim.model.blocks import FIRST_VARIANCE, LAMBDA
from peersim.model.likelihood.gaussian import block_variances
from peersim.model.likelihood.problem import BlockStatistics
from peersim.model.numerics.compiled import (
    Bools,
    Floats,
    compiled,
    inlined,
    jittable,
    over_parameters,
)
from peersim.model.numerics.linalg import dot, eliminate, substitute

# A ridge of this share of one observation's information keeps a component that the data cannot
# determine where it is. It moves no maximum.
_RIDGE = 1e-6
_ROUNDING = 1e-12  # a gain in ln L that is too small to take a component off its bound
_BOLD_ROUNDS = 4  # in which all the wrong components change sides at once, which could cycle


class Step(NamedTuple):
    """Working space for a step in the variances. Arrays of length θ have a place for λ too."""

    gradient: Floats  # (θ,) of the quadratic model
    information: Floats  # (θ, θ) minus its Hessian
    least: Floats  # (θ,) the move that takes each component to its bound
    held: Bools  # (θ,) which components go to their bound, or stay on it
    system: Floats  # (θ, θ) the equations for the others
    move: Floats  # (θ,) the step
    origin: Floats  # (θ,) where it starts
    by_block: Floats  # (n,) scratch


class Summit(NamedTuple):
    """The top of the quadratic model over the variances, and how its height moves with λ."""

    exists: bool
    gain: float
    slope: float
    curvature: float


@over_parameters
@inlined
def solve(step: Step, lower: Floats, params: Floats) -> Summit:
    """Maximise the quadratic model in `step` within the bounds, and leave the way there in `move`.

    This is Murty's pivoting: guess which components end on their bound, solve for the others, and
    correct the guess until no component is past its bound or is pulled away from it.
    """
    size = len(step.move)
    _start_from(step, lower, params)
    for attempt in range(_BOLD_ROUNDS + 4 * size):
        _set_up_system(step)
        if not eliminate(step.system, step.move, np.int64(FIRST_VARIANCE), size):
            break
        slope = step.move[LAMBDA]
        step.move[LAMBDA] = 0.0
        substitute(step.system, step.move, np.int64(FIRST_VARIANCE), size)

        changes = 0
        gain = 0.0
        for j in range(FIRST_VARIANCE, size):
            gradient = _gradient_after_move(step, j)
            gain += (step.gradient[j] + gradient) * step.move[j] / 2
            is_strong = gradient * gradient > _ROUNDING * step.information[j, j]
            is_pulled_off = step.held[j] and gradient > 0 and is_strong
            is_past_bound = step.move[j] < step.least[j]
            if (is_pulled_off or is_past_bound) and (changes == 0 or attempt < _BOLD_ROUNDS):
                step.held[j] = not step.held[j]
                changes += 1
        if changes == 0:
            return Summit(True, gain, slope, -step.system[LAMBDA, LAMBDA])
    return Summit(False, np.nan, np.nan, np.nan)


@jittable
@inlined
def _start_from(step: Step, lower: Floats, params: Floats) -> None:
    """Put the origin at `params`, hold the components that are on a bound, and add the ridge."""
    squared_variance = 0.0
    for j in range(FIRST_VARIANCE, len(lower)):
        step.origin[j] = params[j]
        step.least[j] = lower[j] - params[j]
        step.held[j] = params[j] == lower[j]
        squared_variance += params[j] * params[j]
    for j in range(FIRST_VARIANCE, len(lower)):
        step.information[j, j] += _RIDGE / squared_variance


@jittable
@inlined
def _set_up_system(step: Step) -> None:
    """Copy the model's equations, with the held moves known. Their right side is `move`."""
    size = len(step.move)
    for i in range(size):
        step.move[i] = step.gradient[i]
        for j in range(i + 1):
            step.system[i, j] = step.information[i, j]
    for j in range(FIRST_VARIANCE, size):
        if step.held[j]:
            for i in range(size):
                row, column = max(i, j), min(i, j)
                step.move[i] -= step.system[row, column] * step.least[j]
                step.system[row, column] = 0.0
            step.system[j, j] = 1.0
            step.move[j] = step.least[j]


@jittable
@inlined
def _gradient_after_move(step: Step, j: int) -> float:
    gradient = step.gradient[j]
    for i in range(FIRST_VARIANCE, len(step.move)):
        gradient -= step.information[max(i, j), min(i, j)] * step.move[i]
    return gradient


@compiled
@inlined
def relative_change(
    blocks: BlockStatistics, precision: Floats, move: Floats, scratch: Floats
) -> tuple[float, float]:
    """Return the largest relative fall, and the largest relative change, in any block's ω."""
    block_variances(blocks.loading, move, scratch)
    fall = largest = 0.0
    for n in range(len(blocks.df)):
        if blocks.df[n] > 0:
            change = scratch[n] * precision[n]
            fall = max(fall, -change)
            largest = max(largest, abs(change))
    return fall, largest


@compiled
@inlined
def blend_information(
    blocks: BlockStatistics, df: Floats, precision: Floats, keep: float, step: Step
) -> None:
    """Keep this share of the step's information, and take the rest from the expected one.

    That is Σ (d/2) ll′/ω² over the blocks' loadings l, which is definite anywhere.
    """
    loading = blocks.loading
    weights = step.by_block
    for j in range(len(loading)):
        row = FIRST_VARIANCE + j
        for n in range(len(df)):
            weights[n] = df[n] / 2 * precision[n] * precision[n] * loading[j, n]
        for i in range(j + 1):
            column = FIRST_VARIANCE + i
            kept = keep * step.information[row, column] if keep > 0 else 0.0
            expected = dot(weights, loading[i]) if blocks.overlap[j, i] else 0.0
            step.information[row, column] = kept + (1 - keep) * expected
