"""The profile likelihood of λ: its values, and its figure."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from peersim.errors import PeersimWarning
from peersim.fitting.estimating.estimation import LR, Estimation
from peersim.fitting.postestimation import arguments, wald
from peersim.inference.fit import Intervals, LikelihoodFit
from peersim.inference.registry import TESTS
from peersim.parameters import PEER_EFFECT

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@np.errstate(all="ignore")
def values(fitted: Estimation, lambdas: Sequence[float] | None) -> pd.Series:
    """ln L by λ, in the outcome's own unit. A λ at which it has no value is left out."""
    fit = _likelihood(fitted)
    grid = fit.grid() if lambdas is None else arguments.checked_lambdas(fitted, lambdas)
    logliks = [fitted.in_outcomes_unit(fit.at(lam).loglik)[0] for lam in grid]
    return pd.Series(logliks, pd.Index(grid, name=PEER_EFFECT.name), name="loglik").dropna()


@np.errstate(all="ignore")
def figure(fitted: Estimation, intervals: Mapping[str, Intervals], level: float) -> "Figure":
    """The restricted profile, above Wald's interval and the `intervals`, which are by test."""
    from peersim.fitting.postestimation.profile_plot import profile_figure

    fit = _likelihood(fitted).restricted
    lam = wald.table(fitted.estimates, level).loc[PEER_EFFECT.name]
    sets = {str(TESTS[test].interval): pieces for test, pieces in intervals.items()}
    sets["Wald interval"] = [(lam.lower, lam.upper)]
    inner_ends = [end for end in np.ravel(intervals[LR]) if abs(end) < 1]
    grid = np.union1d(fit.grid(), inner_ends)
    profile = pd.Series([fit.at(point).loglik[0] for point in grid.tolist()], grid)
    return profile_figure(profile, lam.estimate, sets, level, fit.inflation[0])


def _likelihood(fitted: Estimation) -> LikelihoodFit:
    fit = fitted.likelihood("lr", "The profile likelihood")
    if fit.is_outside_bounds[0]:
        message = (
            "The profile keeps to the model's bounds, and this estimate is outside them. So the"
            f" profile peaks elsewhere, at λ = {fit.peak[0]:.3f}."
        )
        warnings.warn(message, PeersimWarning, stacklevel=5)
    return fit
