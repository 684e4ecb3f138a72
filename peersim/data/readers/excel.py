"""Read one sheet of an Excel workbook."""

import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import pandas as pd

from peersim.data.readers.cells import PADDING, label_text
from peersim.data.readers.header import HEAD, find_header, has_number
from peersim.data.readers.table import Table, refusing
from peersim.errors import DataError, suggest

_Row = tuple[object, ...]


def read_excel(raw: bytes, sheet: str | int | None) -> Table:
    """Return the table on the sheet asked for, or else on the only sheet that holds data."""
    from openpyxl import load_workbook

    problem = "this is not an Excel workbook (.xlsx), or it is damaged or cut short"
    with refusing(problem), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
        with closing(load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
            sheets = {page.title: page for page in book.worksheets}
            title = _only_data(sheets) if sheet is None else _title(str(sheet), list(sheets))
            rows = dict(_rows(sheets[title]))
    by_position = sheet is not None and str(sheet).casefold() != title.casefold()
    return _table(rows, notes=(f"Read the sheet '{title}'.",) if by_position else ())


def _title(wanted: str, titles: list[str]) -> str:
    """Return the title of the sheet called `wanted`, or else of the one at that position."""
    for title in titles:
        if title.casefold() == wanted.casefold():
            return title
    if not wanted.isdecimal():
        raise DataError(f"there is no sheet '{wanted}' (--sheet). {suggest(wanted, titles)}")
    if not 1 <= int(wanted) <= len(titles):
        raise DataError(
            f"there is no sheet {wanted}. Give --sheet a number from 1 to {len(titles)}, "
            f"or a name: {', '.join(titles)}."
        )
    return titles[int(wanted) - 1]


def _only_data(sheets: dict[str, Any]) -> str:
    """Return the title of the one sheet that holds data; notes and empty sheets do not count."""
    heads = {
        title: [_text(row) for _, row in islice(_rows(sheet), HEAD)]
        for title, sheet in sheets.items()
    }
    titles = (
        [title for title, head in heads.items() if _holds_data(head)]
        or [title for title, head in heads.items() if head]
        or list(sheets)[:1]
    )
    if len(titles) > 1:
        raise DataError(f"several sheets hold data ({', '.join(titles)}). Choose one with --sheet.")
    return titles[0]


def _holds_data(head: list[list[str]]) -> bool:
    return sum(sum(map(bool, row)) > 1 and has_number(row) for row in head) > 1


def _rows(sheet: Any) -> Iterator[tuple[int, _Row]]:
    """Yield the number and the cells of each non-empty row."""
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the data short
    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        if any(cell is not None and str(cell).strip(PADDING) for cell in row):
            yield number, row


def _text(row: _Row) -> list[str]:
    return ["" if cell is None else label_text(cell).strip(PADDING) for cell in row]


def _table(rows: dict[int, _Row], notes: tuple[str, ...]) -> Table:
    head = [_text(row) for row in islice(rows.values(), HEAD)]
    header = find_header(head)
    numbers = list(rows)[header + 1 :]

    def column(position: int) -> pd.Series:
        body = (rows[number] for number in numbers)
        cells = [row[position] if position < len(row) else None for row in body]
        return pd.Series(cells, dtype=object)

    return Table(head[header], len(numbers), column, lambda row: f"row {numbers[row]}", notes=notes)
