"""Read the formats that store each column with its type: Stata, SPSS and Parquet."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from peersim.data.readers.decoding import encoding_remedy
from peersim.data.readers.frames import arrow_column
from peersim.data.readers.raw import RawData, refusing

_TIME_FORMAT = re.compile(r"%-?[td]|.*(DATE|TIME|YMDHMS)")
_STATA_RELEASE = re.compile(rb"<stata_dta><header><release>(\d+)</release>")
_LAST_STATA_FORMAT = 119


def read_labelled(path: Path, program: str, encoding: str | None) -> RawData:
    """Return the codes in a Stata or SPSS file, and their labels. Missing codes are missing.

    Dates and text are converted only in the columns that are asked for. With an `encoding`, or if
    the file breaks its own, text is read as Latin-1, which keeps every byte for Python to decode.
    """
    import pyreadstat

    read = partial(pyreadstat.read_dta if program == "Stata" else pyreadstat.read_sav, str(path))
    as_bytes = partial(read, encoding="ISO-8859-1")
    read = as_bytes if encoding else read
    with refusing(_newer_format(path) or f"this {program} file is damaged or cut short"):
        try:
            frame, about = read(disable_datetime_conversion=True)
        except (UnicodeError, pyreadstat.ReadstatError):
            read = as_bytes
            frame, about = read(disable_datetime_conversion=True)

    def text(cell: Any) -> Any:
        return _decode(cell, encoding) if read is as_bytes and isinstance(cell, str) else cell

    def column(position: int) -> pd.Series:
        name, cells = frame.columns[position], frame.iloc[:, position]
        if _TIME_FORMAT.match(about.original_variable_types.get(name) or ""):
            return read(usecols=[name])[0][name]
        if about.readstat_variable_types[name] == "float":
            return cells.astype("float32")  # as stored, which shows how many digits an id has kept
        return cells.map(text) if about.readstat_variable_types[name] == "string" else cells

    return RawData(
        headers=[text(name) for name in frame.columns],
        length=len(frame),
        column=column,
        where=_row_number,
        value_labels={
            text(name): {text(code): text(label) for code, label in labels.items()}
            for name, labels in about.variable_value_labels.items()
        },
        undecoded=encoding_remedy(encoding) if encoding else None,
    )


def _newer_format(path: Path) -> str:
    """Why a Stata file cannot be read, if its format is newer than the reader."""
    with path.open("rb") as file:
        header = _STATA_RELEASE.match(file.read(64))
    if header is None or int(header[1]) <= _LAST_STATA_FORMAT:
        return ""
    return (
        f"this Stata file has format {int(header[1])}, and only those up to {_LAST_STATA_FORMAT}"
        " can be read. Stata 18 and later use it for data with alias variables: drop those there,"
        " or copy them in with frunalias, and save the data again"
    )


def _decode(latin: str, encoding: str | None) -> str:
    stored = latin.encode("latin-1")
    if encoding:
        return stored.decode(encoding, errors="replace")
    try:
        return stored.decode("utf-8")
    except UnicodeDecodeError:
        return stored.decode("cp1252", errors="backslashreplace")


def read_parquet(raw: bytes) -> RawData:
    """Return the columns of a Parquet file."""
    from pyarrow import BufferReader
    from pyarrow.parquet import ParquetFile

    with refusing("this Parquet file is damaged or cut short"):
        table = ParquetFile(BufferReader(raw)).read()
    return RawData(
        headers=table.column_names,
        length=table.num_rows,
        column=lambda position: arrow_column(table.column(position)),
        where=_row_number,
    )


def _row_number(position: int) -> str:
    return f"row {position + 1}"
