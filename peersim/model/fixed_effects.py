"""How the factors after | enter the conventional small-sample factor, as fixest counts them.

A row that is alone in a level has no residual, so it does not count. A factor whose levels each lie
within one cluster adds no coefficients, since the clustering allows for them already.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Bools, Ints


class FixedEffects(NamedTuple):
    """The counts that the small-sample factor needs. Each has the shape (B,)."""

    coefficients: Ints  # that they add to those of the regressors
    lone_rows: Ints
    lone_clusters: Ints  # that have only such rows


def count_fixed_effects(rows: Ints, clusters: Ints, factors: Sequence[Ints]) -> FixedEffects:
    """Count over n units, such as groups, that each lie in one cluster and one level of a factor.

    `rows` (B, n) are the units' numbers of rows. The `clusters` (n,) and the levels in each of the
    `factors` (B, n) are numbered from 0.
    """
    cluster = np.broadcast_to(clusters, rows.shape)
    counts = rows > 0
    while (is_lone := counts & _is_alone(rows * counts, factors)).any():
        counts &= ~is_lone

    coefficients = np.ones(len(rows), dtype=np.int64)  # The factors span the constant.
    for factor in factors:
        level = segments.through_batch(factor)
        one_cluster = np.zeros(level.max() + 1, dtype=np.int64)
        one_cluster[level[counts]] = cluster[counts]
        is_nested = ((one_cluster[level] == cluster) | ~counts).all(axis=1)
        coefficients += np.where(is_nested, 0, _distinct(factor, counts) - 1)
    lone_clusters = _distinct(cluster, rows > 0) - _distinct(cluster, counts)
    return FixedEffects(coefficients, (rows * ~counts).sum(axis=1), lone_clusters)


def _is_alone(rows: Ints, factors: Sequence[Ints]) -> Bools:
    """Whether a unit's level of some factor has just one row. Shape (B, n)."""
    totals = [segments.label_totals(rows.astype(float), segments.through_batch(f)) for f in factors]
    return np.any(np.equal(totals, 1), axis=0)


def _distinct(labels: Ints, counts: Bools) -> Ints:
    """How many different labels the units that count have. Shape (B,)."""
    occurs = np.zeros((len(labels), labels.max() + 1), dtype=bool)
    occurs[np.nonzero(counts)[0], labels[counts]] = True
    return occurs.sum(axis=1)
