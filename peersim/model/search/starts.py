"""What a search starts with: the variances' bounds and starting values, and its working arrays.

The variances can have several modes, because they set the weights of the blocks, and blocks may
disagree about β. A huge group, a small category, or a covariate whose effect differs within and
between groups can each make one. A very large variance takes the weight off the blocks that it
enters, so there is a start for each side of these disagreements.

Every start costs a climb. So of many categories, only those that disagree most get their own.
"""

from typing import NamedTuple

import numpy as np

from peersim.model.blocks import FIRST_VARIANCE, LAMBDA, Blocks
from peersim.model.likelihood.gaussian import FIRST_Z, Y
from peersim.model.likelihood.problem import BlockStatistics, Problems, problems_of
from peersim.model.numerics.compiled import Bools, Floats, Ints, compiled, inlined, jittable
from peersim.model.numerics.linalg import pseudo_inverse, quadratic_form, rescaled
from peersim.model.numerics.segments import sum_by_label

# What a start does with a component.
ZERO = 0
ORDINARY = 1  # σ²ε as it would be with β = 0
LARGE = 2

_LARGE_FACTOR = 100.0  # over the largest variance that the data could support
_MOST_CATEGORIES = 10  # that get starts of their own
_DISAGREES = 1.5  # Against many others, a category needs far more than this to make a mode.
_NO_CATEGORY = -1
_UNSEEN = 1e-10  # a share of a covariate's squares, in a category that has none of them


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


class Space(NamedTuple):
    """What the searches of a batch share."""

    cells: int
    group_components: int  # σ²α's components come first
    lower: Floats  # (θ,) the components' bounds: 0, or −∞ if the likelihood keeps one positive
    starts: Ints  # (S, V) what each start does with each component. The scan uses the first.
    favours_category: Bools  # (S,) whether a start makes some σ²ε large
    is_tried: Bools  # (B, S)
    no_mode: Floats  # (P,) NaN, for a climb that knows of no mode
    step: Step


def prepare_search(blocks: Blocks) -> tuple[Problems, Space]:
    """The search moves the components' coordinates, whose bounds are all at 0."""
    layout = blocks.layout
    components = blocks.components
    theta = layout.theta.stop
    lower = np.full(theta, -np.inf)
    lower[layout.variances][components.bounded] = 0.0
    step = Step(
        gradient=np.empty(theta),
        information=np.zeros((theta, theta)),
        least=np.empty(theta),
        held=np.empty(theta, dtype=bool),
        system=np.empty((theta, theta)),
        move=np.empty(theta),
        origin=np.empty(theta),
        by_block=np.empty(len(blocks.slope)),
    )
    groups = len(blocks.group_components)
    starts = _all_starts(blocks)
    table = np.array(list(starts))
    space = Space(
        cells=len(blocks.cells),
        group_components=groups,
        lower=lower,
        starts=table,
        favours_category=(table[:, groups:] == LARGE).any(axis=1),
        is_tried=_is_tried(blocks, np.array(list(starts.values()))),
        no_mode=np.full(layout.size, np.nan),
        step=step,
    )
    return problems_of(blocks, blocks.loading @ components.edges), space


def _is_tried(blocks: Blocks, category: Ints) -> Bools:
    """Which starts each replication tries (B, S), given the `category` (S,) that each is for."""
    if len(blocks.cells.levels) <= _MOST_CATEGORIES:
        return np.ones((len(blocks.df), len(category)), dtype=bool)
    disagreement = _disagreement(blocks)
    rank = np.argsort(-disagreement, axis=1, kind="stable").argsort(axis=1)
    is_chosen = (rank < _MOST_CATEGORIES) & (disagreement > _DISAGREES)
    return is_chosen.take(category, axis=1) | (category == _NO_CATEGORY)


def _all_starts(blocks: Blocks) -> dict[tuple[int, ...], int]:
    """Every start, with the category that it singles out.

    σ²α is large or zero. With each, σ²ε is ordinary, or ordinary in one category alone, or at an
    extreme ratio. Last, each component of σ²α is zero while the others are large.
    """
    groups = blocks.group_components
    errors = blocks.error_components
    in_categories = blocks.cells.membership.T @ blocks.components.weights > 0  # (J, V)
    owner = np.where(in_categories.sum(axis=0) == 1, in_categories.argmax(axis=0), _NO_CATEGORY)
    group_owner, error_owner = np.split(owner, [len(groups)])

    ordinary = [ORDINARY] * len(errors)
    of_errors = [(ordinary, _NO_CATEGORY)]
    for j, in_category in enumerate(in_categories[:, len(groups) :]):
        of_errors.append((np.where(in_category, ORDINARY, LARGE).tolist(), j))
    for k in np.flatnonzero(errors.bounded).tolist():
        of_errors.append(([*ordinary[:k], ZERO, *ordinary[k + 1 :]], error_owner[k]))

    large = [LARGE] * len(groups)
    starts: dict[tuple[int, ...], int] = {}
    for error, category in of_errors:
        for group in (large, [ZERO] * len(groups)):
            starts.setdefault((*group, *error), category)
    for k, category in enumerate(group_owner):
        starts.setdefault((*large[:k], ZERO, *large[k + 1 :], *ordinary), category)
    return starts


@np.errstate(all="ignore")
def _disagreement(blocks: Blocks) -> Floats:
    """Each category's within squares at the common β, over those at its own. Shape (B, J)."""
    cells = blocks.cells
    grams = sum_by_label(blocks.gram[:, : len(cells)], cells.category)
    total = grams.sum(axis=1, keepdims=True)
    scale = np.nan_to_num(np.diagonal(total, axis1=2, axis2=3) ** -0.5, posinf=0)
    grams = rescaled(grams, scale)
    common = _residual_weights(rescaled(total, scale))
    at_own = quadratic_form(grams, _residual_weights(grams))
    return np.nan_to_num(quadratic_form(grams, common) / np.abs(at_own))


def _residual_weights(grams: Floats) -> Floats:
    """The weights (1, −β) of least squares, from Gram matrices of (y, z)."""
    inverse, _ = pseudo_inverse(grams[..., FIRST_Z:, FIRST_Z:], _UNSEEN)
    weights = np.ones(grams.shape[:-1])
    weights[..., FIRST_Z:] = -(inverse @ grams[..., FIRST_Z:, Y, None])[..., 0]
    return weights


@compiled
@inlined
def set_start(
    blocks: BlockStatistics,
    cells: int,
    group_components: int,
    start: Ints,
    lam: float,
    params: Floats,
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
def _outcome_squares(blocks: BlockStatistics, lam: float, n: int) -> float:
    """A block's u′u, if β were 0."""
    multiplier = 1 + lam * blocks.slope[n]
    return multiplier * multiplier * blocks.gram[Y, Y, n]
