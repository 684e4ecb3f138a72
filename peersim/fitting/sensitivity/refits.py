"""A fit's refits, and the cautious interval that runs from their lowest end to their highest."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from peersim.errors import ConfigError, EstimationError, IdentificationError, PeersimError
from peersim.fitting.estimating.estimation import LR, Estimation
from peersim.fitting.sensitivity.changes import AS_FITTED, Change, changes_for
from peersim.fitting.waiting import with_progress

WHOLE_RANGE = (-1.0, 1.0)
_OF_EVERY_ROW = {"bounds": "model", "score_variance": "auto", "tests": ()}


class Row(NamedTuple):
    """One refit. Without an interval of its own, it allows every λ."""

    change: Change
    fitted: Estimation | None
    estimate: float = math.nan
    interval: tuple[float, float] = WHOLE_RANGE
    is_identified: bool = True
    failure: str = ""  # why it could not be computed


@dataclass(frozen=True)
class Refits:
    level: float
    rows: tuple[Row, ...]  # The first is as fitted.

    @classmethod
    def of(cls, fitted: Estimation, level: float) -> Self:
        if not has_refits(fitted):
            raise ConfigError(
                f"The sensitivity analysis is for the QMLE, and this fit is"
                f" '{fitted.estimator.method}'. Its notes say what any λ of its own rests on."
            )
        changes = [AS_FITTED, *changes_for(fitted)]
        waiting = with_progress(changes, "Refitting for the cautious interval")
        return cls(level, tuple(_row(fitted, change, level) for change in waiting))

    @property
    def interval(self) -> tuple[float, float]:
        lower, upper = zip(*(row.interval for row in self.rows), strict=True)
        return min(lower), max(upper)

    def lengthening(self, row: Row) -> float:
        """By what share a row lengthens the interval of the model as fitted."""
        lower, upper = self.rows[0].interval
        both = max(upper, row.interval[1]) - min(lower, row.interval[0])
        return both / (upper - lower) - 1


def has_refits(fitted: Estimation) -> bool:
    return fitted.estimator.capabilities.has_sensitivity


def _row(original: Estimation, change: Change, level: float) -> Row:
    fitted = None
    estimate = math.nan
    try:
        fitted = _refit(original, change)
        assert fitted.found.peer_effect is not None
        estimate = float(fitted.found.peer_effect[0])
        pieces = fitted.interval(LR, level)
        if not pieces:
            raise EstimationError("It has no LR interval.")
    except IdentificationError:
        return Row(change, None, is_identified=False)
    except (PeersimError, MemoryError, np.linalg.LinAlgError) as error:
        return Row(change, fitted, estimate, failure=str(error) or "There is too little memory.")
    return Row(change, fitted, estimate, (pieces[0][0], pieces[-1][1]))


def _refit(original: Estimation, change: Change) -> Estimation:
    """An ordinary fit, which shares whatever the change leaves alone."""
    estimator = original.refittable.model_copy(update=_OF_EVERY_ROW | change.options)
    is_same = estimator == original.estimator.model_copy(update={"tests": ()})
    if change.terms:
        roster = original.prepared.roster
        added = change.columns(roster)
        hidden = {term.partner for term in change.partners_of if term.name in roster.controls}
        wider = replace(
            roster,
            formula=roster.formula.spelt_with(change.terms),
            terms=roster.terms | {name: added[name] for name in added if name not in hidden},
            controls=roster.controls | {name: added[name] for name in added if name in hidden},
        )
        return Estimation.of(estimator, estimator.prepare_roster(wider), original.roles)
    if is_same:
        return replace(original, estimator=estimator)
    estimator.require_sample(original.prepared)
    return Estimation.of(estimator, original.prepared, original.roles)
