"""The profile likelihood of λ, and the checks on the values of λ at which it is asked for."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from peersim.errors import ConfigError, PeersimWarning
from peersim.fitting.estimation import LR, Estimation
from peersim.fitting.hypotheses import wald_table
from peersim.inference.fit import Intervals, LikelihoodFit
from peersim.inference.registry import TESTS
from peersim.parameters import PEER_EFFECT
from peersim.settings import Listed, Number, Settings, parse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LAMBDAS = 100_000
_Lambda = Annotated[Number, Field(ge=-1, lt=1)]


@np.errstate(all="ignore")
def values(fitted: Estimation, lambdas: Sequence[float] | None) -> pd.Series:
    """ln L by λ, in the outcome's own unit. A λ at which it has no value is left out."""
    fit = _likelihood(fitted)
    grid = fit.grid() if lambdas is None else _checked_lambdas(fitted, lambdas)
    logliks = [fitted.in_outcomes_unit(fit.at(lam).loglik)[0] for lam in grid]
    return pd.Series(logliks, pd.Index(grid, name=PEER_EFFECT.name), name="loglik").dropna()


@np.errstate(all="ignore")
def figure(fitted: Estimation, intervals: Mapping[str, Intervals], level: float) -> "Figure":
    """The restricted profile, above Wald's interval and the `intervals`, which are by test."""
    from peersim.fitting.plots import profile_figure

    fit = _likelihood(fitted).restricted
    lam = wald_table(fitted.estimates, level).loc[PEER_EFFECT.name]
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


class _Lambdas(Settings):
    null: _Lambda = 0.0
    lambdas: Annotated[tuple[_Lambda, ...], Listed] = ()


def checked_null(fitted: Estimation, null: float) -> float:
    null = parse(_Lambdas, {"null": null}).null
    _require_defined(fitted, "null", [null])
    return null


def _checked_lambdas(fitted: Estimation, lambdas: Sequence[float]) -> list[float]:
    if np.size(lambdas) > _MOST_LAMBDAS:
        raise ConfigError(f"'lambdas' must list at most {_MOST_LAMBDAS:,} values.")
    checked = list(parse(_Lambdas, {"lambdas": np.ravel(lambdas)}).lambdas)
    _require_defined(fitted, "lambdas", checked)
    return checked


def _require_defined(fitted: Estimation, argument: str, lambdas: list[float]) -> None:
    if -1 in lambdas and 2 in fitted.sample.cells.size:
        raise ConfigError(
            f"'{argument}' must be above -1 here: the likelihood is not defined at λ = -1 when a"
            " group has two members."
        )
