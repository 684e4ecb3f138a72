"""The cells of a workbook's sheets, read in a way that a far cell does not slow down.

calamine is fast, but lays out the whole rectangle round a sheet's cells, and ends the process if
that does not fit in memory. It also reads an error such as #REF! as an empty cell. So openpyxl,
which is many times slower, takes an .xlsx sheet with a far cell or an error, and xlrd takes .xls.
"""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import datetime, time
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

_AREA_PER_CELL = 20  # A rectangle that is emptier than this has a far cell ...
_SMALL_AREA = 100_000  # ... which does no harm up to this area.

Row = tuple[int, list[Any]]  # its position from 0, and its cells; an empty one is ""
Merged = tuple[int, int, int]  # a merged cell's first and last row, and its column, from 0


class Sheet(NamedTuple):
    rows: Iterator[Row]  # which may differ in length
    merged: list[Merged]


def sheets_of(raw: bytes) -> dict[str, Callable[[], Sheet]]:
    """Return the function that opens each sheet, by its title."""
    if not raw.startswith(b"PK"):
        return _old_sheets(raw)
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    titles = [page.name for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    return {title: partial(_new_sheet, book, raw, title) for title in titles}


def _new_sheet(book: Any, raw: bytes, title: str) -> Sheet:
    xml = _xml_of(raw, title)
    columns = _columns_in(xml)
    if b' t="e"' not in xml and not _has_far_cell(xml, columns):
        with suppress(OverflowError):  # an impossible duration
            page = book.get_sheet_by_name(title)
            ranges = page.merged_cell_ranges or ()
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


def _columns_in(xml: bytes) -> list[int]:
    """Return the positions of the columns that have a cell."""
    return sorted(map(_position, set(re.findall(rb""" r=["']([A-Z]+)""", xml))))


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


def _with_openpyxl(raw: bytes, title: str, columns: list[int]) -> Iterator[Row]:
    """Yield the rows, with only these columns. If none are known, the rows are whole."""
    from openpyxl import load_workbook

    with closing(load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
        book[title].reset_dimensions()  # some programs record a wrong size
        for position, row in enumerate(book[title].values):
            if row:
                cells = (row[j] for j in columns or range(len(row)) if j < len(row))
                yield position, [_like_calamine(cell) for cell in cells]


def _old_sheets(raw: bytes) -> dict[str, Callable[[], Sheet]]:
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
