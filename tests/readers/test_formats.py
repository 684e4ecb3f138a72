from datetime import date

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from noted import codes, only
from numpy import nan
from numpy.testing import assert_array_equal
from openpyxl import Workbook

from peersim.errors import DataError
from peersim.readers import load

WRITERS = {
    "data.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "data.dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "new.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "data.sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "data.zsav": lambda frame, path: pyreadstat.write_sav(frame, str(path), compress=True),
    "data.parquet": lambda frame, path: frame.set_index("group").to_parquet(path),
}
DATA = [["g", "y"], [1, 0.5], [2, 1.5]]


@pytest.fixture
def book(tmp_path):
    def write(**sheets):
        workbook = Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.mark.parametrize("name", WRITERS)
def test_formats_give_the_clean_result(name, sample, tmp_path, check_sample):
    WRITERS[name](sample, tmp_path / name)
    data = load(tmp_path / name)
    check_sample(data)
    assert data.notes == []
    assert data.where(0) == ("row 2" if name.endswith("xlsx") else "row 1")


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
def test_truncated_files_are_refused(name, share, sample, tmp_path, read):
    WRITERS[name](sample, tmp_path / name)
    raw = (tmp_path / name).read_bytes()
    with pytest.raises(DataError, match=f"^{name}: .*cut short"):
        read(raw[: int(share * len(raw))], name)


def test_stata_keeps_codes_and_drops_missing_ones(tmp_path):
    path = str(tmp_path / "data.dta")
    pyreadstat.write_dta(
        pd.DataFrame({"y": [1, 2, "a"]}),
        path,
        variable_value_labels={"y": {1: "low", 2: "high"}},
        missing_user_values={"y": ["a"]},
    )
    assert_array_equal(load(path).values("y"), [1, 2, nan])


def test_spss_keeps_codes_and_drops_missing_ones(tmp_path):
    path = str(tmp_path / "data.sav")
    pyreadstat.write_sav(
        pd.DataFrame({"y": [1.0, 2.0, 99.0]}),
        path,
        variable_value_labels={"y": {1: "low", 2: "high"}},
        missing_ranges={"y": [99]},
    )
    assert_array_equal(load(path).values("y"), [1, 2, nan])


def test_parquet_keeps_long_ids_beside_missing_ones(tmp_path):
    pl.DataFrame({"g": [2**53 + 1, 2**53, None]}).write_parquet(tmp_path / "data.parquet")
    assert load(tmp_path / "data.parquet").labels("g").dropna().tolist() == [2**53 + 1, 2**53]


def test_untidy_sheet(book):
    rows = [["Title"], [], [None, "g", "y", "day"], [None, "01", 1.234, date(2020, 1, 31)], []]
    rows += [[None, 1, "2,5"], [None, "1", "NA"]]
    data = load(book(notes=[["Collected in", 2020]], pupils=rows, spare=[]))
    assert data.labels("g").tolist() == ["01", "1", "1"]
    assert_array_equal(data.values("y"), [1.234, 2.5, nan])
    with pytest.raises(DataError, match=r"'2020-01-31.*' at row 4"):
        data.values("day")


def test_several_sheets_need_the_option(book):
    path = book(first=DATA, second=[*DATA, [3, 2.5]])
    with pytest.raises(DataError, match=r"first, second.*sheet="):
        load(path)
    for sheet in ("second", "SECOND", "2", 2):
        assert len(load(path, sheet=sheet)) == 3
    notes = load(path, sheet=1).notes
    assert (codes(notes), only(notes, "sheet_read")) == (["sheet_read"], {"title": "first"})
    with pytest.raises(DataError, match="Did you mean 'second'"):
        load(path, sheet="secnd")
    with pytest.raises(DataError, match="from 1 to 2"):
        load(path, sheet=0)


def test_a_sheets_name_comes_before_its_position(book):
    assert len(load(book(**{"2": DATA, "1": [*DATA, [3, 2.5]]}), sheet="1")) == 3
