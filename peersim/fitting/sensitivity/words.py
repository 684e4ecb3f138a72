"""What the refits mean, in the words of a note and of a table."""

import math

from peersim.fitting import shown
from peersim.fitting.sensitivity.refits import Refits, Row
from peersim.inference.fit import holds
from peersim.output import Panel, Table
from peersim.wording import Alert, Caveat

CAUTIOUS = "cautious interval"
_MUCH = 0.25  # A row matters if it lengthens the interval by more than this share.


def main_note(refits: Refits) -> str:
    """Name the assumption that matters most. A reader of print is told if it changes the answer."""
    as_fitted, *others = refits.rows
    if as_fitted.failure:
        return Caveat("The cautious interval is the whole range, since there is no LR interval.")
    if not others:
        return "The fit already drops each assumption that the cautious interval allows for."
    widest = max(others, key=lambda row: (refits.lengthening(row), not row.failure))
    loses_sign = holds([refits.interval], 0) and not holds([as_fitted.interval], 0)
    lengthening = refits.lengthening(widest)
    low, high = as_fitted.interval
    leaves_interval = any(row.estimate < low or row.estimate > high for row in others)
    if lengthening <= _MUCH and not (loses_sign or leaves_interval):
        share = math.ceil(100 * lengthening)
        change = (
            f"dropping one adds at most {share}% to it" if share else "dropping one never widens it"
        )
        return f"No assumption matters much to the interval: {change}."

    opening = "The cautious interval holds 0, though the LR interval does not. " * loses_sign
    advice = f"To drop it, {widest.change.how}."
    fact = opening + _consequence(widest)
    if loses_sign or not widest.is_identified:
        return Alert(fact, advice)
    return Caveat(fact, advice) if widest.failure else f"{fact} {advice}"


def _consequence(row: Row) -> str:
    assumption = f"the assumption that {row.change.assumption}"
    if not row.is_identified:
        return f"λ rests wholly on {assumption}: without it, λ is not identified."
    if row.failure:
        return (
            f"The fit without {assumption} could not be computed, so it allows every λ."
            f" {row.failure}"
        )
    estimate, _, _ = shown.figures([row.estimate, *row.interval], _length(row), decimals=3)
    interval = shown.intervals_text([row.interval])
    return f"λ rests most on {assumption}: without it, λ is {estimate} in {interval}."


def _length(row: Row) -> float:
    return row.interval[1] - row.interval[0]


def on_rows(refits: Refits) -> list[str]:
    """Why each row that lacks an interval of its own has none."""
    notes = []
    for row in refits.rows:
        if not row.is_identified:
            notes.append(f"{row.change.label}: λ is not identified, so any value is allowed.")
        elif row.failure:
            notes.append(f"{row.change.label}: this fit could not be computed. {row.failure}")
    return notes


def in_column(refits: Refits, digits: int | None) -> dict[str, tuple[str, str]]:
    """Each refit's estimate and interval, by its label, for a table of several fits."""
    cells = {}
    for row in refits.rows[1:]:
        (estimate,) = shown.figures([row.estimate], _length(row), 3, digits)
        why_none = "not computed" if row.failure else "not identified"
        cells[row.change.label] = (
            estimate or why_none,
            shown.intervals_text([row.interval], digits),
        )
    return cells


def table(refits: Refits, digits: int | None = None, verdict: list[str] | None = None) -> Table:
    precision = _length(refits.rows[0])

    def cells(*values: float) -> list[str]:
        return shown.figures(values, precision, decimals=3, digits=digits)

    rows = [[row.change.label, *cells(row.estimate, *row.interval)] for row in refits.rows]
    cautious = [CAUTIOUS.capitalize(), *cells(math.nan, *refits.interval)]
    level = shown.level_text(refits.level)
    legend = (
        "Each row after the first refits the model without one of its assumptions, and gives the"
        " robust likelihood-ratio interval. The cautious interval spans them all. It allows for any"
        " one of these departures, but not for two at once."
    )
    return Table(
        "What λ rests on",
        ["", "Estimate of λ", f"{level} lower", f"{level} upper"],
        [Panel(None, rows), Panel(None, [cautious])],
        notes=[legend, *on_rows(refits), *(verdict or [])],
    )
