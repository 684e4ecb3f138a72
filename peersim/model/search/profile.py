"""The profile likelihood: the best variances and β at a given λ.

Each climb ends at the nearest mode of the variances, and the profile is the highest of them.
Each step of a climb goes to the top of a quadratic model, within the variances' bounds.
"""

from typing import NamedTuple

import numpy as np

from peersim.model.blocks import FIRST_VARIANCE, LAMBDA, Blocks
from peersim.model.likelihood.evaluation import evaluate
from peersim.model.likelihood.gaussian import block_variances
from peersim.model.likelihood.problem import (
    BlockFit,
    BlockStatistics,
    Problem,
    Problems,
    replication,
)
from peersim.model.numerics.compiled import (
    Floats,
    batched,
    compiled,
    inlined,
    jittable,
    merged,
    over_parameters,
)
from peersim.model.numerics.linalg import assign, dot, eliminate, substitute
from peersim.model.search.starts import Space, Step, prepare_search, set_start

# The gain in ln L that a further Newton step must promise to be worth evaluating. The last step
# is still taken, so the error that remains is of the order of this, in standard errors.
_TIGHT = 1e-9

SLACK = 0.2  # for a climb whose end is only a start, or of which only the slope's sign counts

_MAX_EVALUATIONS = 150
_NEWTON_LIMIT = 0.3  # Newton's model is trusted while no block's variance moves by more than this.
_SAFE_CHANGE = 0.01  # A step this short climbs, even where rounding in ln L hides the gain.
_LARGEST_FALL = 0.9  # No step takes more than this share off a block's variance.
_CREEPING = 0.5  # A scoring step that changes no variance by this share is too short.
_NEAR = 0.2  # A climb that comes within this share of a mode's variances would end there.
_COLLAPSED = 1e-6  # τ / σ²ε below this means that a negative σ²α is running to a singularity.

# A ridge of this share of one observation's information keeps a component that the data cannot
# determine where it is. It moves no maximum.
_RIDGE = 1e-6
_ROUNDING = 1e-12  # a gain in ln L that is too small to take a component off its bound
_BOLD_ROUNDS = 4  # in which all the wrong components change sides at once, which could cycle


class Profile(NamedTuple):
    """NaN marks a replication that has no maximum at its λ."""

    params: Floats  # (B, P)
    loglik: Floats  # (B,)
    score: Floats  # (B, P); its part for λ is the profile's slope


class Point(NamedTuple):
    """The profile at one λ, and its derivatives. `loglik` is −∞ if the climb found no new mode."""

    loglik: float
    slope: float
    curvature: float
    first_miss: float  # how far from the known mode its first step was heading


class Summit(NamedTuple):
    """The top of the quadratic model over the variances, and how its height moves with λ."""

    exists: bool
    gain: float
    slope: float
    curvature: float


def profile(blocks: Blocks, lam: Floats | float, near: Floats | None = None) -> Profile:
    """Maximise within the model's bounds, with λ held at one value or at each replication's.

    `near` (B, P) is a mode at another λ, such as the peak. Following it saves most of the work.
    A replication whose λ is NaN is passed over.
    """
    count = len(blocks.df)
    shape = (count, blocks.layout.size)
    variances = blocks.layout.variances
    components = blocks.components
    found = Profile(np.full(shape, np.nan), np.full(count, np.nan), np.full(shape, np.nan))
    if near is not None:
        found.params[:] = near
        found.params[:, variances] = components.to_coordinates(near[:, variances])
    batch, space = prepare_search(blocks)
    _profile_each(count, batch, space, np.full(count, lam, dtype=float), found)
    found.params[np.isnan(found.loglik)] = np.nan
    found.params[:, variances] = components.from_coordinates(found.params[:, variances])
    found.score[:, variances] = components.gradient_in_values(found.score[:, variances])
    return found


