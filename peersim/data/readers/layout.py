"""Find the header of a sheet or a text file, below any title and above any rows of labels."""

import re
from collections.abc import Sequence
from itertools import zip_longest
from statistics import median_high
from typing import NamedTuple

from peersim.data.readers.cells import MISSING
from peersim.data.readers.numerals import ANY_NUMBER
from peersim.errors import DataError

HEAD = 200  # the non-empty rows that are searched for the header

_Row = Sequence[str]  # trimmed cells
_NUMBER = re.compile(ANY_NUMBER)


class Layout(NamedTuple):
    """Positions among the non-empty rows."""

    headers: list[int]  # the rows that may hold the names, with the likeliest first
    start: int  # the first row of data


def find_layout(rows: Sequence[_Row]) -> Layout:
    """Return where the names and the data are, given the first non-empty rows.

    A survey's export has a row of names and a row or two of labels. Only the names that are asked
    for can tell which is which, so any row that has words over most columns of numbers may be it.
    """
    if not rows:
        raise DataError("there is nothing in it. Save or export the data again.")
    lower = zip_longest(*rows[len(rows) // 2 :], fillvalue="")
    numeric = {i for i, cells in enumerate(lower) if mostly_numbers(cells)}
    likeliest = _likeliest_header(rows, numeric)
    start = likeliest + 1
    while start < len(rows) and _holds_labels(rows[start], rows[start + 1 :], numeric):
        start += 1
    others = [
        position
        for position, row in enumerate(rows[:start])
        if position != likeliest and 2 * len(_words_over(row, numeric)) > len(numeric)
    ]
    return Layout([likeliest, *others], start)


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
    """Tell whether any of the trimmed cells is a number."""
    return any(map(_NUMBER.fullmatch, row))


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not _NUMBER.fullmatch(cell)


def mostly_numbers(cells: _Row) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > sum(map(_is_word, cells))
