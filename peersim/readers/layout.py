"""Find the data in a sheet or a text file, among the rows that its author has added.

Above the data there may be a title, the header and rows of labels. Below them there may be totals,
and between them subtotals, which would pass for members and move the estimates.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import zip_longest
from statistics import median_high

import numpy as np
import pandas as pd

from peersim.errors import DataError
from peersim.notes import Note
from peersim.readers.cells import ANY_NUMBER, MISSING, TEXT, evident_mark, matches, parse_numbers
from peersim.readers.raw import Header, RawData

HEAD = 200  # the non-empty rows that are searched for the header
TAIL = 10  # the last rows, which are searched for totals

_Row = Sequence[str]  # trimmed cells
_NUMBER = re.compile(ANY_NUMBER)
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


def find_headers(rows: list[list[str]], places: list[str]) -> tuple[dict[int, Header], int]:
    """Return the rows that may hold the names, likeliest first, and the first row of data.

    Both go by position among `rows`, the first rows that are not empty, which are at `places`.

    A survey's export has a row of names and a row or two of labels. Only the names that are asked
    for can tell which is which, so any row that has words over most columns of numbers may be it.
    """
    if not rows:
        raise DataError("there is nothing in it. Save or export the data again.")
    lower = zip_longest(*rows[len(rows) // 2 :], fillvalue="")
    numeric = {i for i, cells in enumerate(lower) if _mostly_numbers(cells)}
    likeliest = _likeliest_header(rows, numeric)
    start = likeliest + 1
    while start < len(rows) and _holds_labels(rows[start], rows[start + 1 :], numeric):
        start += 1
    others = [i for i in range(start) if 2 * len(_words_over(rows[i], numeric)) > len(numeric)]
    headers = {}
    for position in [likeliest, *others]:
        width = max(i for i, name in enumerate(rows[position]) if name) + 1
        place = places[position] if start > 1 else None
        headers[position] = Header(rows[position][:width], place, places[position + 1 : start])
    return headers, start


def _holds_labels(row: _Row, below: Sequence[_Row], numeric: set[int]) -> bool:
    """Whether more of a row is words over columns of numbers than is like the data below.

    So a first member with "absent" for a score is no row of labels.
    """
    labels = set(_words_over(row, numeric))
    if not labels:
        return False
    like_data = 0
    for cell, column in zip(row, zip_longest(*below, fillvalue=""), strict=False):
        values = set(column) - MISSING
        # The column of a tick box has its label for its only value.
        like_data += has_number([cell]) or (cell in values and len(values) > 1)
    return len(labels) > like_data


def _words_over(row: _Row, numeric: set[int]) -> list[str]:
    return [cell for i, cell in enumerate(row) if i in numeric and _is_word(cell)]


def _likeliest_header(rows: Sequence[_Row], numeric: set[int]) -> int:
    """Return the position of the row with the most distinct words, down to the first full of data.

    Of two rows that both name every column of numbers, the upper one is taken for a title.
    """
    full = median_high(sum(map(bool, row)) for row in rows)
    scores = []
    for position, row in enumerate(rows):
        words = {i: cell for i, cell in enumerate(row) if _is_word(cell)}
        distinct = len(set(words.values()))
        filled = sum(map(bool, row))
        only_words = distinct > 1 and not has_number(row)
        names_all = bool(numeric) and numeric <= words.keys()
        scores.append((distinct, only_words, filled, position if names_all else -position))
        if position and filled >= full and has_number(row) and numeric.isdisjoint(words):
            break
    if max(scores)[0] == 0:
        raise DataError("the first row holds numbers, not column names. Add a row of names.")
    return scores.index(max(scores))


def has_number(row: _Row) -> bool:
    return any(map(_NUMBER.fullmatch, row))


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not _NUMBER.fullmatch(cell)


def _mostly_numbers(cells: _Row) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > sum(map(_is_word, cells))


def count_totals(tail: Sequence[_Row], column: Callable[[int], pd.Series], length: int) -> int:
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
        for_an_id = not any(tail[row][:i]) and _mostly_numbers(column(i)[:HEAD].astype(str))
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


def totals_note(places: Sequence[str]) -> Note:
    """Name the rows that `count_totals` found."""
    return Note.of("total_rows", places=[places[0], *places[1:][-1:]])


def without_subtotals(raw: RawData) -> RawData:
    """Pass over rows that are labelled as totals, if they sum up the runs of rows between them."""
    if raw.length > _MOST_ROWS:
        return raw
    columns = [raw.column(i) for i in range(min(len(raw.headers[0].names), _MOST_COLUMNS))]
    labelled = (_labelled(column) for column in columns if len(_labelled(column[:_PROBE])))
    found = (rows for rows in labelled if any(_sums_up(column, rows) for column in columns))
    if (rows := next(found, None)) is None:
        return raw
    kept = np.delete(np.arange(raw.length), rows)
    places = [raw.where(row) for row in rows.tolist()]
    return replace(
        raw,
        length=len(kept),
        column=lambda position: raw.column(position).iloc[kept],
        where=lambda row: raw.where(kept[row]),
        notes=(*raw.notes, Note.of("subtotal_rows", rows=len(rows), places=places)),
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
    return parse_numbers(text, evident_mark(text[-HEAD:])[0] or ".")
