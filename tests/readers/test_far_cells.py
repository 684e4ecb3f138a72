"""A cell far from the table changes nothing, whichever sheet it is on."""

import tracemalloc
from datetime import date, datetime, time

import pytest
import xlwt
from openpyxl import Workbook

from peersim.errors import DataError
from peersim.readers import load


def new_book(path, sheets):
    book = Workbook()
    book.remove(book.active)
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for (row, column), value in cells.items():
            sheet.cell(row + 1, column + 1, value)
    book.save(path)
    return path


def old_book(path, sheets):
    book = xlwt.Workbook()
    for title, cells in sheets.items():
        sheet = book.add_sheet(title)
        for (row, column), value in cells.items():
            is_moment = isinstance(value, date | time)
            sheet.write(
                row, column, value, xlwt.easyxf(num_format_str="d/m/yy h:mm" if is_moment else None)
            )
    book.save(path)
    return path


KINDS = {"xlsx": (new_book, 1_048_575, 16_383), "xls": (old_book, 65_535, 255)}


def cells_of(frame, top=0, left=0):
    rows = [list(frame), *frame.astype(object).to_numpy()]
    return {(top + i, left + j): cell for i, row in enumerate(rows) for j, cell in enumerate(row)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "place", ["corner", "right of the names", "right of a member", "above left", "another sheet"]
)
def test_a_far_cell_changes_nothing(tmp_path, sample, check_sample, kind, place):
    write, bottom, right = KINDS[kind]
    table = cells_of(sample)
    sheets = {
        "corner": {"pupils": table | {(bottom, right): "x"}},
        "right of the names": {"pupils": table | {(0, right): "x"}},
        "right of a member": {"pupils": table | {(1, right): 7}},
        "above left": {"pupils": {(0, 0): "x"} | cells_of(sample, bottom - 99, right - 9)},
        "another sheet": {"notes": {(0, 0): "notes", (bottom, right): "x"}, "pupils": table},
    }[place]
    data = load(write(tmp_path / f"book.{kind}", sheets))
    check_sample(data)
    assert data.notes == []


def test_the_empty_area_takes_no_memory(tmp_path, sample):
    path = new_book(tmp_path / "book.xlsx", {"pupils": cells_of(sample) | {(20_000, 700): "x"}})
    tracemalloc.start()
    try:
        load(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20_000 * 700  # a byte for each cell of the rectangle


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_sheet_with_a_far_cell_still_counts_as_data(tmp_path, sample, check_sample, kind):
    write, bottom, right = KINDS[kind]
    sheets = {"autumn": cells_of(sample), "spring": cells_of(sample) | {(bottom, right): "x"}}
    path = write(tmp_path / f"book.{kind}", sheets)
    with pytest.raises(DataError, match="several sheets hold data"):
        load(path)
    check_sample(load(path, sheet="autumn"))


def test_merged_cells_and_row_numbers_survive_a_far_cell(tmp_path):
    book = Workbook()
    sheet = book.active
    for row in ([], [None, "y", None, "g"], [None, 1, None, "a"], [None, 2], [None, 3, None, "b"]):
        sheet.append(row)
    sheet.merge_cells("D3:D4")
    sheet["ZZ100000"] = "x"
    book.save(tmp_path / "book.xlsx")
    data = load(tmp_path / "book.xlsx")
    assert data.labels("g").tolist() == ["a", "a", "b"]
    assert data.where(2) == "row 5"


@pytest.mark.parametrize(("kind", "far"), [("xlsx", False), ("xlsx", True), ("xls", False)])
def test_every_reader_gives_the_same_labels(tmp_path, kind, far):
    values = [date(2020, 1, 31), datetime(2020, 1, 31, 9, 30), time(9, 30), 2.0, True]
    cells = {(0, 0): "y", (0, 1): "g"}
    for row, value in enumerate(values, start=1):
        cells |= {(row, 0): row, (row, 1): value}
    stray = {(50_000, 200): "x"} if far else {}
    data = load(KINDS[kind][0](tmp_path / f"book.{kind}", {"pupils": cells | stray}))
    expected = ["2020-01-31", "2020-01-31 09:30:00", "09:30:00", "2", "True"]
    assert data.labels("g").tolist() == expected
