"""Read CSV, TSV and other delimited text."""

import numpy as np

from peersim.data.readers.decoding import decode
from peersim.data.readers.header import HEAD, find_header
from peersim.data.readers.records import Records, detect_separator, split
from peersim.data.readers.table import Table
from peersim.errors import DataError
from peersim.settings import as_typed

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_delimited(raw: bytes, sep: str | None, encoding: str | None) -> Table:
    """Return the table in a text file, with every cell as text."""
    text, notes = decode(raw, encoding)
    separator = detect_separator(text) if sep is None else _separator(sep)
    records = split(text, separator)
    position = find_header([records.row(record) for record in range(min(HEAD, len(records)))])
    header, body = records.row(position), records.below(position)
    names = header[: max(np.flatnonzero([bool(name) for name in header])) + 1]
    if len(body):
        _refuse_ragged(body, len(names), len(header), separator)
    return Table(
        headers=names,
        length=len(body),
        column=body.column,
        where=lambda row: f"line {body.lines[row]}",
        separator=separator,
        notes=notes,
    )


def _separator(option: str) -> str:
    separator = _NAMED.get(option.lower(), option)
    if len(separator) != 1 or separator in '"\r\n':
        raise DataError(
            f"--sep must be one character, or 'tab' or 'space', not {as_typed(option)}."
        )
    return separator


def _refuse_ragged(body: Records, named: int, header_width: int, separator: str) -> None:
    """Refuse records whose fields may have slipped from under their names.

    The header and the body may differ by separators that end their lines, but the body's records
    must all be equally wide.
    """
    width = int(np.bincount(body.widths).argmax())
    surplus = (body.column(position).ne("").any() for position in range(header_width, width))
    if width < named or any(surplus):
        width = header_width
    if (ragged := body.widths != width).any():
        first = int(ragged.argmax())
        found = body.widths[first]
        remedy = (
            "Complete or remove the line, and check that the file was not cut short"
            if found < width
            else "Put quotation marks round any value that contains the separator"
        )
        raise DataError(
            f"line {body.lines[first]} has {found} field{'' if found == 1 else 's'} where {width} "
            f"are expected. {remedy}; if the separator is not {separator!r}, give --sep."
        )
