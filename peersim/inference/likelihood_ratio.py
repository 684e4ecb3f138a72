"""Likelihood-ratio tests of λ, and the interval to report."""

from itertools import pairwise

import numpy as np
from scipy import special

from peersim.inference.chi_square import ChiSquare
from peersim.inference.fit import END, Intervals, LikelihoodFit
from peersim.model.layout import LAMBDA
from peersim.model.numerics.compiled import Floats

_NO_MAXIMUM = "there is no maximum at that λ"


def lr_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The plain ratio, which assumes normal errors."""
    title = f"Likelihood-ratio test of λ = {null:g}"
    if fit.is_outside_bounds.any():
        title += ", within the model's bounds"
    return ChiSquare(fit.ratio(null), 1, title, _NO_MAXIMUM)


def inflation(fit: LikelihoodFit) -> Floats:
    """(B,) κ: λ's robust variance over its variance under normal errors, but at least 1."""
    column = fit.curvature.gamma_inverse[:, :, LAMBDA, None].copy()
    return np.fmax(fit.curvature.variance_of(column)[:, 0, 0] / column[:, LAMBDA, 0], 1)


def robust_lr_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The restricted likelihood's ratio over κ, whichever likelihood gave the estimate."""
    fit = fit.restricted
    title = f"Robust likelihood-ratio test of λ = {null:g}"
    return ChiSquare(fit.ratio(null) / inflation(fit), 1, title, _NO_MAXIMUM)


def lr_interval(fit: LikelihoodFit, level: float) -> Intervals:
    """The λ₀ in (−1, 1) that the robust ratio does not reject, for a batch of one.

    Each piece holds a peak of the profile. So the search walks outwards from the two highest, to
    the first λ₀ that is rejected, and steps of 0.1 look for a piece or a gap that this would miss.
    """
    from scipy.optimize import brentq

    fit = fit.restricted
    reach = np.sqrt(special.chdtri(1, 1 - level) * inflation(fit)[0])

    def excess(lam: float) -> float:
        """Nearly linear in λ on each side of a peak. Where there is no maximum, λ is rejected."""
        return float(np.nan_to_num(np.sqrt(np.maximum(fit.ratio(lam)[0], 0)) - reach, nan=1e6))

    peaks = fit.top.peaks[0, :, 0]
    guess = reach * np.sqrt(fit.curvature.gamma_inverse[0, LAMBDA, LAMBDA])
    seeds = np.concatenate([peaks, peaks[0] + guess * np.array([-1.1, -0.9, 0.9, 1.1])])
    seeds = seeds[np.isfinite(seeds)].clip(-END, END)
    points = sorted({*seeds.tolist(), 0.0})
    for side in (0, -1):  # Walk on until the profile is far down.
        while abs(outer := points[side]) < END or (outer > 0) == (side == 0):
            if excess(outer) > 0 and (excess(outer) > reach or guess < 0.05):
                break
            step = float(np.clip(outer + (0.1 if side else -0.1), -END, END))
            points = sorted([*points, step])

    ends = [-1.0] if excess(points[0]) <= 0 else []
    for left, right in pairwise(points):
        if (excess(left) <= 0) != (excess(right) <= 0):
            ends.append(brentq(excess, left, right, xtol=1e-9))
    ends += [1.0] * (len(ends) % 2)
    return list(zip(ends[::2], ends[1::2], strict=True))
