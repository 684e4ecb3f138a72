"""The profile likelihood: the best variances and β at a given λ."""

from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.compiled import Floats, compiled
from peersim.model.likelihood import Problem, block_variance, evaluate
from peersim.model.linalg import eliminate, substitute

# The gain in ln L that a further Newton step must promise to be worth evaluating. The last step
# is still taken, so the error that remains is of the order of this, in standard errors.
TIGHT = 1e-9

_MAX_STEPS = 100
_NEWTON_REACH = 0.3  # Newton's model is trusted while no block's variance moves by more than this.
_SAFE_REACH = 0.01  # A step this short climbs, even where rounding in ln L hides the gain.
_COLLAPSED = 1e-6  # τ / σ²ε below this means that a negative σ²α is running to a singularity.


class Point(NamedTuple):
    """The profile at one λ. `loglik` is −∞ if the variances have no maximum there."""

    loglik: float
    slope: float
    curvature: float


@compiled
def start_values(problem: Problem, between: bool) -> Floats:
    """Return δ with λ = 0, no group effect, and the outcome's mean square as every σ²ε."""
    _, loading, df, gram = problem
    params = np.zeros(loading.shape[1] + gram.shape[1])
    squares = degrees = 0.0
    for block in range(len(df)):
        squares += gram[block, 0, 0]
        degrees += df[block]
    for j in range(2 if between else 1, 1 + loading.shape[1]):
        params[j] = squares / degrees
    return params


@compiled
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
        curvature += matrix[1, 0] ** 2 / matrix[1, 1]
    elif matrix[1, 1] > 0 or (least == 0 and step[1] <= 0):
        step[1] = least
    else:
        return False, 0.0, 0.0
    slope = step[0] - matrix[1, 0] * step[1]
    step[0] = 0.0
    substitute(matrix, step, np.int64(2), len(step))
    return True, slope, curvature


@compiled
def _relative_change(problem: Problem, params: Floats, step: Floats) -> tuple[float, float]:
    """Return the largest relative fall, and the largest relative move, of any block's variance."""
    fall = reach = 0.0
    for block in range(len(problem.df)):
        if problem.df[block] > 0:
            change = block_variance(problem.loading, block, step)
            change /= block_variance(problem.loading, block, params)
            fall, reach = max(fall, -change), max(reach, abs(change))
    return fall, reach


@compiled
def _fisher_information(problem: Problem, params: Floats, out: Floats) -> None:
    """Set `out` to the variances' expected information, which is positive definite anywhere."""
    _, loading, df, _ = problem
    out[:] = 0.0
    for block in range(len(df)):
        if df[block] > 0:
            weight = df[block] / (2 * block_variance(loading, block, params) ** 2)
            for j in range(loading.shape[1]):
                for i in range(j + 1):
                    out[1 + j, 1 + i] += weight * loading[block, j] * loading[block, i]


@compiled
def _collapsed(problem: Problem, params: Floats) -> bool:
    if params[1] >= 0:
        return False
    for block in range(len(problem.df)):
        variance = block_variance(problem.loading, block, params)
        if problem.df[block] > 0 and variance < -_COLLAPSED * problem.loading[block, 0] * params[1]:
            return True
    return False


@compiled
def profile_point(problem: Problem, params: Floats, floor: float, tolerance: float) -> Point:
    """Climb to the best variances at the λ in `params`, from and into `params`.

    The first variance stays at or above `floor`. Far from the top this uses Fisher scoring, which
    corrects a wrong scale in one step; near the top, Newton's method. β is left one step behind.
    """
    first = 1 + problem.loading.shape[1]
    score, information = np.empty(len(params)), np.empty((len(params), len(params)))
    step, origin = np.empty(first), np.empty(first)
    loglik = evaluate(problem, params, score, information)
    for _ in range(_MAX_STEPS):
        if loglik == -np.inf or _collapsed(problem, params):
            break
        eliminate(information, score, first, len(params))
        for j in range(first):
            step[j], origin[j] = score[j], params[j]
        concave, slope, curvature = _solve(information, step, floor - params[1])
        fall, reach = _relative_change(problem, params, step)
        if concave and reach < _NEWTON_REACH:
            gain = 0.0
            for j in range(1, first):
                gain += score[j] * step[j] / 2
            if gain < tolerance:
                for j in range(1, first):
                    params[j] += step[j]
                return Point(loglik + gain, slope, curvature)
        else:
            _fisher_information(problem, params, information)
            for j in range(first):
                step[j] = score[j]
            if not _solve(information, step, floor - params[1])[0]:
                break
            fall, reach = _relative_change(problem, params, step)

        length, before = min(1.0, 0.9 / fall), loglik
        while True:
            for j in range(1, first):
                params[j] = origin[j] + length * step[j]
            loglik = evaluate(problem, params, score, information)
            if loglik >= before or not length * reach > _SAFE_REACH:
                break
            length /= 2
    return Point(-np.inf, np.nan, np.nan)


@compiled
def finish(problem: Problem, params: Floats) -> float:
    """Bring β in `params` up to date, and return ln L."""
    return evaluate(problem, params, np.empty(len(params)), np.empty((len(params), len(params))))


def restricted(blocks: Blocks, lam: Floats) -> tuple[Floats, Floats]:
    """Maximise within the model's bounds with λ (B,) held fixed. Returns δ (B, P) and ln L (B,)."""
    params = np.full((len(lam), blocks.first_beta + blocks.gram.shape[-1] - 1), np.nan)
    loglik = np.full(len(lam), np.nan)
    floor = 0.0 if blocks.between else -np.inf
    for b in range(len(lam)):
        problem = Problem(blocks.slope, blocks.loading, blocks.df[b], blocks.gram[b])
        point = start_values(problem, blocks.between)
        point[0] = lam[b]
        if profile_point(problem, point, floor, TIGHT).loglik > -np.inf:
            loglik[b] = finish(problem, point)
            params[b] = point
    return params, loglik
