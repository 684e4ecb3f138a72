"""Read the sources that store types: frames, mappings, and Stata, SPSS and Parquet files."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from peersim.errors import DataError
from peersim.readers.raw import Header, RawData, encoding_remedy, refuse_on_failure
from peersim.settings import as_typed

_NOT_IN_ARROW = {"Object", "Int128", "UInt128"}  # polars types; objects would arrive as addresses

_TIME_FORMAT = re.compile(r"%-?[td]|.*(DATE|TIME|YMDHMS)")
_STATA_RELEASE = re.compile(rb"<stata_dta><header><release>(\d+)</release>")
_LAST_STATA_FORMAT = 119


def from_memory(source: Any) -> RawData:
    """Return the table in a frame or a mapping, sharing its memory where possible."""
    if isinstance(source, pd.DataFrame):
        return _from_pandas(source)
    if isinstance(source, Mapping):
        with refuse_on_failure("the mapping must hold columns of one length"):
            exact = {name: _keep_digits(cells) for name, cells in source.items()}
            return _from_pandas(pd.DataFrame(exact, copy=False))
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("polars", "DataFrame") in kinds:
        return _from_polars(source)
    if ("polars", "LazyFrame") in kinds:
        with refuse_on_failure("the lazy frame cannot be collected"):
            return _from_polars(source.collect())
    raise DataError(
        "give a path, a pandas or polars frame, or a mapping of columns, "
        f"not an object of type {type(source).__name__}."
    )


def _from_pandas(frame: pd.DataFrame) -> RawData:
    """Return a frame's columns, followed by the named levels of its index."""
    headers = [_header(label) for label in frame.columns]
    levels = {
        _header(name): level
        for level, name in enumerate(frame.index.names)
        if name is not None and _header(name) not in headers
    }

    def column(position: int) -> pd.Series:
        if position < len(headers):
            return frame.iloc[:, position]
        level = list(levels.values())[position - len(headers)]
        index = frame.index.set_names([None] * frame.index.nlevels)  # a name may be a number too
        return pd.Series(index.get_level_values(level), copy=False)

    def where(position: int) -> str:
        return f"index {as_typed(frame.index[position])}"

    return RawData([Header([*headers, *levels])], len(frame), column, where)


def _arrow_column(array: Any) -> pd.Series:
    """Return an Arrow array as a series in which integers keep every digit beside missing ones."""
    import pyarrow as pa

    if pa.types.is_integer(array.type) and array.null_count:
        nullable = pd.Int64Dtype() if pa.types.is_signed_integer(array.type) else pd.UInt64Dtype()
        return array.to_pandas(types_mapper=lambda _: nullable)
    return array.to_pandas()


def _header(label: object) -> str:
    """Return a column's name; the levels of a hierarchical one are joined by underscores."""
    parts = label if isinstance(label, tuple) else (label,)
    return "_".join(filter(None, map(str, parts)))


def _from_polars(frame: Any) -> RawData:
    def column(position: int) -> pd.Series:
        series = frame.to_series(position)
        if str(series.dtype) in _NOT_IN_ARROW:
            return pd.Series(series.to_list(), dtype=object)
        return _arrow_column(series.to_arrow())

    return RawData([Header(frame.columns)], frame.height, column, lambda row: f"index {row}")


def _keep_digits(cells: Any) -> Any:
    """Stop pandas from turning a list of integers with gaps into floats, which rounds long ids."""
    if isinstance(cells, list | tuple) and pd.api.types.infer_dtype(cells) == "integer":
        return pd.array(cells)
    return cells


def read_labelled(path: Path, program: str, encoding: str | None) -> RawData:
    """Return the codes in a Stata or SPSS file, and their labels. Missing codes are missing.

    Dates and text are converted only in the columns that are asked for. With an `encoding`, or if
    the file breaks its own, text is read as Latin-1, which keeps every byte for Python to decode.
    """
    import pyreadstat

    read = partial(pyreadstat.read_dta if program == "Stata" else pyreadstat.read_sav, str(path))
    as_bytes = partial(read, encoding="ISO-8859-1")
    read = as_bytes if encoding else read
    with refuse_on_failure(_newer_format(path) or f"this {program} file is damaged or cut short"):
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
        headers=[Header([text(name) for name in frame.columns])],
        length=len(frame),
        column=column,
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
    from pyarrow import BufferReader
    from pyarrow.parquet import ParquetFile

    with refuse_on_failure("this Parquet file is damaged or cut short"):
        table = ParquetFile(BufferReader(raw)).read()
    return RawData(
        headers=[Header(table.column_names)],
        length=table.num_rows,
        column=lambda position: _arrow_column(table.column(position)),
    )
