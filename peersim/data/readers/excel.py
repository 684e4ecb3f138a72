"""Find the table in an Excel workbook."""

import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import pandas as pd

from peersim.data.readers.cells import PADDING, label_text
from peersim.data.readers.layout import HEAD, find_layout, has_number
from peersim.data.readers.raw import Header, RawData, refusing
from peersim.data.readers.totals import TAIL, count_totals, totals_note
from peersim.data.readers.workbooks import Row, Sheet, sheets_of
from peersim.errors import DataError, suggest
from peersim.wording import option

_Rows = dict[int, list[Any]]  # the cells of the non-empty rows, by their position from 0


def read_excel(raw: bytes, sheet: str | int | None) -> RawData:
    """Return the table on the sheet asked for, or else on the only sheet that holds data."""
    damaged = "this is not an Excel workbook, or it has a password, is damaged or cut short"
    with refusing(damaged), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
        sheets = sheets_of(raw)
        title = _only_data(sheets) if sheet is None else _title(str(sheet), list(sheets))
        rows = _unmerged(sheets[title]())
    by_position = sheet is not None and str(sheet).casefold() != title.casefold()
    return _table(rows, notes=(f"Read the sheet '{title}'.",) if by_position else ())


def _unmerged(sheet: Sheet) -> _Rows:
    """Return the rows, with a cell that is merged over several of them in each."""
    rows = dict(_non_empty(sheet))
    for top, bottom, column in sheet.merged:
        if column >= len(rows.get(top, ())):
            continue
        for position in range(top + 1, bottom + 1):
            if position in rows:
                row = rows[position]
                row += [""] * (column + 1 - len(row))
                row[column] = rows[top][column]
    return rows


def _non_empty(sheet: Sheet) -> Iterator[Row]:
    return ((position, row) for position, row in sheet.rows if _has_content(row))


def _has_content(cells: list[Any]) -> bool:
    return any(str(cell).strip(PADDING) for cell in cells)


def _title(wanted: str, titles: list[str]) -> str:
    """Return the title of the sheet called `wanted`, or else of the one at that position."""
    for title in titles:
        if title.casefold() == wanted.casefold():
            return title
    if not wanted.isdecimal():
        raise DataError(f"there is no sheet '{wanted}'. {suggest(wanted, titles)}")
    if not 1 <= int(wanted) <= len(titles):
        raise DataError(
            f"there is no sheet {wanted}. Give {option('sheet')} a number from 1 to "
            f"{len(titles)}, or a name: {', '.join(titles)}."
        )
    return titles[int(wanted) - 1]


def _only_data(sheets: dict[str, Callable[[], Sheet]]) -> str:
    """Return the title of the one sheet that holds data; notes and empty sheets do not count."""
    titles = list(sheets)
    if len(titles) > 1:
        heads = {
            title: [_text(row) for _, row in islice(_non_empty(open_sheet()), HEAD)]
            for title, open_sheet in sheets.items()
        }
        titles = (
            [title for title, head in heads.items() if _holds_data(head)]
            or [title for title, head in heads.items() if head]
            or titles[:1]
        )
    if len(titles) > 1:
        raise DataError(
            f"several sheets hold data ({', '.join(titles)}). Choose one with {option('sheet')}."
        )
    return titles[0]


def _holds_data(head: list[list[str]]) -> bool:
    return sum(sum(map(bool, row)) > 1 and has_number(row) for row in head) > 1


def _text(row: list[Any]) -> list[str]:
    return [label_text(cell).strip(PADDING) for cell in row]


def _table(rows: _Rows, notes: tuple[str, ...]) -> RawData:
    positions = list(rows)
    head = [_text(rows[row]) for row in positions[:HEAD]]
    layout = find_layout(head)
    places = [f"row {row + 1}" for row in positions[: layout.start]]
    headers = [Header.at(i, head[i], places) for i in layout.headers]
    # A stray cell beside the table is no member.
    width = max(len(header.names) for header in headers)
    body = [row for row in positions[layout.start :] if _has_content(rows[row][:width])]

    def column(position: int) -> pd.Series:
        cells = (rows[row] for row in body)
        return pd.Series(
            [row[position] if position < len(row) else "" for row in cells], dtype=object
        )

    totals = count_totals([_text(rows[row]) for row in body[-TAIL:]], column, len(body))
    if totals:
        notes += (totals_note([f"row {row + 1}" for row in body[-totals:]]),)
        del body[-totals:]
    return RawData(
        headers=headers[0].names,
        length=len(body),
        column=column,
        where=lambda row: f"row {body[row] + 1}",
        notes=notes,
        header_rows=headers,
    )
