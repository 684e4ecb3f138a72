"""Find the table in an Excel workbook.

calamine is fast, but lays out the whole rectangle round a sheet's cells, and ends the process if
that does not fit in memory. It also reads an error such as #REF! as an empty cell. So openpyxl,
which is many times slower, takes an .xlsx sheet with a far cell or an error, and xlrd takes .xls.
"""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import datetime, time
from functools import partial
from itertools import islice
from typing import Any, NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

import pandas as pd

from peersim.errors import DataError, suggest
from peersim.notes import Note
from peersim.readers.cells import PADDING, label_text
from peersim.readers.layout import HEAD, TAIL, count_totals, find_headers, has_number, totals_note
from peersim.readers.raw import RawData, refuse_on_failure
from peersim.wording import option

_AREA_PER_CELL = 20  # A rectangle that is emptier than this has a far cell ...
_SMALL_AREA = 100_000  # ... which does no harm up to this area.

_Row = tuple[int, list[Any]]  # its position from 0, and its cells; an empty one is ""


class Sheet(NamedTuple):
    rows: Iterator[_Row]  # which may differ in length
    merged: list[tuple[int, int, int]]  # each merged cell's first and last row, and its column


def read_excel(raw: bytes, sheet: str | int | None) -> RawData:
    """Return the table on the sheet asked for, or else on the only sheet that holds data."""
    damaged = "this is not an Excel workbook, or it has a password, is damaged or cut short"
    with refuse_on_failure(damaged), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
        sheets = _xlsx_sheets(raw) if raw.startswith(b"PK") else _xls_sheets(raw)
        title = _only_data(sheets) if sheet is None else _title(str(sheet), list(sheets))
        rows = _unmerged(sheets[title]())
    by_position = sheet is not None and str(sheet).casefold() != title.casefold()
    return _table(rows, notes=(Note.of("sheet_read", title=title),) if by_position else ())


def _unmerged(sheet: Sheet) -> dict[int, list[Any]]:
    """Return the non-empty rows by position, with a cell that is merged over several in each."""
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


def _non_empty(sheet: Sheet) -> Iterator[_Row]:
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


def _table(rows: dict[int, list[Any]], notes: tuple[Note, ...]) -> RawData:
    positions = list(rows)
    head = [_text(rows[row]) for row in positions[:HEAD]]
    headers, start = find_headers(head, [f"row {row + 1}" for row in positions[:HEAD]])
    # A stray cell beside the table is no member.
    width = max(len(header.names) for header in headers.values())
    body = [row for row in positions[start:] if _has_content(rows[row][:width])]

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
        headers=list(headers.values()),
        length=len(body),
        column=column,
        where=lambda row: f"row {body[row] + 1}",
        notes=notes,
    )


def _xlsx_sheets(raw: bytes) -> dict[str, Callable[[], Sheet]]:
    """Return the function that opens each sheet, by its title."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    titles = [page.name for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    return {title: partial(_xlsx_sheet, book, raw, title) for title in titles}


def _xlsx_sheet(book: Any, raw: bytes, title: str) -> Sheet:
    xml = _xml_of(raw, title)
    columns = sorted(map(_position, set(re.findall(rb""" r=["']([A-Z]+)""", xml))))  # with a cell
    if b' t="e"' not in xml and not _has_far_cell(xml, columns):
        with suppress(OverflowError):  # an impossible duration
            page = book.get_sheet_by_name(title, load_merged_cells=True)
            ranges = page.merged_cell_ranges
            merged = [(top, bottom, column) for (top, column), (bottom, _) in ranges]
            return Sheet(enumerate(page.to_python(skip_empty_area=False)), merged)
    ranges = re.findall(rb"""mergeCell ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""", xml)
    merged = [
        (int(top) - 1, int(bottom) - 1, columns.index(_position(letters)))
        for letters, top, bottom in ranges
        if _position(letters) in columns
    ]
    return Sheet(_with_openpyxl(raw, title, columns), merged)


def _xml_of(raw: bytes, title: str) -> bytes:
    """Return the XML of a sheet, or nothing if the book is of a kind other than .xlsx."""
    with ZipFile(io.BytesIO(raw)) as parts:
        names = {name.replace("\\", "/").casefold(): name for name in parts.namelist()}
        if "xl/workbook.xml" not in names:
            return b""
        listed = ElementTree.fromstring(parts.read(names["xl/workbook.xml"]))
        links = ElementTree.fromstring(parts.read(names["xl/_rels/workbook.xml.rels"]))
        entry = next(e for e in listed.iterfind(".//{*}sheet") if e.get("name") == title)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(e.attrib["Target"] for e in links if e.get("Id") == link)
        return parts.read(names["xl/" + target.casefold().removeprefix("/").removeprefix("xl/")])


def _position(letters: bytes) -> int:
    """Return the position, from 0, of the column that is called A, B, ..., AA, ..."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _has_far_cell(xml: bytes, columns: list[int]) -> bool:
    last_row = re.match(rb"""(?s).* r=["'][A-Z]+(\d+)""", xml)
    if last_row is None:
        return False
    area = int(last_row[1]) * (columns[-1] + 1)
    return area > _SMALL_AREA + _AREA_PER_CELL * xml.count(b" r=")


def _with_openpyxl(raw: bytes, title: str, columns: list[int]) -> Iterator[_Row]:
    """Yield the rows, with only these columns. If none are known, the rows are whole."""
    from openpyxl import load_workbook

    with closing(load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
        book[title].reset_dimensions()  # some programs record a wrong size
        for position, row in enumerate(book[title].values):
            if row:
                cells = (row[j] for j in columns or range(len(row)) if j < len(row))
                yield position, [_like_calamine(cell) for cell in cells]


def _xls_sheets(raw: bytes) -> dict[str, Callable[[], Sheet]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=raw,
        on_demand=True,
        ragged_rows=True,
        formatting_info=True,  # for the merged cells
        logfile=io.StringIO(),
        ignore_workbook_corruption=True,
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):
                return _like_calamine(xlrd.xldate_as_datetime(cell.value, book.datemode))
        return cell.value

    def sheet(title: str) -> Sheet:
        page = book.sheet_by_name(title)
        rows = ((i, [*map(value, page.row(i))]) for i in range(page.nrows))
        return Sheet(rows, [(top, end - 1, column) for top, end, column, _ in page.merged_cells])

    return {title: partial(sheet, title) for title in book.sheet_names()}


def _like_calamine(cell: Any) -> Any:
    """Return None as "", a midnight as its day, and a time of no day as a time."""
    if not isinstance(cell, datetime):
        return "" if cell is None else cell
    if cell.year < 1900:
        return cell.time()
    return cell.date() if cell.time() == time() else cell
