"""The profile likelihood: the best variances and β at a given λ."""

from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.layout import LAMBDA
from peersim.model.likelihood.evaluation import evaluate
from peersim.model.likelihood.problem import Problems, replication
from peersim.model.numerics.compiled import Floats, batched
from peersim.model.numerics.linalg import assign
from peersim.model.search.modes import climb_from_start, climb_variances
from peersim.model.search.space import Space, prepare_search


class Profile(NamedTuple):
    """NaN marks a replication that has no maximum at its λ."""

    params: Floats  # (B, P)
    loglik: Floats  # (B,)
    score: Floats  # (B, P); its part for λ is the profile's slope


def profile(blocks: Blocks, lam: Floats | float, near: Floats | None = None) -> Profile:
    """Maximise within the model's bounds, with λ held at one value or at each replication's.

    `near` (B, P) is a mode at another λ, such as the peak. Following it saves most of the work.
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
