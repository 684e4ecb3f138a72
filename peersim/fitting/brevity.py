"""The notes that a table for people leaves out, or gives together in one sentence.

`FitResult.notes` has them all, but for those on the refits, which `sensitivity` has.
"""

from collections.abc import Iterable, Iterator, Sequence

from peersim.inference.sets import INTERVALS, Intervals
from peersim.notes import Note, Severity
from peersim.parameters import PEER_EFFECT

_PLAIN_FROM_THE_INTERVALS = ("no_assumption_matters", "no_assumption_left")
_FACT_SUFFICES = (
    "identified_by_size",
    "identified_by_categories_sizes",
    "identified_within",
    "on_bound",
)
# By a note's code: its figure that counts the dropped rows, and why they were dropped.
_ON_DROPPED = {
    "dropped_rows": ("rows", "missing values"),
    "groups_without_data": ("members", "missing values"),
    "dropped_loners": ("groups", "lack of peers"),
    "dropped_for_few_peers": ("members", "lack of peers"),
    "few_spanning_left_out": ("members", "groups that span pools"),
    "many_spanning_left_out": ("members", "groups that span pools"),
}
_ON_ROWS = (*_ON_DROPPED, "members_without_outcome", "filled_covariates", "too_few_peers")


def for_people(notes: Iterable[Note], lr_interval: Intervals) -> Iterator[Note]:
    """One fit's notes. A paper's reader gets those on its rows only through `on_rows`."""
    for note in with_open_end(notes, lr_interval):
        if note.code in _ON_ROWS and note.severity is not Severity.ALERT:
            yield note.for_analyst()
        elif note.code not in _PLAIN_FROM_THE_INTERVALS:
            yield note


def in_short(note: Note) -> Note:
    only_widens = note.code == "rests_most_on" and not note.figures["is_outside"]
    return note.without_advice() if only_widens or note.code in _FACT_SUFFICES else note


def with_open_end(notes: Iterable[Note], lr_interval: Intervals) -> list[Note]:
    """If the interval reaches a bound of the model, say so in place of all that follows from it."""
    from_below = not lr_interval or lr_interval[0][0] > -1
    from_above = not lr_interval or lr_interval[-1][1] < 1
    if from_below and from_above:
        return list(notes)
    open_end = Note.of("open_end", is_bounded=from_below or from_above, from_above=from_above)
    return list(dict.fromkeys(open_end if _follows_from_open_end(one) else one for one in notes))


def _follows_from_open_end(note: Note) -> bool:
    if note.code == "on_bound":  # Each bound has its own note, and λ shares its bound with none.
        return PEER_EFFECT.name in note.figures["names"]
    if note.code == "set_reaches_bound":  # A score set may reach the other bound too.
        return bool(note.figures["name"] == INTERVALS["lr"])
    return note.code in ("second_peak", "no_assumption_matters")


def on_rows(fits: Sequence[Sequence[Note]]) -> Iterator[Note]:
    """One sentence on the rows that were dropped or filled in, from the notes of each fit."""
    dropped = [0] * len(fits)
    kept = [0] * len(fits)
    reasons = []
    is_filled = False
    for column, notes in enumerate(fits):
        for note in notes:
            if note.code in _ON_DROPPED:
                count, reason = _ON_DROPPED[note.code]
                dropped[column] += note.figures[count]
                reasons.append(reason)
            elif note.code == "members_without_outcome":
                kept[column] = sum(clause.figures["members"] for clause in note.figures["members"])
                reasons.append("missing values")
            elif note.code == "too_few_peers":  # The other notes count these as missing values.
                reasons.append("lack of peers")
            elif note.code == "filled_covariates":
                is_filled = True
    if any(dropped) or any(kept):
        yield Note.of(
            "rows_in_brief",
            dropped=dropped if any(dropped) else [],
            reasons=list(dict.fromkeys(reasons)),
            kept=kept if any(kept) else [],
            is_filled=is_filled,
        )
