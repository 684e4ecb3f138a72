"""Find the data in a sheet or a text file: below any title, and above any totals."""

import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import zip_longest
from statistics import median_high

import numpy as np
import pandas as pd

from peersim.data.readers.cells import MISSING, TEXT
from peersim.data.readers.numerals import ANY_NUMBER, evident_mark, parse
from peersim.errors import DataError

HEAD = 200  # the non-empty rows that are searched for the header ...
TAIL = 10  # ... and for totals

_Row = Sequence[str]  # trimmed cells
_NUMBER = re.compile(ANY_NUMBER)
_TOTAL = re.compile(
    r"(\w+ )?((sub)?total[es]?|sums?|means?|averages?|avg|overall"
    r"|summe|gesamt|mittelwert|somme|moyenne|suma|promedio|totaal)\b.{0,20}",
    re.IGNORECASE,
)
_STATISTIC = re.compile(r"(n|count|median|min|max|s\.?d|st(an)?d|var)(imum|iance|ev|ard)?\b", re.I)
_FEWEST_ROWS = 8  # Above fewer, a row can be their sum by chance.
_MOST_ROWS, _MOST_COLUMNS = 100_000, 20  # that are added up, which would slow a large file down


def find_header(rows: Sequence[_Row]) -> int:
    """Return the header's position among the first non-empty rows.

    It is the row with the most distinct words, down to the first full row of data. Of two rows
    that both name every column of numbers, the upper one is a title.
    """
    if not rows:
        raise DataError("there is nothing in it. Save or export the data again.")
    lower = zip_longest(*rows[len(rows) // 2 :], fillvalue="")
    numeric = {i for i, cells in enumerate(lower) if _mostly_numbers(cells)}
    full = median_high(sum(map(bool, row)) for row in rows)
    scores = []
    for position, row in enumerate(rows):
        words = {i: cell for i, cell in enumerate(row) if _is_word(cell)}
        distinct, filled = len(set(words.values())), sum(map(bool, row))
        only_words = distinct > 1 and not has_number(row)
        names_all = bool(numeric) and numeric <= words.keys()
        scores.append((distinct, only_words, filled, position if names_all else -position))
        if position and filled >= full and has_number(row) and numeric.isdisjoint(words):
            break
    if max(scores)[0] == 0:
        raise DataError("the first row holds numbers, not column names. Add a row of names.")
    return scores.index(max(scores))


def has_number(row: _Row) -> bool:
    """Tell whether any of the trimmed cells is a number."""
    return any(map(_NUMBER.fullmatch, row))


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
        above = column(i)[: length - len(tail)].astype(str).astype(TEXT)
        text = pd.concat([above, pd.Series(columns[i], dtype=TEXT)], ignore_index=True)
        values = parse(text, evident_mark(text[-HEAD:])[0] or ".")
        return values[: len(above)], values[len(above) :]

    def chance(row: int, end: int) -> float:
        """How likely a member's row is to match the sums or means of the rows before `end`."""
        found = [i for i in summed if length <= _MOST_ROWS and _NUMBER.fullmatch(columns[i][row])]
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
        return (
            for_an_id or (is_total and has_gaps) or chance(row, row) < (0.01 if is_total else 1e-4)
        )

    def continues(row: int, end: int) -> bool:
        labelled = label(row, _TOTAL, _STATISTIC) is not None
        return labelled or not has_number(tail[row]) or chance(row, end) < 1e-4

    for first in range(max(1, _FEWEST_ROWS + len(tail) - length), len(tail)):
        if all(continues(row, first) for row in range(len(tail) - 1, first, -1)) and begins(first):
            return len(tail) - first
    return 0


def totals_note(places: Sequence[str]) -> str:
    """Name the rows that `count_totals` found."""
    span = places[0] if len(places) == 1 else f"{places[0]} to {places[-1]}"
    return f"Passed over {span}, taken for totals or other summaries of the rows above."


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


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not _NUMBER.fullmatch(cell)


def _mostly_numbers(cells: _Row) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > sum(map(_is_word, cells))
