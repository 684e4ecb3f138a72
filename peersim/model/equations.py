"""The model's two equations, read in both directions: errors to outcomes, and back.

Within a group, a ÿ = z̈β + ε̈ with a = 1 + λ/(m − 1). Between groups, b ȳ = z̄β + ū with
b = 1 − λ. Both multipliers are 1 + λw, where −w is an eigenvalue of the paper's matrix W.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints, jittable
from peersim.model.sample import Sample

BETWEEN_SLOPE = -1.0


def within_slope(size: Ints, *, full_mean: bool = False) -> Floats:
    """Return w within groups: a peer mean of x deviates from its group's mean by −wẍ."""
    return np.zeros(size.shape) if full_mean else 1 / (size - 1)


@jittable
def multiplier_ratio(lam: Any, slope: Any) -> tuple[Any, Any, Any]:
    """Return ρ = b/a, and its first two derivatives in λ, for the slope w within groups."""
    a = 1 + lam * slope
    ratio = (1 - lam) / a
    rate = -(1 + slope) / (a * a)
    return ratio, rate, -2 * slope * rate / a


def _weights(first: Floats, others: Floats) -> Floats:
    """Join `first` (B, C) and `others` (B, 1 or C, K − 1) into the (B·C, K) segment weights."""
    weights = np.empty((*first.shape, 1 + others.shape[-1]))
    weights[..., 0] = first
    weights[..., 1:] = others
    return weights.reshape(first.size, -1)


def within_residuals(sample: Sample, lam: Floats, beta: Floats) -> Floats:
    """Return ü (rows,), given λ (B,) and the coefficients of the varying covariates."""
    a = 1 + lam[:, None] * within_slope(sample.cells.size)
    out = np.empty(sample.deviations.shape[1])
    return segments.combine(sample.deviations, sample.row_bounds, _weights(a, -beta[:, None]), out)


def between_residuals(sample: Sample, lam: Floats, beta: Floats) -> Floats:
    """Return ū (B·R,), given λ (B,) and β (B, k)."""
    b = np.broadcast_to(1 + lam[:, None] * BETWEEN_SLOPE, sample.counts.shape)
    out = np.empty(sample.means.shape[1])
    return segments.combine(sample.means, sample.group_bounds, _weights(b, -beta[:, None]), out)


def solve_outcome(
    sample: Sample,
    lam: float,
    beta: Floats,
    error_scale: Floats,
    group_effects: Floats,
    *,
    full_mean: bool = False,
) -> Sample:
    """Apply the reduced form to a sample whose y is unit-variance noise, reusing its arrays.

    `error_scale` (C,) is each cell's σε, and `group_effects` (B·R,) is α.
    """
    scale = np.broadcast_to(error_scale, sample.counts.shape)
    a = 1 + lam * within_slope(sample.cells.size, full_mean=full_mean)
    b = 1 + lam * BETWEEN_SLOPE
    within = _weights(scale / a, beta[sample.varying[1:] - 1] / a[:, None])
    segments.combine(sample.deviations, sample.row_bounds, within, sample.deviations[0])
    between = _weights(scale / b, beta / b)
    segments.combine(sample.means, sample.group_bounds, between, sample.means[0])
    sample.means[0] += group_effects / b
    return replace(sample)  # A new object has no cached statistics of the noise.
