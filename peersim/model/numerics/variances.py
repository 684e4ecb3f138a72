"""The climb to the nearest mode of the variances and β, at a given λ."""

from typing import NamedTuple

import numpy as np

from peersim.model.likelihood import PRECISION, SPARE, Problem, block_variances, evaluate
from peersim.model.numerics.compiled import Floats, borrowing, compiled, inlined, jittable
from peersim.model.numerics.linalg import dot, eliminate, substitute

# The gain in ln L that a further Newton step must promise to be worth evaluating. The last step
# is still taken, so the error that remains is of the order of this, in standard errors.
_TIGHT = 1e-9

SLACK = 0.05  # for a climb whose end is only a start, or of which only the slope's sign counts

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
    loading: Floats, df: Floats, work: Floats, step: Floats
) -> tuple[float, float]:
    """Return the largest relative fall, and the largest relative move, of any block's variance."""
    change, fall, reach = work[SPARE], 0.0, 0.0
    block_variances(loading, step, change)
    for n in range(len(df)):
        share = change[n] * work[PRECISION, n] if df[n] > 0 else 0.0
        fall, reach = max(fall, -share), max(reach, abs(share))
    return fall, reach


@compiled
@inlined
def _expected(loading: Floats, df: Floats, work: Floats, information: Floats) -> None:
    """Write the variances' expected information, which is definite anywhere, for `_solve`."""
    precision, weight = work[PRECISION], work[SPARE]
    information[0, 0] = 0.0
    for j in range(len(loading)):
        for n in range(len(df)):
            weight[n] = df[n] / 2 * precision[n] * precision[n] * loading[j, n]
        information[1 + j, 0] = 0.0
        for i in range(j + 1):
            information[1 + j, 1 + i] = dot(weight, loading[i])


@jittable
@inlined
def _collapsed(problem: Problem, group_effect: float) -> bool:
    if group_effect >= 0:
        return False
    for n in range(len(problem.df)):
        share = -group_effect * problem.loading[0, n] * problem.room.by_block[PRECISION, n]
        if problem.df[n] > 0 and share > 1 / _COLLAPSED:
            return True
    return False


@compiled
@inlined
def _score_after_move(
    slope: Floats,
    loading: Floats,
    df: Floats,
    params: Floats,
    lam: float,
    work: Floats,
    out: Floats,
) -> None:
    """Also leaves the blocks' precisions in `work`."""
    precision, excess = work[PRECISION], work[SPARE]
    block_variances(loading, params, precision)
    for n in range(len(df)):
        ratio = (1 + lam * slope[n]) / (1 + params[0] * slope[n]) if df[n] > 0 else 1.0
        precision[n] = 1 / precision[n] if df[n] > 0 else 1.0
        excess[n] = df[n] / 2 * (ratio * ratio - 1) * precision[n]
    out[0] = 0.0
    for j in range(len(loading)):
        out[1 + j] = dot(excess, loading[j])


@jittable
@borrowing
def move_lambda(problem: Problem, params: Floats, lam: float, floor: float) -> None:
    """Set λ in `params`, and move the variances about as far as their best values will move.

    A block's residuals are nearly proportional to its multiplier, so this is the scoring step that
    would follow if they were exactly so. It saves about a third of the evaluations.
    """
    loading, df, first = problem.loading, problem.df, 1 + len(problem.loading)
    work, _, room = problem.room
    step, information = room[0, :first], room[3:]
    _score_after_move(problem.slope, loading, df, params, lam, work, step)
    _expected(loading, df, work, information)
    params[0] = lam
    solved = _solve(information, step, floor - params[1])[0]
    if solved and _relative_change(loading, df, work, step)[0] < _LARGEST_FALL:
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
    work, _, room = problem.room
    step, origin, score, information = room[0, :first], room[1], room[2], room[3:]
    loglik = evaluate(problem, problem.field, params, score, information)
    for _ in range(_MAX_STEPS):
        if loglik == -np.inf or _collapsed(problem, params[1]):
            break
        eliminate(information, score, first, len(params))
        for j in range(first):
            step[j], origin[j] = score[j], params[j]
        concave, slope, curvature = _solve(information, step, floor - params[1])
        fall, reach = _relative_change(loading, df, work, step)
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
            _expected(loading, df, work, information)
            if not _solve(information, step, floor - params[1])[0]:
                break
            fall, reach = _relative_change(loading, df, work, step)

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
