"""Decide whether a column has decimal points or decimal commas."""

from collections.abc import Callable
from functools import cached_property

import pandas as pd

from peersim.data.readers.cells import clean_text, matches
from peersim.data.readers.numerals import ANY_NUMBER, THOUSANDS, TWO_READINGS, evident_mark
from peersim.data.readers.table import Table
from peersim.errors import DataError


class DecimalMark:
    """Asks, in turn, the user's option, the column itself, the other columns and the separator."""

    def __init__(self, table: Table, given: str | None, note: Callable[[str], None]) -> None:
        self._table = table
        self._given = given
        self._note = note

    def of(self, header: str, text: pd.Series) -> str:
        """Return the mark of the column whose distinct cells are `text`, or refuse to guess."""
        if self._given:
            return self._given
        own, lead = evident_mark(text)
        doubtful = text[matches(text, TWO_READINGS)]
        if own:
            doubtful = doubtful[doubtful.str.contains(THOUSANDS[own], regex=False)]
            if lead >= len(doubtful):
                return own
        elif doubtful.empty or 2 * matches(text, ANY_NUMBER).sum() < text.count():
            return "."  # the mark makes no difference, or these are words

        # One mistyped 2,5 must not turn a column of numbers like 1.234 into thousands, so a
        # column's slight evidence stands only if the rest of the file does not contradict it.
        example = max(doubtful, key=lambda cell: "," in cell)
        others = {mark for name, mark in self._evident if name != header}
        implied = self._implied(example, others)
        mark = implied if others else implied or own
        if mark is None or own not in (None, mark):
            raise DataError(
                f"column '{header}' is ambiguous: the mark in '{example}' may set off decimals or "
                "thousands, and the rest of the data does not settle it. "
                "Give --decimal '.' or --decimal ',' to say which is the decimal mark."
            )
        unusual = mark == "," and self._table.separator != ";"
        if not own and THOUSANDS[mark] in example and (unusual or not others):
            self._note(
                f"Took the mark in '{example}' (column '{header}') to set off thousands; "
                f"give --decimal '{THOUSANDS[mark]}' if it is the decimal mark."
            )
        return mark

    def _implied(self, example: str, others: set[str]) -> str | None:
        """Return the mark that the separator and the other columns' marks imply for `example`."""
        separator = self._table.separator
        if separator == ",":
            # Decimal commas are too rare in such a file to be inferred from another column.
            return "." if "," not in others or ("." in others and "." in example) else None
        if others:
            return next(iter(others)) if len(others) == 1 else None
        return "." if separator != ";" and "." in example else None

    @cached_property
    def _evident(self) -> list[tuple[str, str]]:
        """The header and the mark of each column of text that shows its mark."""
        found = []
        for position, header in enumerate(self._table.headers):
            try:
                mark, _ = evident_mark(_text_cells(self._table.column(position)))
            except (TypeError, ValueError):
                continue  # an unreadable column is refused only when it is asked for
            if mark:
                found.append((header, mark))
        return found


def _text_cells(column: pd.Series) -> pd.Series:
    """Return the cells that are stored as text; stored numbers say nothing of the mark."""
    if pd.api.types.is_object_dtype(column):
        return clean_text(column[[isinstance(cell, str) for cell in column]])
    return clean_text(column if pd.api.types.is_string_dtype(column) else column.iloc[:0])
