"""Likelihood-ratio tests of λ, and the interval to report."""

import numpy as np
from scipy import special

from peersim.errors import EstimationError
from peersim.inference.chi_square import ChiSquare
from peersim.inference.fit import Intervals, LikelihoodFit
from peersim.inference.level_set import level_set

_NO_MAXIMUM = "there is no maximum at that λ"


def lr_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The plain ratio, which assumes normal errors."""
    title = f"Likelihood-ratio test of λ = {null:g}"
    if fit.is_outside_bounds.any():
        title += ", within the model's bounds"
    return ChiSquare(fit.ratio(null), 1, title, _NO_MAXIMUM)


def robust_lr_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The restricted likelihood's ratio over κ, whichever likelihood gave the estimate."""
    fit = fit.restricted
    title = f"Robust likelihood-ratio test of λ = {null:g}"
    return ChiSquare(fit.ratio(null) / fit.inflation, 1, title, _NO_MAXIMUM)


def lr_interval(fit: LikelihoodFit, level: float) -> Intervals:
    """The λ₀ in (−1, 1) that the robust ratio does not reject, for a batch of one."""
    fit = fit.restricted
    if np.isnan(fit.peak[0]):
        raise EstimationError("The restricted likelihood has no maximum, so it gives no interval.")
    return level_set(fit, special.chdtri(1, 1 - level) * fit.inflation[0])
