"""What `FitResult.sensitivity` returns, and what its refits mean, in a note and in a table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import pandas as pd

from peersim.fitting.printing import (
    Audience,
    Page,
    Printout,
    Result,
    intervals_text,
    level_text,
    numbers_text,
)
from peersim.fitting.refits import Refits
from peersim.inference.fit import holds
from peersim.notes import Note
from peersim.output import Panel, Table, csv_text
from peersim.wording import option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Fit = TypeVar("_Fit")
CAUTIOUS = "cautious interval"
_MUCH = 0.25  # A row matters if it lengthens the interval by more than this share.


class Sensitivity(Result, Generic[_Fit]):
    """Refits of the QMLE that each drop one assumption, with their LR intervals for λ.

    The rows are `as_fitted`, and whichever of these would change the model: `peer_means`,
    `size_effect`, `error_variance`, `group_variance`, `group_variance_by_category` and
    `group_effect`. A row in which λ is not identified, or that could not be computed, has the
    interval (−1, 1).

    Attributes
    ----------
    interval : (float, float)
        The cautious interval, from the lowest of the rows' ends to the highest.
    fits : dict from str to FitResult
        The fit of each row that has one.
    level : float
        The confidence level.
    """

    _exports = ("csv",)

    def __init__(self, refits: Refits, fits: Mapping[str, _Fit]) -> None:
        self._refits = refits
        self.interval = refits.interval
        self.fits = dict(fits)
        self.level = refits.level

    def tidy(self) -> pd.DataFrame:
        """Each row's estimate of λ, and the ends of its LR interval.

        Returns
        -------
        pandas.DataFrame
            Indexed by the row's name, with the columns `estimate`, `lower` and `upper`.
        """
        return self._refits.frame()

    def summary(self, format: str = "text") -> Printout:
        """The rows and the cautious interval as a table.

        Parameters
        ----------
        format : {"text", "latex", "html", "markdown", "csv"}, default "text"

        Returns
        -------
        str
        """
        return self._printout(format)

    def plot(self) -> "Figure":
        """Draw the rows' intervals one above another, over the cautious interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from peersim.fitting.plots import sensitivity_figure

        return sensitivity_figure(self._refits)

    def _page(self, audience: Audience) -> Page:
        verdict = audience.reads([main_note(self._refits)])
        return Page([refits_table(self._refits, verdict=verdict)], verdict)

    def _export(self, format: str) -> Printout:
        rows = self.tidy()
        rows.loc["cautious_interval", ["lower", "upper"]] = self.interval
        return Printout(csv_text(rows.reset_index()))


def main_note(refits: Refits) -> Note:
    """Name the assumption that matters most. A reader of print is told if it changes the answer."""
    as_fitted, *others = refits.rows
    if as_fitted.failure:
        return Note.of("cautious_whole_range")
    if not others:
        return Note.of("no_assumption_left")
    widest = max(others, key=lambda row: (refits.lengthening(row), not row.failure))
    loses_sign = holds([refits.interval], 0) and not holds([as_fitted.interval], 0)
    lengthening = refits.lengthening(widest)
    low, high = as_fitted.interval
    leaves_interval = any(row.estimate < low or row.estimate > high for row in others)
    if lengthening <= _MUCH and not (loses_sign or leaves_interval):
        return Note.of("no_assumption_matters", percent=math.ceil(100 * lengthening))

    change = widest.change
    terms = list(dict.fromkeys(term.written for term in change.terms))
    to_drop = {"terms": terms, "options": [option(*pair) for pair in change.options.items()]}
    figures = {"assumption": change.assumption, **to_drop}
    if not widest.is_identified:
        note = Note.of("rests_wholly_on", **figures)
    elif widest.failure:
        note = Note.of("refit_failed", reason=widest.failure, **figures)
    else:
        estimate, _, _ = numbers_text(
            [widest.estimate, *widest.interval], widest.length, decimals=3
        )
        interval = intervals_text([widest.interval])
        note = Note.of("rests_most_on", estimate=estimate, interval=interval, **figures)
    if loses_sign:
        return Note.of("cautious_holds_zero", cause=note.without_advice(), **to_drop)
    return note


def row_notes(refits: Refits) -> Iterator[Note]:
    """Why each row that lacks an interval of its own has none."""
    for row in refits.rows:
        if not row.is_identified:
            yield Note.of("row_not_identified", label=row.change.label)
        elif row.failure:
            yield Note.of("row_failed", label=row.change.label, reason=row.failure)


def refits_column(refits: Refits, digits: int | None) -> dict[str, tuple[str, str]]:
    """Each refit's estimate and interval, by its label, for a table of several fits."""
    cells = {}
    for row in refits.rows[1:]:
        (estimate,) = numbers_text([row.estimate], row.length, 3, digits)
        why_none = "not computed" if row.failure else "not identified"
        cells[row.change.label] = (
            estimate or why_none,
            intervals_text([row.interval], digits),
        )
    return cells


def refits_table(refits: Refits, digits: int | None = None, verdict: Sequence[Note] = ()) -> Table:
    precision = refits.rows[0].length

    def cells(*values: float) -> list[str]:
        return numbers_text(values, precision, decimals=3, digits=digits)

    rows = [[row.change.label, *cells(row.estimate, *row.interval)] for row in refits.rows]
    cautious = [CAUTIOUS.capitalize(), *cells(math.nan, *refits.interval)]
    level = level_text(refits.level)
    notes = [Note.of("refits_legend"), *row_notes(refits), *verdict]
    return Table(
        "What λ rests on",
        ["", "Estimate of λ", f"{level} lower", f"{level} upper"],
        [Panel(None, rows), Panel(None, [cautious])],
        notes=list(map(str, notes)),
    )
