"""A loaded data set, whose columns are interpreted only when they are asked for."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pandas as pd

from peersim.data.readers import doubts
from peersim.data.readers.cells import TEXT, factorize, matches
from peersim.data.readers.convert import to_labels, to_values
from peersim.data.readers.numerals import DecimalMark
from peersim.data.readers.raw import Header, RawData, naming, refusing
from peersim.errors import DataError, IdentificationError, suggest
from peersim.output.numbers import some_of
from peersim.wording import option


class Dataset:
    """Named columns from a file or a frame."""

    def __init__(self, name: str, raw: RawData, decimal: str | None = None) -> None:
        self.name = name
        self._raw = raw
        self._notes = list(raw.notes)
        self._headers = list(raw.header_rows) or [Header(raw.headers)]  # The first one is in use.
        self._decimal = DecimalMark(raw, decimal, self._note)

    def __len__(self) -> int:
        return self._raw.length

    @property
    def columns(self) -> list[str]:
        return [name for name in self._headers[0].names if name]

    @property
    def notes(self) -> list[str]:
        """The guesses that a user should know of. Asking for a column can add to them."""
        labels = self._headers[0].labels
        if not labels:
            return list(self._notes)
        return [f"Passed over {some_of(labels)}, taken for the columns' labels.", *self._notes]

    def expect(self, names: Iterable[str]) -> None:
        """Of the rows that may be the header, keep those that hold the most of these names."""
        if len(self._headers) == 1:
            return
        exact = set(names)
        folded = set(map(_fold, exact))
        counts = [len(folded.intersection(map(_fold, row.names))) for row in self._headers]
        best = [row for row, n in zip(self._headers, counts, strict=True) if n == max(counts)]
        self._headers = sorted(best, key=lambda row: -len(exact.intersection(row.names)))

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
        if self.find(name) is None:
            self.expect([name])
        header = self.find(name)
        if header is None:
            raise DataError(f"{self.name}: there is no column '{name}'. {self._advice(name)}")
        return header

    def split(self, names: Sequence[str]) -> tuple[str, ...]:
        """Take 'school,class' for two columns, unless one column has that name."""
        self.expect(part for name in names for part in (name, *name.split(",")))
        lists = ([name] if self.find(name) else name.split(",") for name in names)
        return tuple(dict.fromkeys(name.strip() for parts in lists for name in parts))

    def values(self, name: str) -> pd.Series:
        """Return a column for a formula: int64 or float64 numbers, words, or a categorical."""
        return self._read(name, self._to_values)

    def labels(self, name: str) -> pd.Series:
        """Return a column as ids or categories, in which "01" and "1" are different."""
        return self._read(name, self._to_labels)

    def has_value_labels(self, name: str, values: pd.Series) -> bool:
        """Whether a Stata or SPSS file labels any of these values of a column as a real answer."""
        labels = self._raw.value_labels.get(self.header(name), {})
        answers = labels.keys() - doubts.non_answers(values, labels).keys()
        return bool(answers and values.isin(answers).any())

    def where(self, position: int) -> str:
        """Say how a user finds the row at a 0-based position, such as "line 14"."""
        return self._raw.where(position)

    @contextmanager
    def recalling_notes(self) -> Iterator[None]:
        """Add the notes to a refusal, since a wrong guess or a rounded id may be its cause."""
        try:
            yield
        except (DataError, IdentificationError) as error:
            error.args = (" Note: ".join([str(error), *self.notes]),)
            raise

    def _read(self, name: str, convert: Callable[[pd.Series, str], pd.Series]) -> pd.Series:
        header = self.header(name)
        with naming(self.name), refusing(f"column '{header}' cannot be read"):
            column = self._raw.column(self._headers[0].names.index(header)).copy(deep=False)
            column.index = pd.RangeIndex(len(column))
            self._refuse_broken_cells(column, header)
            column = convert(column, header)
        column.name = header
        if twins := doubts.near_twins(column):
            self._note(
                f"Column '{header}' has both '{twins[0]}' and '{twins[1]}', "
                "which count as different."
            )
        if found := doubts.non_answers(column, self._raw.value_labels.get(header, {})):
            self._note(
                f"Column '{header}' has {', '.join(found.values())}, which counts as data."
                " If that stands for no answer, make it missing."
            )
        return column

    def _to_values(self, column: pd.Series, header: str) -> pd.Series:
        position = self._headers[0].names.index(header)
        return to_values(column, header, self.where, partial(self._decimal.of, position, header))

    def _to_labels(self, column: pd.Series, header: str) -> pd.Series:
        labels = to_labels(column)
        if cause := doubts.rounding(labels, column):
            self._note(
                f"The ids in column '{header}' may have been rounded, which would merge"
                f" different ones: {cause}. Export them from their source again, as text."
            )
        return labels

    def _refuse_broken_cells(self, column: pd.Series, header: str) -> None:
        """Refuse a spreadsheet's errors and undecoded text, which would pass for labels."""
        if pd.api.types.is_numeric_dtype(column):
            return
        codes, cells = factorize(column)
        text = cells.astype(str)
        broken = {doubts.SPREADSHEET_ERROR: "It is a spreadsheet's error. Correct it or delete it."}
        if self._raw.undecoded:
            broken["(?s:.*)\ufffd(?s:.*)"] = self._raw.undecoded
        for pattern, remedy in broken.items():
            if (found := matches(text.astype(TEXT), pattern)).any():
                first = int(found.argmax())
                where = self.where(int((codes == first).argmax()))
                raise DataError(f"column '{header}' has '{text[first][:40]}' at {where}. {remedy}")

    def _advice(self, name: str) -> str:
        """Say what to try when no column is called `name`."""
        unsplit = len(self.columns) == 1 or any(re.search("[;\t|]", h) for h in self.columns)
        if self._raw.separator and unsplit:
            return (
                f"The header was read as {self.columns[:3]}; "
                f"if that is several names in one, give their separator with {option('sep')}."
            )
        if self._raw.undecoded and "\ufffd" in "".join(self.columns):
            return self._raw.undecoded
        place = self._headers[0].place
        source = f" The names were taken from {place}." if place else ""
        return suggest(name, self.columns) + source

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", name).strip().casefold())
