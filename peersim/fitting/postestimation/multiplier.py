"""The social multiplier 1/(1 − λ), and its intervals."""

import math
from dataclasses import dataclass

from peersim.fitting.estimating.estimation import LR, SCORE_SET, Estimation
from peersim.fitting.shown import figures, intervals_text
from peersim.inference.few_groups import critical_value
from peersim.inference.fit import Intervals
from peersim.output.encoding import spelt_out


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
        kind = "LR" if self.lr_interval else "Wald"
        interval = intervals_text(self.lr_interval or [self.conf_int]) or "undefined"
        line = f"Social multiplier {estimate} ({error or 'no s.e.'}), {kind} interval {interval}"
        return spelt_out(line)


def multiplier_of(fitted: Estimation, level: float, tests: tuple[str, ...]) -> Multiplier | None:
    """With the sets that invert these `tests`. There is none without an estimate of λ below 1."""
    estimates = fitted.estimates
    column = estimates.parameters.peer_effect
    if column is None or not estimates.params[0, column] < 1:
        return None
    estimate = _multiplier(float(estimates.params[0, column]))
    error = float(estimates.std_errors[0, column]) * estimate**2
    reach = float(critical_value(level, estimates.df[0, column])) * error
    sets = {test: to_multiplier(pieces) for test, pieces in fitted.intervals(tests, level).items()}
    return Multiplier(
        estimate=estimate,
        std_error=error,
        conf_int=(estimate - reach, estimate + reach),
        score_interval=sets.get(SCORE_SET),
        lr_interval=sets.get(LR),
    )


def to_multiplier(pieces: Intervals) -> Intervals:
    """Carry a confidence set for λ over. A piece from 1 up has no multiplier."""
    return [(_multiplier(low), _multiplier(high)) for low, high in pieces if not low >= 1]


def _multiplier(lam: float) -> float:
    return 1 / (1 - lam) if lam < 1 else math.inf
