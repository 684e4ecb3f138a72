"""Choose the reader for a source."""

import os
from pathlib import Path

from peersim.data.readers.dataset import Dataset
from peersim.data.readers.delimited import read_delimited
from peersim.data.readers.excel import read_excel
from peersim.data.readers.frames import from_memory
from peersim.data.readers.table import Table, naming, refusing
from peersim.data.readers.typed import read_parquet, read_spss, read_stata
from peersim.errors import DataError
from peersim.settings import as_typed

_SIGNATURES = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "old excel",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"PAR1\x15": "parquet",
}
_SUFFIXES = {".xlsx": "excel", ".dta": "stata", ".sav": "spss", ".parquet": "parquet"}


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
    with naming(name), refusing("it cannot be read"):
        if decimal not in (None, ".", ","):
            raise DataError(f"--decimal must be '.' or ',', not {as_typed(decimal)}.")
        table = from_memory(source) if path is None else _read_file(path, sep, encoding, sheet)
        if not table.length:
            raise DataError("there are no rows of data.")
    return Dataset(name, table, decimal)


def _read_file(path: Path, sep: str | None, encoding: str | None, sheet: str | int | None) -> Table:
    path = path.expanduser()
    raw = _contents(path)
    kind = _kind(raw, path.suffix)
    if kind == "old excel":
        raise DataError(
            "this is an old (.xls) or password-protected Excel workbook. "
            "Save it as .xlsx without a password, or as CSV."
        )
    if kind == "excel":
        return read_excel(raw, sheet)
    if sheet is not None:
        raise DataError("this is not an Excel workbook, so it has no sheets. Leave out --sheet.")
    if kind == "stata":
        return read_stata(path, encoding)
    if kind == "spss":
        return read_spss(path, encoding)
    if kind == "parquet":
        return read_parquet(raw)
    return read_delimited(raw, sep, encoding)


def _contents(path: Path) -> bytes:
    if path.is_dir():
        raise DataError("this is a folder. Give the path of a data file.")
    if not path.exists():
        raise DataError(f"there is no such file in {path.absolute().parent}. Check the path.")
    if not (raw := path.read_bytes()):
        raise DataError("the file is empty. Save or export the data again.")
    return raw


def _kind(raw: bytes, suffix: str) -> str:
    """Name the file's format, trusting its first bytes before its suffix."""
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            return kind
    return _SUFFIXES.get(suffix.lower(), "text")
