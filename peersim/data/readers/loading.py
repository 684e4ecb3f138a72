"""Choose the reader for a source."""

import os
from pathlib import Path

from peersim.data.readers.dataset import Dataset
from peersim.data.readers.decoding import require_known
from peersim.data.readers.delimited import read_delimited
from peersim.data.readers.excel import read_excel
from peersim.data.readers.frames import from_memory
from peersim.data.readers.raw import RawData, naming, refusing
from peersim.data.readers.totals import without_subtotals
from peersim.data.readers.typed import read_labelled, read_parquet
from peersim.errors import DataError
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
            raise DataError(f"{option('decimal')} must be '.' or ',', not {as_typed(decimal)}.")
        if encoding is not None:
            require_known(encoding)
        raw = from_memory(source) if path is None else _read_file(path, sep, encoding, sheet)
        if not raw.length:
            raise DataError("there are no rows of data.")
    return Dataset(name, raw, decimal)


def _read_file(
    path: Path, sep: str | None, encoding: str | None, sheet: str | int | None
) -> RawData:
    path = path.expanduser()
    raw = _contents(path)
    kind = _kind(raw, path.suffix)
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
