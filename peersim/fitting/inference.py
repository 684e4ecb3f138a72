"""What a result's tests and its social multiplier return."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from peersim.errors import EstimationError
from peersim.fitting.shown import probability
from peersim.inference.chi_square import ChiSquare
from peersim.inference.fit import Intervals


@dataclass(frozen=True)
class ChiSquareTest:
    """A test whose statistic is χ² under its hypothesis."""

    name: str
    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        pvalue = probability(self.pvalue)
        relation = f"< {pvalue[1:]}" if pvalue.startswith("<") else f"= {pvalue}"
        return f"{self.name}: χ²({self.df}) = {self.statistic:.3f}, p {relation}"


def tested(test: ChiSquare) -> ChiSquareTest:
    """Return the test of a batch of one, or raise an error that says why it has no value."""
    if np.isnan(pvalue := test.pvalue[0]):
        raise EstimationError(f"{test.title} has no value here: {test.why_not}.")
    statistic = max(float(test.statistic[0]), 0.0)
    return ChiSquareTest(test.title, statistic, int(np.ravel(test.df)[0]), float(pvalue))


@dataclass(frozen=True)
class Multiplier:
    """The social multiplier 1/(1 − λ). Its score set is λ's, carried over, for the QMLE."""

    estimate: float
    std_error: float
    conf_int: tuple[float, float]
    score_interval: Intervals | None


def multiplier_of(
    lam: float, std_error: float, level: float, pieces: Intervals | None
) -> Multiplier:
    estimate = _multiplier(lam)
    error = std_error * estimate**2
    reach = float(special.ndtri((1 + level) / 2)) * error
    carried = pieces and [(_multiplier(low), _multiplier(high)) for low, high in pieces]
    return Multiplier(estimate, error, (estimate - reach, estimate + reach), carried)


def _multiplier(lam: float) -> float:
    return 1 / (1 - lam) if lam < 1 else math.inf
