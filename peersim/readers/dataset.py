"""Open a file or a frame as a `Dataset`, whose columns are interpreted only when asked for."""

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from peersim.errors import DataError, IdentificationError, stored_as, suggest
from peersim.notes import Note
from peersim.readers.cells import DecimalMark, refuse_broken_cells, to_labels, to_values
from peersim.readers.delimited import read_delimited
from peersim.readers.excel import read_excel
from peersim.readers.layout import without_subtotals
from peersim.readers.raw import RawData, refuse_on_failure
from peersim.readers.suspect_values import near_twins, non_answers, rounding_evidence
from peersim.readers.typed import from_memory, read_labelled, read_parquet
from peersim.settings import as_typed
from peersim.wording import option

_SIGNATURES = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"PAR1\x15": "parquet",
}
_SUFFIXES = {".xlsx": "excel", ".dta": "Stata", ".sav": "SPSS", ".parquet": "parquet"}


class Dataset:
    """Named columns from a file or a frame."""

    def __init__(self, name: str, raw: RawData, decimal: str | None = None) -> None:
        self.name = name
        self._raw = raw
        self._notes = dict.fromkeys(raw.notes)  # each once, in order
        self._headers = raw.headers  # The first one is in use.
        self._note = self._notes.setdefault  # A method of `self` would keep the data alive.
        self._decimal = DecimalMark(raw, decimal, self._note)

    def __len__(self) -> int:
        return self._raw.length

    @property
    def columns(self) -> list[str]:
        return [name for name in self._headers[0].names if name]

    @property
    def notes(self) -> list[Note]:
        """The guesses that a user should know of. Asking for a column can add to them."""
        labels = self._headers[0].labels
        on_labels = [Note.of("label_rows", places=labels)] if labels else []
        return on_labels + list(self._notes)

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

    def unused_name(self, name: str) -> str:
        """This name for a new column, or one like it that cannot be taken for another's."""
        return self.unused_name(f"{name}_") if self.find(name) else name

    def split(self, names: Sequence[str]) -> tuple[str, ...]:
        """Take 'school,class' for two columns, unless one column has that name."""
        self.expect(part for name in names for part in (name, *name.split(",")))
        lists = ([name] if self.find(name) else name.split(",") for name in names)
        return tuple(dict.fromkeys(name.strip() for parts in lists for name in parts))

    def values(self, name: str) -> pd.Series:
        """Return a column for a formula: int64 or float64 numbers, words, or a categorical."""
        return self._read(name, as_labels=False)

    def labels(self, name: str) -> pd.Series:
        """Return a column as ids or categories, in which "01" and "1" are different."""
        return self._read(name, as_labels=True)

    def with_columns(self, columns: Mapping[str, np.ndarray]) -> "Dataset":
        """The same data with more columns, which replace any of the same names."""
        raw = self._raw
        added = list(columns.values())
        header = self._headers[0]
        own = ["" if name in columns else name for name in header.names]

        def column(position: int) -> pd.Series:
            is_own = position < len(own)
            return raw.column(position) if is_own else pd.Series(added[position - len(own)])

        wider = copy(self)
        wider._headers = [header._replace(names=[*own, *columns])]
        labels = {name: kept for name, kept in raw.value_labels.items() if name not in columns}
        wider._raw = replace(raw, column=column, value_labels=labels)
        return wider

    def has_value_labels(self, name: str, values: pd.Series) -> bool:
        """Whether a Stata or SPSS file labels any of these values of a column as a real answer."""
        labels = self._raw.value_labels.get(self.header(name), {})
        answers = labels.keys() - non_answers(values, labels).keys()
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
            with stored_as(str(error)):
                error.args = (" Note: ".join(map(str, [error, *self.notes])),)
                raise

    def _read(self, name: str, *, as_labels: bool) -> pd.Series:
        header = self.header(name)
        position = self._headers[0].names.index(header)
        with (
            stored_as(f"column '{header}' has a cell that cannot be used."),
            _errors_from(self.name, f"column '{header}' cannot be read"),
        ):
            cells = self._raw.column(position).copy(deep=False)
            cells.index = pd.RangeIndex(len(cells))
            cells.name = header
            refuse_broken_cells(cells, self._raw)
            if as_labels:
                column = to_labels(cells)
                if cause := rounding_evidence(column, cells):
                    self._note(Note.of("rounded_ids", column=header, cause=cause))
            else:
                column = to_values(cells, self._raw, partial(self._decimal.of, position, header))
        column.name = header
        if twins := near_twins(column):
            self._note(Note.of("near_twins", column=header, first=twins[0], second=twins[1]))
        if found := non_answers(column, self._raw.value_labels.get(header, {})):
            self._note(Note.of("non_answers", column=header, values=list(found.values())))
        return column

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


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", name).strip().casefold())


def load(
    source: object,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Dataset:
    """Open a path, a pandas or polars frame, or a mapping of columns, and leave it unchanged.

    The options settle what a file leaves open: the separator, the decimal mark, the text encoding
    and the sheet (a name, or a number counted from 1). Every failure is a DataError.
    """
    path = Path(os.fsdecode(source)) if isinstance(source, str | os.PathLike) else None
    name = "the data" if path is None else path.name or str(path)
    with _errors_from(name, "it cannot be read"):
        if decimal not in (None, ".", ","):
            raise DataError(f"{option('decimal')} must be '.' or ',', not {as_typed(decimal)}.")
        if encoding is not None:
            _require_known(encoding)
        raw = from_memory(source) if path is None else _read_file(path, sep, encoding, sheet)
        if not raw.length:
            raise DataError("there are no rows of data.")
    return Dataset(name, raw, decimal)


@contextmanager
def _errors_from(source: str, problem: str) -> Iterator[None]:
    """Put the source's name before any refusal, and state `problem` for any other failure."""
    try:
        with refuse_on_failure(problem):
            yield
    except DataError as error:
        raise DataError(f"{source}: {error}") from error.__cause__


def _require_known(encoding: str) -> None:
    try:
        b"text".decode(encoding, errors="replace")
    except (LookupError, ValueError):
        raise DataError(
            f"{option('encoding', encoding)} is not a known text encoding. "
            "Common ones are utf-8, utf-16, cp1252 and latin-1."
        ) from None


def _read_file(
    path: Path, sep: str | None, encoding: str | None, sheet: str | int | None
) -> RawData:
    path = path.expanduser()
    if path.is_dir():
        raise DataError("this is a folder. Give the path of a data file.")
    if not path.exists():
        raise DataError(f"there is no such file in {path.absolute().parent}. Check the path.")
    if not (raw := path.read_bytes()):
        raise DataError("the file is empty. Save or export the data again.")

    # The first bytes are trusted before the suffix.
    signed = (kind for signature, kind in _SIGNATURES.items() if raw.startswith(signature))
    kind = next(signed, _SUFFIXES.get(path.suffix.lower()))
    if kind == "excel":
        return without_subtotals(read_excel(raw, sheet))
    if sheet is not None:
        raise DataError(
            f"this is not a workbook, so it has no sheets. Leave out {option('sheet')}."
        )
    if kind in ("Stata", "SPSS"):
        return read_labelled(path, kind, encoding)
    if kind == "parquet":
        return read_parquet(raw)
    return without_subtotals(read_delimited(raw, sep, encoding))
