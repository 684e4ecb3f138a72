"""Read the formats that store each column with its type: Stata, SPSS and Parquet."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from peersim.data.readers.frames import arrow_column, from_pandas
from peersim.data.readers.table import Table, refusing


def read_stata(path: Path, encoding: str | None) -> Table:
    """Return a Stata file's codes, not their value labels; `.` and `.a` to `.z` are missing."""
    from pyreadstat import read_dta

    with refusing("this Stata file is damaged, cut short or in need of another --encoding"):
        frame, about = read_dta(str(path), encoding=encoding)
    return _coded_table(frame, about)


def read_spss(path: Path, encoding: str | None) -> Table:
    """Return an SPSS file's codes, not their value labels; user-missing codes are missing."""
    from pyreadstat import read_sav

    with refusing("this SPSS file is damaged, cut short or in need of another --encoding"):
        frame, about = read_sav(str(path), encoding=encoding)
    return _coded_table(frame, about)


def read_parquet(raw: bytes) -> Table:
    """Return the columns of a Parquet file."""
    from pyarrow import BufferReader
    from pyarrow.parquet import ParquetFile

    with refusing("this Parquet file is damaged or cut short"):
        table = ParquetFile(BufferReader(raw)).read()
    return Table(
        headers=table.column_names,
        length=table.num_rows,
        column=lambda position: arrow_column(table.column(position)),
        where=_row_number,
    )


def _coded_table(frame: Any, about: Any) -> Table:
    labelled = {header: set(labels) for header, labels in about.variable_value_labels.items()}
    return replace(from_pandas(frame), where=_row_number, labelled_codes=labelled)


def _row_number(position: int) -> str:
    return f"row {position + 1}"
