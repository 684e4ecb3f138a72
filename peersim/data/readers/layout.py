"""Find the header of a sheet or a text file, below any title."""

import re
from collections.abc import Sequence
from itertools import zip_longest
from statistics import median_high

from peersim.data.readers.cells import MISSING
from peersim.data.readers.numerals import ANY_NUMBER
from peersim.errors import DataError

HEAD = 200  # the non-empty rows that are searched for the header

_Row = Sequence[str]  # trimmed cells
_NUMBER = re.compile(ANY_NUMBER)


def find_header(rows: Sequence[_Row]) -> int:
    """Return the header's position among the first non-empty rows.

    It is the row with the most distinct words, down to the first full row of data. Of two rows
    that both name every column of numbers, the upper one is a title.
    """
    if not rows:
        raise DataError("there is nothing in it. Save or export the data again.")
    lower = zip_longest(*rows[len(rows) // 2 :], fillvalue="")
    numeric = {i for i, cells in enumerate(lower) if mostly_numbers(cells)}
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


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not _NUMBER.fullmatch(cell)


def mostly_numbers(cells: _Row) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > sum(map(_is_word, cells))
