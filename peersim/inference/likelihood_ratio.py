"""Likelihood-ratio tests of λ, and the interval to report."""

from itertools import pairwise

import numpy as np
from scipy import special

from peersim.errors import EstimationError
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

    Each piece holds a peak of the profile. Where there is one sharp peak, Wald's interval brackets
    the ends. Otherwise steps over the whole range do.
    """
    from scipy.optimize import brentq

    fit = fit.restricted
    reach = np.sqrt(special.chdtri(1, 1 - level) * inflation(fit)[0])

    def excess(lam: float) -> float:
        """Nearly linear in λ on each side of a peak. Where there is no maximum, λ is rejected."""
        ratio = 0.0 if lam == fit.peak[0] else fit.ratio(lam)[0]
        return float(np.nan_to_num(np.sqrt(np.maximum(ratio, 0)) - reach, nan=1e6))

    (peak, top), (second, lower) = fit.top.peaks[0]
    if np.isnan(peak):
        raise EstimationError("The restricted likelihood has no maximum, so it gives no interval.")
    width = np.fmin(reach * np.sqrt(fit.curvature.gamma_inverse[0, LAMBDA, LAMBDA]), 1)
    left, right = np.clip(peak + 1.25 * width * np.array([-1, 1]), -END, END)
    points = [left, peak, right]
    if 2 * (top - lower) <= reach**2 or min(excess(left), excess(right)) <= 0:
        points += [*np.linspace(-1, 1, 41), *([] if np.isnan(second) else [second])]
    points = np.unique(np.clip([*points, 0.0], -END, END)).tolist()  # 0 is what the summary tests.

    ends = [-1.0] if excess(points[0]) <= 0 else []
    for left, right in pairwise(points):
        if (excess(left) <= 0) != (excess(right) <= 0):
            # Rounding lets the search stop at a root, and not spend a profile to confirm it.
            ends.append(brentq(lambda lam: round(excess(lam), 6), left, right, xtol=1e-7 * width))
    ends += [1.0] * (len(ends) % 2)
    return list(zip(ends[::2], ends[1::2], strict=True))
