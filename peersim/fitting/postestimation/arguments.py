"""The checks on the arguments that a result's methods share."""

import warnings
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from peersim.errors import ConfigError, PeersimWarning
from peersim.fitting.estimating.estimation import Estimation
from peersim.settings import Listed, Number, Settings, parse
from peersim.wording import named

_MOST_LAMBDAS = 100_000
_LEAST_USUAL_LEVEL = 0.5
_Lambda = Annotated[Number, Field(ge=-1, lt=1)]


class _Arguments(Settings):
    level: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    null: _Lambda = 0.0
    lambdas: Annotated[tuple[_Lambda, ...], Listed] = ()


def checked_level(level: float, stacklevel: int = 3) -> float:
    level = parse(_Arguments, {"level": level}).level
    if level < _LEAST_USUAL_LEVEL:
        warnings.warn(
            f"{named('level')} is the confidence level, so {level:g} gives {100 * level:g}%"
            f" intervals. If you mean a significance level, as statsmodels' alpha is, give"
            f" {1 - level:g}.",
            PeersimWarning,
            stacklevel=stacklevel,
        )
    return level


def checked_null(fitted: Estimation, null: float) -> float:
    null = parse(_Arguments, {"null": null}).null
    _require_defined(fitted, "null", [null])
    return null


def checked_lambdas(fitted: Estimation, lambdas: Sequence[float]) -> list[float]:
    if np.size(lambdas) > _MOST_LAMBDAS:
        raise ConfigError(f"'lambdas' must list at most {_MOST_LAMBDAS:,} values.")
    checked = list(parse(_Arguments, {"lambdas": np.ravel(lambdas)}).lambdas)
    _require_defined(fitted, "lambdas", checked)
    return checked


def _require_defined(fitted: Estimation, argument: str, lambdas: list[float]) -> None:
    if -1 in lambdas and 2 in fitted.sample.cells.size:
        raise ConfigError(
            f"'{argument}' must be above -1 here: the likelihood is not defined at λ = -1 when a"
            " group has two members."
        )