@batched
def _profile_each(
    first: int, stop: int, batch: Problems, space: Space, lam: Floats, out: Profile
) -> None:
    """Follow the mode in `out.params`, if there is one, and then try every start."""
    trial = np.zeros(len(batch.score))
    for b in range(first, stop):
        if np.isnan(lam[b]):
            continue
        problem = replication(batch, b)
        best = out.params[b]
        highest = -np.inf
        if not np.isnan(best[LAMBDA]):
            highest = climb_variances(problem, space, lam[b], best, 0.0, space.no_mode).loglik
        if highest == -np.inf:
            assign(best, space.no_mode)
            best[LAMBDA] = lam[b]
        for start in range(len(space.starts)):
            if not space.is_tried[b, start]:
                continue
            loglik = climb_from_start(problem, space, start, best, trial).loglik
            if loglik > highest:
                highest = loglik
                assign(best, trial)
        if highest > -np.inf:
            out.loglik[b] = evaluate(problem, problem.extended, best)  # This brings β up to date.
            assign(out.score[b], problem.score)


@jittable
def climb_variances(
    problem: Problem, space: Space, lam: float, params: Floats, slack: float, known: Floats
) -> Point:
    """Climb to the nearest mode of the variances at `lam`, from and into `params`.

    Far from the top this uses Fisher scoring, which corrects a wrong scale in one step; near the
    top, Newton's method. β is left one step behind. The climb is given up once it heads for the
    `known` mode, which is NaN if there is none.

    The slope's error is of the order of the gain that is left. So a caller who needs little more
    than the slope's sign gives a `slack`, and may leave a gain of that times the slope.
    """
    blocks = problem.blocks
    precision = problem.fit.precision
    step = space.step
    if lam != params[LAMBDA]:
        _move_lambda(blocks, precision, space, lam, params)
    first_miss = np.inf
    share = 1.0  # of the expected information, in a step that is not Newton's
    before = -np.inf  # ln L where the latest step started ...
    length = change = 0.0  # ... the share of it taken, and the whole step's largest relative change
    for number in range(_MAX_EVALUATIONS):
        loglik = evaluate(problem, problem.extended, params)
        if loglik < before and length * change > _SAFE_CHANGE:
            length /= 2
            _take_step(step, length, params)
            continue
        if loglik == -np.inf or _has_collapsed(blocks, precision, params):
            break

        _model_variances(step, problem.information, problem.score)
        summit = _solve(step, space.lower, params)
        fall, change = _relative_change(blocks, precision, step.move, step.by_block)
        is_newton = summit.exists and change < _NEWTON_LIMIT
        if not is_newton:
            share = _solve_blend(blocks, problem.fit, space, params, share)
            if share == 0:
                break
            fall, change = _relative_change(blocks, precision, step.move, step.by_block)
            # Scoring creeps where ln L is flat or convex, so a short step makes the next bolder.
            share = share / 2 if change < _CREEPING else 1.0
        miss = _distance(blocks, step, known)
        if number == 0:
            first_miss = miss
        if miss < _NEAR:
            break
        if is_newton and summit.gain < _TIGHT + slack * abs(summit.slope):
            _take_step(step, 1.0, params)
            return Point(loglik + summit.gain, summit.slope, summit.curvature, first_miss)

        before = loglik
        length = _LARGEST_FALL / max(fall, _LARGEST_FALL)
        _take_step(step, length, params)
    return Point(-np.inf, np.nan, np.nan, first_miss)


@jittable
@inlined
def _solve_blend(
    blocks: BlockStatistics, fit: BlockFit, space: Space, params: Floats, share: float
) -> float:
    """Solve for a step whose information has at least this `share` of the expected one.

    The share is raised until the blend is definite. Returns it, or 0 if even scoring fails.
    """
    step = space.step
    observed = 1.0  # its share in `step.information`
    while True:
        keep = (1 - share) / observed
        _blend_information(blocks, fit.residual_df, fit.precision, keep, step)
        if _solve(step, space.lower, params).exists:
            return share
        if share == 1:
            return 0.0
        observed = 1 - share
        share = min(1.5 * share, 1.0)


