"""The climb to the nearest mode of the variances and β, at a given λ."""

from typing import NamedTuple

import numpy as np

from peersim.model.likelihood import VARIANCE, Problem, block_variances, evaluate
from peersim.model.numerics.compiled import Floats, borrowing, compiled, inlined, jittable
from peersim.model.numerics.linalg import eliminate, substitute

# The gain in ln L that a further Newton step must promise to be worth evaluating. The last step
# is still taken, so the error that remains is of the order of this, in standard errors.
_TIGHT = 1e-9

_MAX_STEPS = 100
_NEWTON_REACH = 0.3  # Newton's model is trusted while no block's variance moves by more than this.
_SAFE_REACH = 0.01  # A step this short climbs, even where rounding in ln L hides the gain.
_LARGEST_FALL = 0.9  # No step takes more than this share off a block's variance.
_COLLAPSED = 1e-6  # τ / σ²ε below this means that a negative σ²α is running to a singularity.


class Point(NamedTuple):
    """The profile at one λ. `loglik` is −∞ if the variances have no maximum there."""

    loglik: float
    slope: float
    curvature: float


@jittable
@inlined
def _solve(matrix: Floats, step: Floats, least: float) -> tuple[bool, float, float]:
    """Maximise a quadratic model over the variances, with the first moving by at least `least`.

    `step` comes in as the gradient in (λ, variances) and leaves as the step, with λ held still.
    Returns whether there is a maximum, and the model's slope and curvature in λ there.
    """
    if not eliminate(matrix, step, np.int64(2), len(step)):
        return False, 0.0, 0.0
    curvature = -matrix[0, 0]
    if matrix[1, 1] > 0 and step[1] / matrix[1, 1] > least:
        step[1] /= matrix[1, 1]
        curvature += matrix[1, 0] * matrix[1, 0] / matrix[1, 1]
    elif matrix[1, 1] > 0 or (least == 0 and step[1] <= 0):
        step[1] = least
    else:
        return False, 0.0, 0.0
    slope = step[0] - matrix[1, 0] * step[1]
    step[0] = 0.0
    substitute(matrix, step, np.int64(2), len(step))
    return True, slope, curvature


@compiled
@inlined
def _relative_change(
    loading: Floats, df: Floats, variance: Floats, step: Floats
) -> tuple[float, float]:
    """Return the largest relative fall, and the largest relative move, of any block's variance."""
    fall = reach = 0.0
    for n in range(len(variance)):
        if df[n] > 0:
            change = 0.0
            for j in range(len(loading)):
                change += step[1 + j] * loading[j, n]
            change /= variance[n]
            fall, reach = max(fall, -change), max(reach, abs(change))
    return fall, reach


@compiled
@inlined
def _expected(loading: Floats, df: Floats, variance: Floats, information: Floats) -> None:
    """Write the variances' expected information, which is definite anywhere, for `_solve`."""
    for j in range(1 + len(loading)):
        for i in range(j + 1):
            information[j, i] = 0.0
    for n in range(len(df)):
        if df[n] > 0:
            weight = df[n] / (2 * variance[n] * variance[n])
            for j in range(len(loading)):
                for i in range(j + 1):
                    information[1 + j, 1 + i] += weight * loading[j, n] * loading[i, n]


@jittable
@inlined
def _collapsed(problem: Problem, variance: Floats, group_effect: float) -> bool:
    if group_effect >= 0:
        return False
    for n in range(len(variance)):
        if problem.df[n] > 0 and variance[n] < -_COLLAPSED * problem.loading[0, n] * group_effect:
            return True
    return False


@compiled
@inlined
def _score_after_move(
    slope: Floats,
    loading: Floats,
    df: Floats,
    variance: Floats,
    old: float,
    new: float,
    score: Floats,
) -> None:
    for j in range(len(score)):
        score[j] = 0.0
    for n in range(len(df)):
        if df[n] > 0:
            ratio = (1 + new * slope[n]) / (1 + old * slope[n])
            for j in range(len(loading)):
                score[1 + j] += df[n] * (ratio * ratio - 1) / (2 * variance[n]) * loading[j, n]


@jittable
@borrowing
def move_lambda(problem: Problem, params: Floats, lam: float, floor: float) -> None:
    """Set λ in `params`, and move the variances about as far as their best values will move.

    A block's residuals are nearly proportional to its multiplier, so this is the scoring step that
    would follow if they were exactly so. It saves about a third of the evaluations.
    """
    loading, df, first = problem.loading, problem.df, 1 + len(problem.loading)
    variance, room = problem.room.by_block[VARIANCE], problem.room.by_parameter
    step, information = room[0, :first], room[3:]
    block_variances(loading, params, variance)
    _score_after_move(problem.slope, loading, df, variance, params[0], lam, step)
    _expected(loading, df, variance, information)
    params[0] = lam
    solved = _solve(information, step, floor - params[1])[0]
    if solved and _relative_change(loading, df, variance, step)[0] < _LARGEST_FALL:
        for j in range(1, len(step)):
            params[j] += step[j]


@jittable
@borrowing
def climb_variances(problem: Problem, params: Floats, floor: float, slack: float) -> Point:
    """Climb to the nearest mode of the variances at the λ in `params`, from and into `params`.

    The first variance stays at or above `floor`. Far from the top this uses Fisher scoring, which
    corrects a wrong scale in one step; near the top, Newton's method. β is left one step behind.

    The slope's error is of the order of the gain that is left. So a caller who needs little more
    than the slope's sign gives a `slack`, and may leave a gain of that times the slope.
    """
    loading, df, first = problem.loading, problem.df, 1 + len(problem.loading)
    variance, room = problem.room.by_block[VARIANCE], problem.room.by_parameter
    step, origin, score, information = room[0, :first], room[1], room[2], room[3:]
    loglik = evaluate(problem, problem.field, params, score, information)
    for _ in range(_MAX_STEPS):
        block_variances(loading, params, variance)
        if loglik == -np.inf or _collapsed(problem, variance, params[1]):
            break
        eliminate(information, score, first, len(params))
        for j in range(first):
            step[j], origin[j] = score[j], params[j]
        concave, slope, curvature = _solve(information, step, floor - params[1])
        fall, reach = _relative_change(loading, df, variance, step)
        if concave and reach < _NEWTON_REACH:
            gain = 0.0
            for j in range(1, first):
                gain += score[j] * step[j] / 2
            if gain < _TIGHT + slack * abs(slope):
                for j in range(1, first):
                    params[j] += step[j]
                return Point(loglik + gain, slope, curvature)
        else:
            for j in range(first):
                step[j] = score[j]
            _expected(loading, df, variance, information)
            if not _solve(information, step, floor - params[1])[0]:
                break
            fall, reach = _relative_change(loading, df, variance, step)

        length, before = _LARGEST_FALL / max(fall, _LARGEST_FALL), loglik
        while True:
            for j in range(1, first):
                params[j] = origin[j] + length * step[j]
            loglik = evaluate(problem, problem.field, params, score, information)
            if loglik >= before or not length * reach > _SAFE_REACH:
                break
            length /= 2
    return Point(-np.inf, np.nan, np.nan)


@jittable
@borrowing
def finish(problem: Problem, params: Floats) -> float:
    """Bring β in `params` up to date, and return ln L."""
    room = problem.room.by_parameter
    return evaluate(problem, problem.field, params, room[2], room[3:])
