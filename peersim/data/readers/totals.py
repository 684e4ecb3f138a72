"""Pass over the totals and subtotals that a spreadsheet's user has added to the data."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import zip_longest

import numpy as np
import pandas as pd

from peersim.data.readers.cells import TEXT, matches
from peersim.data.readers.layout import HEAD, has_number, mostly_numbers
from peersim.data.readers.numerals import evident_mark, parse
from peersim.data.readers.raw import RawData
from peersim.output.numbers import counted, some_of

TAIL = 10  # the last rows, which are searched for totals

_TOTAL = re.compile(
    r"(\w+ )?((sub.?)?total[es]?|sums?|means?|averages?|avg|overall"
    r"|summe|gesamt|mittelwert|somme|moyenne|suma|promedio|totaal)\b.{0,20}",
    re.IGNORECASE,
)
_SUBTOTAL = rf"(?i:(\S+ ){{0,3}}{_TOTAL.pattern})"  # as in "Class 3-B Average"
_STATISTIC = re.compile(r"(n|count|median|min|max|s\.?d|st(an)?d|var)(imum|iance|ev|ard)?\b", re.I)
_FEWEST_ROWS = 8  # Above fewer, a row can be their sum by chance.
_PROBE = 5000  # rows that hold the first subtotal, if there are any
_MOST_ROWS, _MOST_COLUMNS = 100_000, 20  # that are added up, which would slow a large file down


def count_totals(
    tail: Sequence[Sequence[str]], column: Callable[[int], pd.Series], length: int
) -> int:
    """Return how many of the last rows, `tail`, are totals and the like, or notes beneath those.

    A label alone does not decide, since a pupil may be called Max or Sum.
    """
    if length < _FEWEST_ROWS + 1:
        return 0
    columns = list(zip_longest(*tail, fillvalue=""))
    summed = [i for i, cells in enumerate(columns) if has_number(cells[1:])][:_MOST_COLUMNS]

    @cache
    def numbers(i: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers above the tail and in it."""
        above = _text(column(i)[: length - len(tail)])
        text = pd.concat([above, pd.Series(columns[i], dtype=TEXT)], ignore_index=True)
        values = _numbers(text)
        return values[: len(above)], values[len(above) :]

    def chance(row: int, end: int) -> float:
        """How likely a member's row is to match the sums or means of the rows before `end`."""
        found = [i for i in summed if length <= _MOST_ROWS and has_number([columns[i][row]])]
        product = 1.0
        for i in found:
            above, within = numbers(i)
            match = _coincidence(columns[i][row], within[row], np.append(above, within[:end]))
            product *= min(1, len(found) * match)
        return product

    def label(row: int, *patterns: re.Pattern[str]) -> int | None:
        """The column in which the row has a label that the rows above the tail do not have."""
        for i, cell in enumerate(tail[row]):
            is_label = any(p.match(cell) for p in patterns) and columns[i].count(cell) == 1
            if is_label and not column(i)[: length - len(tail)].eq(cell).any():
                return i
        return None

    def begins(row: int) -> bool:
        if (i := label(row, _TOTAL, _STATISTIC)) is None:
            return chance(row, row) < 1e-4
        for_an_id = not any(tail[row][:i]) and mostly_numbers(column(i)[:HEAD].astype(str))
        has_gaps = any(all(cells[:row]) and not cells[row] for cells in columns)
        is_total = label(row, _TOTAL) is not None
        leads = not has_number(tail[row][:i])
        return (
            for_an_id
            or (is_total and leads and has_gaps)
            or chance(row, row) < (0.01 if is_total else 1e-4)
        )

    def continues(row: int, end: int) -> bool:
        labelled = label(row, _TOTAL, _STATISTIC) is not None or any(map(_TOTAL.match, tail[row]))
        return labelled or not has_number(tail[row]) or chance(row, end) < 1e-4

    for first in range(max(1, _FEWEST_ROWS + len(tail) - length), len(tail)):
        if all(continues(row, first) for row in range(len(tail) - 1, first, -1)) and begins(first):
            return len(tail) - first
    return 0


def totals_note(places: Sequence[str]) -> str:
    """Name the rows that `count_totals` found."""
    span = places[0] if len(places) == 1 else f"{places[0]} to {places[-1]}"
    return f"Passed over {span}, taken for totals or other summaries of the rows above."


def without_subtotals(raw: RawData) -> RawData:
    """Pass over rows that are labelled as totals, if they sum up the runs of rows between them."""
    if raw.length > _MOST_ROWS:
        return raw
    columns = [raw.column(i) for i in range(min(len(raw.headers), _MOST_COLUMNS))]
    labelled = (_labelled(column) for column in columns if len(_labelled(column[:_PROBE])))
    found = (rows for rows in labelled if any(_sums_up(column, rows) for column in columns))
    if (rows := next(found, None)) is None:
        return raw
    kept = np.delete(np.arange(raw.length), rows)
    places = some_of([raw.where(row) for row in rows.tolist()], 3)
    return replace(
        raw,
        length=len(kept),
        column=lambda position: raw.column(position).iloc[kept],
        where=lambda row: raw.where(kept[row]),
        notes=(*raw.notes, f"Passed over {counted([len(rows)], 'subtotal')}: {places}."),
    )


def _labelled(column: pd.Series) -> np.ndarray:
    return np.flatnonzero(matches(_text(column), _SUBTOTAL))


def _sums_up(column: pd.Series, rows: np.ndarray) -> bool:
    """Whether most of these rows hold the sum or the mean of those since the one before."""
    rows = rows[:HEAD]
    text = _text(column[: rows[-1] + 1])
    values = _numbers(text)
    runs = zip(np.r_[0, rows[:-1] + 1], rows, strict=True)
    chances = np.array([_coincidence(text[end], values[end], values[at:end]) for at, end in runs])
    return bool(np.mean(chances < 1) > 0.5 and chances.prod() < 1e-6)


@np.errstate(all="ignore")
def _coincidence(cell: str, value: float, above: np.ndarray) -> float:
    """Return 1, or the chance of so near a match if the cell is the sum or mean of `above`."""
    above = above[np.isfinite(above)]
    if len(above) < 2 or value in above or not (spread := above.std()):
        return 1.0
    decimals = re.search(r"[.,]([0-9]+)$", cell)
    unit = max(10.0 ** -len(decimals[1]) if decimals else 1.0, 1e-9 * max(abs(value), spread))
    # A spreadsheet adds the numbers in full, and then saves each of them rounded.
    for statistic, slack in ((above.mean(), 0.6 * unit), (above.sum(), unit * len(above) ** 0.5)):
        if abs(value - statistic) <= slack:
            distance = (value - above.mean()) / spread
            return float(slack / spread / (1 + distance**2))  # under a heavy-tailed density
    return 1.0


def _text(column: pd.Series) -> pd.Series:
    return column.astype(str).astype(TEXT)


def _numbers(text: pd.Series) -> np.ndarray:
    return parse(text, evident_mark(text[-HEAD:])[0] or ".")
