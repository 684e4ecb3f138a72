"""What a result's tests and its social multiplier return."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from peersim.errors import EstimationError
from peersim.fitting.estimation import Estimation
from peersim.fitting.shown import figures, intervals_text, probability
from peersim.inference.chi_square import ChiSquare
from peersim.inference.fit import Intervals
from peersim.inference.registry import TESTS


@dataclass(frozen=True)
class ChiSquareTest:
    """A test whose statistic is χ² under its hypothesis.

    Attributes
    ----------
    name : str
        The test and its hypothesis, in words.
    statistic : float
    df : int
        The degrees of freedom.
    pvalue : float
    """

    name: str
    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        pvalue = probability(self.pvalue)
        relation = f"< {pvalue[1:]}" if pvalue.startswith("<") else f"= {pvalue}"
        return f"{self.name}: χ²({self.df}) = {self.statistic:.3f}, p {relation}"


@dataclass(frozen=True)
class LambdaTest(ChiSquareTest):
    """A test of λ = `null` alone, which a table holds against its intervals."""

    method: str
    null: float


def single_test(test: ChiSquare, of_lambda: tuple[str, float] | None = None) -> ChiSquareTest:
    """Return the test of a batch of one, or raise an error that says why it has no value."""
    if np.isnan(pvalue := test.pvalue[0]):
        raise EstimationError(f"{test.title} has no value here: {test.why_not}.")
    statistic = max(float(test.statistic[0]), 0.0)
    found = test.title, statistic, int(np.ravel(test.df)[0]), float(pvalue)
    return LambdaTest(*found, *of_lambda) if of_lambda else ChiSquareTest(*found)


def run_test(fitted: Estimation, name: str, null: float = 0.0) -> ChiSquareTest:
    return single_test(fitted.test(name, null), (name, null) if TESTS[name].of_lambda else None)


@dataclass(frozen=True)
class Multiplier:
    """The social multiplier 1/(1 − λ).

    Attributes
    ----------
    estimate, std_error : float
        The standard error is the delta method's.
    conf_int : (float, float)
        The Wald interval.
    score_interval, lr_interval : list of (float, float), or None
        The QMLE's sets for λ, carried over. `lr_interval` is the one to report.
    """

    estimate: float
    std_error: float
    conf_int: tuple[float, float]
    score_interval: Intervals | None
    lr_interval: Intervals | None

    def __str__(self) -> str:
        estimate, error = figures([self.estimate, self.std_error], self.std_error)
        kind, pieces = ("LR", self.lr_interval) if self.lr_interval else ("Wald", [self.conf_int])
        interval = intervals_text(pieces) or "undefined"
        return f"Social multiplier {estimate} ({error or 'no s.e.'}), {kind} interval {interval}"


def multiplier_of(
    lam: float, std_error: float, level: float, *, lr: Intervals | None, score: Intervals | None
) -> Multiplier:
    estimate = _multiplier(lam)
    error = std_error * estimate**2
    reach = float(special.ndtri((1 + level) / 2)) * error
    wald = (estimate - reach, estimate + reach)
    return Multiplier(
        estimate, error, wald, score and to_multiplier(score), lr and to_multiplier(lr)
    )


def to_multiplier(pieces: Intervals) -> Intervals:
    return [(_multiplier(low), _multiplier(high)) for low, high in pieces]


def _multiplier(lam: float) -> float:
    return 1 / (1 - lam) if lam < 1 else math.inf
