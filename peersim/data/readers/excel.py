"""Read one sheet of an Excel workbook."""

import io
import warnings
from contextlib import closing
from itertools import islice
from typing import Any
from zipfile import ZipFile

import pandas as pd

from peersim.data.readers.cells import PADDING, label_text
from peersim.data.readers.layout import HEAD, find_header, has_number
from peersim.data.readers.raw import RawData, refusing
from peersim.data.readers.totals import TAIL, count_totals, totals_note
from peersim.errors import DataError, suggest
from peersim.wording import option

_Rows = dict[int, list[Any]]  # the cells of the non-empty rows, by their position from 0


def read_excel(raw: bytes, sheet: str | int | None) -> RawData:
    """Return the table on the sheet asked for, or else on the only sheet that holds data."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with refusing("this is not an Excel workbook, or it has a password, is damaged or cut short"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        titles = [page.name for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
        title = _only_data(book, raw, titles) if sheet is None else _title(str(sheet), titles)
        page = book.get_sheet_by_name(title)
        rows = _rows(page, raw)
        for (top, column), (bottom, _) in page.merged_cell_ranges or ():
            for row in range(top + 1, bottom + 1):
                if top in rows and row in rows and column < len(rows[top]):
                    rows[row][column] = rows[top][column]
    by_position = sheet is not None and str(sheet).casefold() != title.casefold()
    return _table(rows, notes=(f"Read the sheet '{title}'.",) if by_position else ())


def _rows(page: Any, raw: bytes) -> _Rows:
    """Return the rows of a sheet.

    calamine reads an error such as #REF! as an empty cell, and fails on an impossible duration.
    An .xlsx book with either is left to openpyxl, which is many times slower. In an .xls book,
    xlrd finds the errors.
    """
    is_old = not raw.startswith(b"PK")
    try:
        plain = is_old or not _has_errors(raw)
        cells = page.to_python(skip_empty_area=False) if plain else _with_openpyxl(raw, page.name)
    except OverflowError:
        cells = _with_openpyxl(raw, page.name)
    if is_old:
        _restore_errors(cells, raw, page.name)
    return {i: row for i, row in enumerate(cells) if any(str(cell).strip(PADDING) for cell in row)}


def _has_errors(raw: bytes) -> bool:
    with ZipFile(io.BytesIO(raw)) as parts:
        return any(b' t="e"' in parts.read(name) for name in parts.namelist() if "sheet" in name)


def _restore_errors(cells: list[list[Any]], raw: bytes, title: str) -> None:
    import xlrd

    lenient = {"logfile": io.StringIO(), "ignore_workbook_corruption": True}
    sheet = xlrd.open_workbook(file_contents=raw, on_demand=True, **lenient).sheet_by_name(title)
    for i, row in enumerate(cells[: sheet.nrows]):
        for j, kind in enumerate(sheet.row_types(i)[: len(row)]):
            if kind == xlrd.XL_CELL_ERROR:
                row[j] = xlrd.error_text_from_code[sheet.cell_value(i, j)]


def _with_openpyxl(raw: bytes, title: str) -> list[list[Any]]:
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
        with closing(load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
            book[title].reset_dimensions()  # some programs record a wrong size
            rows = [["" if cell is None else cell for cell in row] for row in book[title].values]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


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


def _only_data(book: Any, raw: bytes, titles: list[str]) -> str:
    """Return the title of the one sheet that holds data; notes and empty sheets do not count."""
    if len(titles) > 1:
        heads = {title: _head(_rows(book.get_sheet_by_name(title), raw)) for title in titles}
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


def _head(rows: _Rows) -> list[list[str]]:
    return [_text(row) for row in islice(rows.values(), HEAD)]


def _text(row: list[Any]) -> list[str]:
    return [label_text(cell).strip(PADDING) for cell in row]


def _table(rows: _Rows, notes: tuple[str, ...]) -> RawData:
    head = _head(rows)
    position = find_header(head)
    header, *body = list(rows)[position:]

    def column(position: int) -> pd.Series:
        return pd.Series([rows[row][position] for row in body], dtype=object)

    if totals := count_totals([_text(rows[row]) for row in body[-TAIL:]], column, len(body)):
        notes += (totals_note([f"row {row + 1}" for row in body[-totals:]]),)
        del body[-totals:]
    return RawData(
        headers=head[position],
        length=len(body),
        column=column,
        where=lambda row: f"row {body[row] + 1}",
        notes=notes,
        header_at=f"row {header + 1}" if position else None,
    )