@merged
def climb_from_start(
    problem: Problem, space: Space, start: int, known: Floats, params: Floats
) -> Point:
    """Climb from a row of the start table into `params`, at the λ of the `known` mode."""
    row = space.starts[start]
    set_start(problem.blocks, space.cells, space.group_components, row, known[LAMBDA], params)
    return climb_variances(problem, space, known[LAMBDA], params, 0.0, known)


@compiled
@inlined
def _distance(blocks: BlockStatistics, step: Step, known: Floats) -> float:
    """The largest share by which a block's variance differs between the step's end and `known`."""
    if np.isnan(known[FIRST_VARIANCE]):
        return np.inf
    distance = 0.0
    for n in range(len(blocks.df)):
        at_known = at_end = 0.0
        for j in range(len(blocks.loading)):
            place = FIRST_VARIANCE + j
            at_known += blocks.loading[j, n] * known[place]
            at_end += blocks.loading[j, n] * (step.origin[place] + step.move[place])
        if blocks.df[n] > 0:
            distance = max(distance, abs(at_end - at_known) / max(at_end, at_known))
    return distance


@jittable
@inlined
def _move_lambda(
    blocks: BlockStatistics, precision: Floats, space: Space, lam: float, params: Floats
) -> None:
    """Set λ in `params`, and move the variances about as far as their best values will move.

    A block's residuals are nearly proportional to its multiplier, so this is the scoring step that
    would follow if they were exactly so. It saves about a third of the evaluations.
    """
    step = space.step
    _score_after_move(blocks, params, lam, precision, step.by_block, step.gradient)
    _blend_information(blocks, blocks.df, precision, 0.0, step)
    params[LAMBDA] = lam
    if _solve(step, space.lower, params).exists:
        fall, _ = _relative_change(blocks, precision, step.move, step.by_block)
        if fall < _LARGEST_FALL:
            _take_step(step, 1.0, params)


@compiled
@inlined
def _score_after_move(
    blocks: BlockStatistics,
    params: Floats,
    lam: float,
    precision: Floats,
    scratch: Floats,
    score: Floats,
) -> None:
    """Write the components' score if each u′u went from d·ω to that times its multiplier's growth².

    Also fills in each block's 1/ω.
    """
    block_variances(blocks.loading, params, scratch)
    for n in range(len(blocks.df)):
        precision[n] = growth = 1.0
        if blocks.df[n] > 0:
            precision[n] = 1 / scratch[n]
            growth = (1 + lam * blocks.slope[n]) / (1 + params[LAMBDA] * blocks.slope[n])
        scratch[n] = blocks.df[n] / 2 * (growth * growth - 1) * precision[n]
    score[LAMBDA] = 0.0
    for j in range(len(blocks.loading)):
        score[FIRST_VARIANCE + j] = dot(scratch, blocks.loading[j])


@over_parameters
@inlined
def _model_variances(step: Step, information: Floats, score: Floats) -> None:
    """Give the step Newton's model of ln L in θ, in which β follows its best value."""
    theta = len(step.gradient)
    eliminate(information, score, theta, len(score))
    for i in range(theta):
        step.gradient[i] = score[i]
        for j in range(i + 1):
            step.information[i, j] = information[i, j]


@jittable
@inlined
def _take_step(step: Step, length: float, params: Floats) -> None:
    for j in range(FIRST_VARIANCE, len(step.move)):
        params[j] = step.origin[j] + length * step.move[j]


@jittable
@inlined
def _has_collapsed(blocks: BlockStatistics, precision: Floats, params: Floats) -> bool:
    """Whether a negative σ²α has all but cancelled the rest of some block's variance."""
    group_variance = params[FIRST_VARIANCE]
    if group_variance >= 0:
        return False
    for n in range(len(blocks.df)):
        share = -group_variance * blocks.loading[0, n] * precision[n]
        if blocks.df[n] > 0 and share > 1 / _COLLAPSED:
            return True
    return False


@over_parameters
@inlined
def _solve(step: Step, lower: Floats, params: Floats) -> Summit:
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
def _relative_change(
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
def _blend_information(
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
