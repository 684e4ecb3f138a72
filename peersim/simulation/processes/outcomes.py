"""The model's outcome for the members of a roster, whatever their order."""

from collections.abc import Mapping

import numpy as np

from peersim.model.equations import BETWEEN_SLOPE, within_slope
from peersim.model.numerics.compiled import Floats, Ints, compiled
from peersim.sample.roster import Grouping, Roster
from peersim.simulation.processes.base import Process
from peersim.simulation.processes.noise import Variances
from peersim.simulation.processes.normals import fill_normal
from peersim.simulation.processes.streams import Streams


def draw_outcomes(
    process: Process,
    streams: Streams,
    roster: Roster,
    beta: Mapping[str, float],
    variances: Variances,
    *,
    full_mean: bool = False,
    resample: Grouping | None = None,
) -> Floats:
    """Return (B, members) outcomes, given β by term and the variances of the roster's groups.

    With a `resample`, they are for its members, who keep the terms that they have in the roster.
    """
    chosen, group, origin, _ = resample or roster.grouping
    size = roster.size[origin]
    batch = len(streams)
    groups = len(size)
    members = len(chosen)
    signal = np.zeros(members)
    for term in filter(beta.get, roster.covariates):
        signal += beta[term] * roster.values[term][chosen]
    error_sd = np.sqrt(variances.error[origin])
    steps = np.arange(batch + 1)
    listed = np.bincount(group)
    unlisted = size - listed  # Those whom only a size column counts are peers too.

    errors = np.empty((batch, members))
    by_group = np.zeros((2, batch, groups))
    effects, others = by_group
    fill_normal(streams.for_values, errors.reshape(1, -1), steps * members)
    fill_normal(streams.for_values, by_group.reshape(2, -1)[: 1 + unlisted.any()], steps * groups)
    process.noise.reshape(streams, errors.reshape(-1), steps * members, effects)
    effects *= np.sqrt(variances.group_effect[origin])
    if unlisted.any():
        others *= error_sd * np.sqrt(unlisted)
        others += unlisted * np.bincount(group, signal) / listed

    a = 1 + process.lambda_ * within_slope(size, full_mean=full_mean)
    b = 1 + process.lambda_ * BETWEEN_SLOPE
    _solve(errors, signal, error_sd, effects, others, group, size, 1 / a, 1 / b)
    return errors


@compiled
def _solve(
    values: Floats,
    signal: Floats,
    error_sd: Floats,
    effects: Floats,
    totals: Floats,
    group: Ints,
    size: Ints,
    within: Floats,
    between: float,
) -> None:
    """Turn unit errors into y = (u − ū)/a + (ū + α)/b in place, where u = zβ + ε.

    `totals` (B, R) starts as the sum of u over the members who are not listed.
    """
    for b in range(len(values)):
        u = values[b]
        shared = totals[b]
        for i in range(len(u)):
            u[i] = signal[i] + error_sd[group[i]] * u[i]
            shared[group[i]] += u[i]
        for r in range(len(shared)):
            shared[r] = shared[r] / size[r] * (between - within[r]) + effects[b, r] * between
        for i in range(len(u)):
            u[i] = u[i] * within[group[i]] + shared[group[i]]
