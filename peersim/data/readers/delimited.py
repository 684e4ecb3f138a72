"""Read CSV, TSV and other delimited text."""

import re

import numpy as np
import pandas as pd

from peersim.data.readers.cells import matches
from peersim.data.readers.decoding import decode
from peersim.data.readers.layout import HEAD, find_layout
from peersim.data.readers.raw import Header, RawData
from peersim.data.readers.records import Records, split
from peersim.data.readers.totals import TAIL, count_totals, totals_note
from peersim.errors import DataError
from peersim.settings import as_typed
from peersim.wording import option

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_NAMES_A_MEMBER = re.compile(
    r"(?!.*(school|class|group|room|team|pool))"
    r".*(id\b|\bid|\bn[or]?\b|num|code|key|name|obs|row|index|case|pupil|student|person|child)"
)


def read_delimited(raw: bytes, sep: str | None, encoding: str | None) -> RawData:
    """Return the table in a text file, with every cell as text."""
    text, notes, undecoded = decode(raw, encoding)
    records, separator = split(text, None if sep is None else _separator(sep))
    head = records[:HEAD].rows()
    layout = find_layout(head)
    header = head[layout.headers[0]]
    places = [f"line {line}" for line in records.lines[: layout.start]]
    # A row of another width would put its names over the wrong columns.
    headers = [Header.at(i, head[i], places) for i in layout.headers if len(head[i]) == len(header)]
    body = records[layout.start :]
    totals = count_totals(body[-TAIL:].rows(), body.column, len(body))
    if totals:
        notes += (totals_note([f"line {line}" for line in body.lines[-totals:]]),)
        body = body[:-totals]
    if len(body):
        width = int(np.bincount(body.widths).argmax())
        if width == len(header) + 1 and header[-1] and _is_key(body.column(0)):
            header, note = _one_name_short(header, body)
            headers = [Header.at(layout.headers[0], header, places)]
            notes += (note,)
        _refuse_ragged(body, header, width, separator)
    return RawData(
        headers=headers[0].names,
        length=len(body),
        column=body.column,
        where=lambda row: f"line {body.lines[row]}",
        separator=separator,
        notes=notes,
        header_rows=headers,
        undecoded=undecoded,
    )


def _is_key(cells: pd.Series) -> bool:
    """Whether the cells could name the rows: all different, and none empty or a measurement."""
    return len(cells) > 2 and cells.is_unique and not matches(cells, r"|-?[0-9]*[.,][0-9]+").any()


def _one_name_short(header: list[str], body: Records) -> tuple[list[str], str]:
    """Return the header of rows that begin with a key and have one field more, and a note.

    R writes row names so. But if every last field is empty, the rows may just end in a separator,
    and only the first name can tell: a column of members' ids is a key too.
    """
    second = body.column(1)
    if (
        body.column(len(header)).eq("").all()
        and _NAMES_A_MEMBER.match(header[0].lower().replace("_", " "))
        and not (_is_key(second) and matches(second, "[0-9]+").all())
    ):
        return header, (
            f"The rows have one field more than the header. Took the first as '{header[0]}' and the"
            " last as empty; if the first holds row names, add a name for it to the header."
        )
    return ["", *header], (
        "The rows have one field more than the header. Took the first as row names, as R writes"
        f" them, and the second as '{header[0]}'."
    )


def _separator(given: str) -> str:
    separator = _NAMED.get(given.lower(), given)
    if len(separator) != 1 or separator in '"\r\n':
        raise DataError(
            f"{option('sep')} must be one character, or 'tab' or 'space', not {as_typed(given)}."
        )
    return separator


def _refuse_ragged(body: Records, header: list[str], width: int, separator: str) -> None:
    """Refuse records whose fields may have slipped from under their names.

    The header and the body may differ by separators that end their lines, but the body's records
    must all have the usual `width`.
    """
    surplus = (body.column(position).ne("").any() for position in range(len(header), width))
    if any(header[width:]) or any(surplus):
        width = len(header)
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
            f"are expected. {remedy}; if the separator is not {separator!r}, give "
            f"{option('sep')}."
        )
