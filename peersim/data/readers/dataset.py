"""A loaded data set, whose columns are interpreted only when they are asked for."""

import re
import unicodedata
from collections.abc import Callable

import pandas as pd

from peersim.data.readers.decimal_mark import DecimalMark
from peersim.data.readers.labels import near_twins, to_labels
from peersim.data.readers.table import Table, naming, refusing
from peersim.data.readers.values import to_values
from peersim.errors import DataError, suggest


class Dataset:
    """Named columns from a file or a frame.

    `notes` lists the guesses that a user should know of. Asking for a column can add to it.
    """

    def __init__(self, name: str, table: Table, decimal: str | None = None) -> None:
        self.name = name
        self.columns = [header for header in table.headers if header]
        self.notes = list(table.notes)
        self._table = table
        self._decimal = DecimalMark(table, decimal, self._note)

    def __len__(self) -> int:
        return self._table.length

    def find(self, name: str) -> str | None:
        """Return the header meant by `name`, if need be ignoring letter case and spacing."""
        found = [header for header in self.columns if header == name] or [
            header for header in self.columns if _fold(header) == _fold(name)
        ]
        if len(found) > 1:
            listed = ", ".join(f"'{header}'" for header in found[:5])
            raise DataError(
                f"{self.name}: '{name}' could be any of {len(found)} columns ({listed}). "
                "Give each a name of its own."
            )
        return found[0] if found else None

    def header(self, name: str) -> str:
        """Like `find`, but refuse a name that no column has."""
        if (header := self.find(name)) is None:
            raise DataError(f"{self.name}: there is no column '{name}'. {self._advice(name)}")
        return header

    def values(self, name: str) -> pd.Series:
        """Return a column for a formula: int64 or float64 numbers, words, or a categorical."""
        return self._read(
            name, lambda column, header: to_values(column, header, self.where, self._decimal)
        )

    def labels(self, name: str) -> pd.Series:
        """Return a column as ids or categories, in which "01" and "1" are different."""
        return self._read(name, lambda column, _: to_labels(column))

    def has_value_labels(self, name: str, values: pd.Series) -> bool:
        """Whether a Stata or SPSS file gives a label to any of these values of a column."""
        codes = self._table.labelled_codes.get(self.header(name))
        return bool(codes and values.isin(codes).any())

    def where(self, position: int) -> str:
        """Say how a user finds the row at a 0-based position, such as "line 14"."""
        return self._table.where(position)

    def _read(self, name: str, convert: Callable[[pd.Series, str], pd.Series]) -> pd.Series:
        header = self.header(name)
        with naming(self.name), refusing(f"column '{header}' cannot be read"):
            column = self._table.column(self._table.headers.index(header)).copy(deep=False)
            column.index = pd.RangeIndex(len(column))
            column = convert(column, header)
        column.name = header
        if twins := near_twins(column):
            self._note(
                f"Column '{header}' has both '{twins[0]}' and '{twins[1]}', "
                "which count as different."
            )
        return column

    def _advice(self, name: str) -> str:
        """Say what to try when no column is called `name`."""
        unsplit = len(self.columns) == 1 or any(re.search("[;\t|]", h) for h in self.columns)
        if self._table.separator and unsplit:
            return (
                f"The header was read as {self.columns[:3]}; "
                "if that is several names in one, give their separator with --sep."
            )
        return suggest(name, self.columns)

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", name).strip().casefold())
