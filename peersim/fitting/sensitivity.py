"""Refits that drop the QMLE's assumptions, and the cautious and joint intervals that span them."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from peersim import printing
from peersim.errors import ConfigError, EstimationError, IdentificationError, PeersimError
from peersim.estimators.refits import AS_FITTED, WHOLE_RANGE, Change, changes_for
from peersim.fitting.brevity import with_open_end
from peersim.fitting.estimation import LR, Estimation
from peersim.inference.fit import holds
from peersim.inference.sets import INTERVALS, Intervals
from peersim.notes import Note
from peersim.output import Panel, Table, csv_text
from peersim.printing import Audience, Page, Printout, Result, numbers_text
from peersim.simulation.execution.progress import console_for, progress_bar
from peersim.wording import option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Fit = TypeVar("_Fit")
CAUTIOUS = INTERVALS["cautious"]
JOINT = INTERVALS["joint"]
_PATIENCE_SECONDS = 1.0  # before a progress bar appears
_MUCH = 0.25  # A row matters if it lengthens the interval by more than this share.
# In large groups, peer(x) and group_mean(x) give much the same fit. So of the rows that add this
# share of what the widest adds, the first is named.
_TIED = 0.95


class Refit(NamedTuple):
    """One refit. Without an interval of its own, it allows every λ."""

    change: Change
    fitted: Estimation | None
    interval: tuple[float, float] = WHOLE_RANGE
    is_identified: bool = True
    failure: str = ""  # why it could not be computed

    @property
    def estimate(self) -> float:
        return self.fitted.peer_effect if self.fitted else math.nan

    @property
    def length(self) -> float:
        return self.interval[1] - self.interval[0]

    def written(self, digits: int | None = None) -> tuple[str, str]:
        """The estimate, or why there is none, and the interval."""
        (estimate,) = numbers_text([self.estimate], self.length, 3, digits)
        why_none = "not computed" if self.failure else "not identified"
        return estimate or why_none, printing.intervals_text([self.interval], digits)


def _row(original: Estimation, change: Change, level: float) -> Refit:
    fitted = None
    try:
        fitted = _refit(original, change)
        pieces = fitted.interval(LR, level)
        if not pieces:
            raise EstimationError("It has no LR interval.")
    except IdentificationError:
        return Refit(change, None, is_identified=False)
    except (PeersimError, MemoryError, np.linalg.LinAlgError) as error:
        return Refit(change, fitted, failure=str(error) or "There is too little memory.")
    return Refit(change, fitted, (pieces[0][0], pieces[-1][1]))


def _refit(original: Estimation, change: Change) -> Estimation:
    """An ordinary fit, which shares whatever the change leaves alone."""
    estimator = change.estimator_from(original.refittable)
    if not change.terms and estimator == original.estimator.model_copy(update={"tests": ()}):
        return replace(original, estimator=estimator)
    return Estimation.of(estimator, change.prepare(estimator, original.prepared), original.roles)


def _with_progress(changes: Sequence[Change]) -> Iterator[Change]:
    """Yield the changes in turn, and show how far they are once the wait has become long."""
    started = time.monotonic()
    advance = None
    with ExitStack() as stack:
        for done, change in enumerate(changes):
            if advance is not None:
                advance(1)
            elif time.monotonic() - started > _PATIENCE_SECONDS:
                title = "Refitting without each assumption"
                bar = progress_bar(console_for(progress=True), title, len(changes), announce=False)
                advance = stack.enter_context(bar)
                advance(done)
            yield change


@dataclass(frozen=True)
class Refits:
    """All the refits of one fit, and what they mean, in a note and in a table."""

    level: float
    rows: tuple[Refit, ...]  # The first is as fitted.

    @staticmethod
    def require(fitted: Estimation) -> None:
        if not fitted.estimator.capabilities.has_sensitivity:
            raise ConfigError(
                f"The sensitivity analysis is for the QMLE, and this fit is"
                f" '{fitted.estimator.method}'. Its notes say what any λ of its own rests on."
            )

    @classmethod
    def of(cls, fitted: Estimation, level: float) -> "Refits":
        cls.require(fitted)
        if level not in fitted.refits:
            wider = changes_for(fitted.refittable, fitted.sample, fitted.varying_terms)
            changes = _with_progress([AS_FITTED, *wider])
            fitted.refits[level] = cls(level, tuple(_row(fitted, one, level) for one in changes))
        return fitted.refits[level]

    @property
    def one_by_one(self) -> list[Refit]:
        """As fitted, and then without each assumption by itself."""
        return [row for row in self.rows if not row.change.is_joint]

    @property
    def all_at_once(self) -> list[Refit]:
        """The refit without any of them, unless it would equal another."""
        return [row for row in self.rows if row.change.is_joint]

    @property
    def cautious(self) -> tuple[float, float]:
        return _span(self.one_by_one)

    @property
    def joint(self) -> tuple[float, float]:
        return _span(self.rows)

    @property
    def sets(self) -> dict[str, Intervals]:
        """Both intervals, by the names that tables give them."""
        return {CAUTIOUS: [self.cautious], JOINT: [self.joint]}

    def frame(self) -> pd.DataFrame:
        rows = {row.change.name: [row.estimate, *row.interval] for row in self.rows}
        columns = ["estimate", "lower", "upper"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("row")

    def verdict(self) -> list[Note]:
        return [self._on_one_by_one(), *self._on_all_at_once()]

    def _on_one_by_one(self) -> Note:
        """Name the assumption that matters most. Readers are told if it changes the answer."""
        as_fitted, *others = self.one_by_one
        if as_fitted.failure:
            return Note.of("cautious_whole_range")
        if not others:
            return Note.of("no_assumption_left")

        def lengthening(row: Refit) -> float:
            lower, upper = _span([as_fitted, row])
            return (upper - lower) / as_fitted.length - 1

        def loses_sign(row: Refit) -> bool:
            return holds([_span([as_fitted, row])], 0) and not holds([as_fitted.interval], 0)

        suspects = list(filter(loses_sign, others)) or others
        most = max(map(lengthening, suspects))
        tied = [row for row in suspects if lengthening(row) >= _TIED * most]
        worst = min(tied, key=lambda row: bool(row.failure))
        low, high = as_fitted.interval
        outside = [row for row in others if row.estimate < low or row.estimate > high]
        if most <= _MUCH and not (loses_sign(worst) or outside):
            return Note.of("no_assumption_matters", percent=math.ceil(100 * most))

        change = worst.change
        figures = {
            "assumption": change.assumption,
            "terms": list(dict.fromkeys(term.written for term in change.terms)),
            "options": [option(*pair) for pair in change.options.items()],
        }
        if not worst.is_identified:
            return Note.of("rests_wholly_on", **figures)
        if worst.failure:
            return Note.of("refit_failed", reason=worst.failure, **figures)
        estimate, interval = worst.written()
        figures |= {"estimate": estimate, "interval": interval}
        if loses_sign(worst):
            return Note.of("sign_rests_on", among_others=len(suspects) > 1, **figures)
        return Note.of("rests_most_on", is_outside=any(row is worst for row in outside), **figures)

    def _on_all_at_once(self) -> Iterator[Note]:
        """Why the joint interval is the whole range, if the cautious one is not."""
        if self.joint == self.cautious:
            return
        (row,) = self.all_at_once
        if not row.is_identified:
            yield Note.of("joint_not_identified")
        elif row.failure:
            yield Note.of("joint_failed", reason=row.failure)

    def row_notes(self) -> Iterator[Note]:
        """Why each row that lacks an interval of its own has none."""
        for row in self.rows:
            if not row.is_identified:
                yield Note.of("row_not_identified", label=row.change.label)
            elif row.failure:
                yield Note.of("row_failed", label=row.change.label, reason=row.failure)

    def table(self, verdict: Sequence[Note] = (), digits: int | None = None) -> Table:
        def cells(*values: float) -> list[str]:
            return numbers_text(values, self.rows[0].length, decimals=3, digits=digits)

        refits = [
            [[row.change.label, *cells(row.estimate, *row.interval)] for row in rows]
            for rows in (self.one_by_one, self.all_at_once)
        ]
        spans = [
            [name.capitalize(), *cells(math.nan, *ends)] for name, (ends,) in self.sets.items()
        ]
        level = printing.level_text(self.level)
        legend = Note.of("refits_legend", has_all_at_once=bool(self.all_at_once))
        return Table(
            "What λ rests on",
            ["", "Estimate of λ", f"{level} lower", f"{level} upper"],
            [Panel(None, rows) for rows in (*refits, spans) if rows],
            notes=list(map(str, [legend, *self.row_notes(), *verdict])),
        )


def _span(rows: Sequence[Refit]) -> tuple[float, float]:
    lower, upper = zip(*(row.interval for row in rows), strict=True)
    return min(lower), max(upper)


class Sensitivity(Result, Generic[_Fit]):
    """Refits of the QMLE that drop its assumptions, with their LR intervals for λ.

    The rows are `as_fitted`, and whichever of these would change the model: `peer_means`,
    `size_effect`, `error_variance`, `group_variance`, `group_variance_by_category`,
    `group_effect` and `group_means`. The last row, `all_at_once`, makes those changes together,
    unless that would equal another row. A row in which λ is not identified, or that could not be
    computed, has the interval (−1, 1).

    Attributes
    ----------
    interval : (float, float)
        The cautious interval, which spans every row but `all_at_once`.
    joint_interval : (float, float)
        The joint interval, which spans that row too.
    fits : dict from str to FitResult
        The fit of each row that has one.
    level : float
        The confidence level.
    """

    _exports = ("csv",)

    def __init__(self, refits: Refits, as_result: Callable[[Estimation, float], _Fit]) -> None:
        self._refits = refits
        self.interval = refits.cautious
        self.joint_interval = refits.joint
        self.level = refits.level
        self.fits = {
            row.change.name: as_result(row.fitted, self.level) for row in refits.rows if row.fitted
        }

    def tidy(self) -> pd.DataFrame:
        """Each row's estimate of λ, and the ends of its LR interval.

        Returns
        -------
        pandas.DataFrame
            Indexed by the row's name, with the columns `estimate`, `lower` and `upper`.
        """
        return self._refits.frame()

    def summary(self, format: str = "text") -> Printout:
        """The rows, and the cautious and joint intervals, as a table.

        Parameters
        ----------
        format : {"text", "latex", "html", "markdown", "csv"}, default "text"

        Returns
        -------
        str
        """
        return self._printout(format)

    def plot(self) -> "Figure":
        """Draw the rows' intervals one above another, over the cautious and joint intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from peersim.fitting.plots import sensitivity_figure

        refits = self._refits.rows
        rows = self.tidy().assign(
            label=[row.change.label for row in refits],
            has_failed=[bool(row.failure) for row in refits],
            is_identified=[row.is_identified for row in refits],
        )
        return sensitivity_figure(rows, self.interval, self.joint_interval, self.level)

    def _page(self, audience: Audience) -> Page:
        refits = self._refits
        verdict = audience.reads(with_open_end(refits.verdict(), [refits.rows[0].interval]))
        return Page([refits.table(verdict)], verdict)

    def _export(self, format: str) -> Printout:
        rows = self.tidy()
        rows.loc["cautious_interval", ["lower", "upper"]] = self.interval
        rows.loc["joint_interval", ["lower", "upper"]] = self.joint_interval
        return Printout(csv_text(rows.reset_index()))
