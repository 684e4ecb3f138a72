"""Find the row of column names, below any title."""

import re
from collections.abc import Sequence
from statistics import median_high

from peersim.data.readers.cells import MISSING
from peersim.data.readers.numerals import ANY_NUMBER
from peersim.errors import DataError

HEAD = 200  # the non-empty rows that are searched for the header

_NUMBER = re.compile(ANY_NUMBER)


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """Return the header's position among the first non-empty rows, given as trimmed text.

    It is the row with the most distinct words, down to the first full row that has a number.
    """
    if not rows:
        raise DataError("there is nothing in it. Save or export the data again.")
    filled = [sum(map(bool, row)) for row in rows]
    full = median_high(filled)
    scores = []
    for row, count in zip(rows, filled, strict=True):
        words = {cell for cell in row if cell not in MISSING and not _NUMBER.fullmatch(cell)}
        scores.append((len(words), count))
        if count >= full and has_number(row):
            break
    best = max(scores)
    if best[0] == 0:
        raise DataError("the first row holds numbers, not column names. Add a row of names.")
    return scores.index(best)


def has_number(row: Sequence[str]) -> bool:
    """Tell whether any of the trimmed cells is a number."""
    return any(map(_NUMBER.fullmatch, row))
