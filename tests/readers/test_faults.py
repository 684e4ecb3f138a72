"""Files that once gave a wrong number or a needless refusal, and others of their kinds."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt
from noted import codes, noted, only
from openpyxl import load_workbook

import peersim
from peersim.errors import DataError
from peersim.readers import load

FAULTS = Path(__file__).parents[1] / "data" / "faults"
CLEAN = pd.read_csv(FAULTS / "clean.csv")[["school", "g", "y", "x", "w"]]


def fit(data, **options):
    return peersim.fit("y ~ x + peer(x) + w", data, group="g", **options)


def assert_clean(data):
    assert len(data) == len(CLEAN)
    for name in "gyxw":
        assert data.values(name).tolist() == CLEAN[name].tolist()


def notes_on(source, read="labels", name="g"):
    data = load(source)
    getattr(data, read)(name)
    return data.notes


def non_answer(source):
    """The figures of the one value that the one note on non-answers names."""
    (value,) = only(source, "non_answers")["values"]
    return value.figures


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("row_names.tsv", {}),
        ("merged_cells.xlsx", {}),
        ("line_above_header.csv", {}),
        ("odd_date.dta", {}),
        ("odd_label.dta", {}),
        ("latin1.dta", {"encoding": "latin-1"}),
    ],
)
def test_untidy_files_give_the_clean_estimate(name, options):
    assert fit(FAULTS / name, **options).params["lambda"] == pytest.approx(0.3034, abs=5e-5)


@pytest.mark.parametrize("name", ["rounded_ids.csv", "float_ids.dta"])
def test_rounded_ids_have_one_note(name):
    assert only(fit(FAULTS / name), "rounded_ids")["column"] == "g"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("unknown_group.dta", {"code": "-9", "label": "Missing"}),
        ("refused_outcome.dta", {"code": "99", "label": "Refused"}),
    ],
)
def test_codes_for_no_answer_have_one_note(name, value):
    assert non_answer(fit(FAULTS / name)).items() >= value.items()


@pytest.mark.parametrize(
    ("name", "answered", "expected"),
    [("unknown_group.dta", "g != -9", 0.3665), ("refused_outcome.dta", "y != 99", 0.2358)],
)
def test_the_remedy_for_a_labelled_code_gives_the_right_estimate(name, answered, expected):
    frame = pyreadstat.read_dta(str(FAULTS / name))[0].query(answered)
    assert fit(frame).params["lambda"] == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(
    ("formula", "roles"),
    [
        ("y ~ x + C(school)", {}),
        ("y ~ x", {"cluster_by": "school"}),
        ("y ~ x", {"category": "school"}),
        ("y ~ x", {"estimator": "graham", "instrument": "school"}),
        ("y ~ x | school", {"estimator": "cmle"}),
    ],
)
def test_a_note_reaches_the_fit_from_any_role(tmp_path, formula, roles):
    path, labels = str(tmp_path / "data.dta"), {"school": {1: "Missing"}}
    pyreadstat.write_dta(CLEAN, path, variable_value_labels=labels)
    assert non_answer(peersim.fit(formula, path, group="g", **roles))["label"] == "Missing"


def test_an_error_among_the_ids_is_refused():
    with pytest.raises(DataError, match=r"'g' has '#REF!' at row \d+"):
        fit(FAULTS / "error_ids.xlsx")


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#NAME?", "#¡VALOR!", "#####", "Err:502"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_errors_are_refused_among_words_and_ids(error, dtype):
    data = load({"g": pd.Series(["#1", "b", error], dtype=dtype), "h": ["#1", "b", "why?"]})
    for read in (data.labels, data.values):
        assert read("h").notna().all()
        with pytest.raises(DataError, match=r"at index 2\. It is a spreadsheet's error"):
            read("g")


STEPS = np.arange(40)


@pytest.mark.parametrize(
    "ids",
    [
        ["3,6001E+11", "3,6002E+11"],
        ["99999999999", "1.2E+11"],
        ["2.01901e+07", "2.01902e+07"],
        (20190101 + STEPS).astype("float32"),
        (20190101 + STEPS).astype("float32").astype(int),
        pd.Categorical((20190101 + STEPS).astype("float32")),
        (10**17 + 7 * STEPS).astype(float),
        1234567890123450000 + 10000 * STEPS,
        pd.Series([*(10**16 + 10.0 * (STEPS // 10)), ""], dtype=object),
        3.6001e11 + 1e6 * STEPS,
    ],
)
def test_rounded_ids_are_noted(ids):
    assert only(notes_on({"g": ids}), "rounded_ids")["column"] == "g"
    assert not noted(notes_on({"g": 10**17 + 7 * STEPS}), "rounded_ids")


@pytest.mark.parametrize(
    "ids",
    [
        ["99999", "1e+05", "100001"],
        ["1", "2", "1e+05"],
        ["10999999", "1.1e+07"],
        ["12E3", "1E5", "A"],
        STEPS.astype("float32"),
        20190101.0 + STEPS,
        20190000 + 1000 * STEPS,
        360010000001.0 + STEPS,
        pd.date_range("2020", periods=40),
    ],
)
def test_exact_ids_are_not(ids):
    assert notes_on({"g": ids}) == []


def test_a_labelled_code_is_noted_within_the_range_of_a_measurement(tmp_path):
    path, frame = str(tmp_path / "data.sav"), pd.DataFrame({"g": [-3.5, -2, -0.25, 1.5, 4.75]})
    pyreadstat.write_sav(frame, path, variable_value_labels={"g": {-2: "Nicht erhoben"}})
    found = non_answer(notes_on(path, "values"))
    assert (found["code"], found["label"]) == ("-2", "Nicht erhoben")


@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize(
    ("code", "labels", "is_noted"),
    [
        (8, {8: "Don’t know"}, True),
        (0, {0: "Not assigned"}, True),
        (8, {**{i: f"Class {i}" for i in range(1, 8)}, 8: "8. Refused/blank"}, True),
        (-2, {-2: "Missing by design"}, True),
        (999, {999: "Ei vastausta"}, True),
        (7, {1: "Strongly disagree", 7: "Strongly agree"}, False),
        (0, {0: "None"}, False),
        (8, {8: "Refused treatment"}, False),
        (99, {99: "99 or older"}, False),
        (7, {99: "Refused"}, False),
    ],
)
def test_codes_for_no_answer_are_noted_in_any_role(tmp_path, kind, code, labels, is_noted):
    path = str(tmp_path / f"data.{kind}")
    frame = pd.DataFrame({"g": [*range(1, 8), code], "other": 1.0})
    getattr(pyreadstat, f"write_{kind}")(frame, path, variable_value_labels={"g": labels})
    for read in ("labels", "values"):
        assert notes_on(path, read, "other") == []
        notes = notes_on(path, read)
        assert codes(notes) == (["non_answers"] if is_noted else [])
        if is_noted:
            assert non_answer(notes) == {"code": str(code), "label": labels[code], "rows": 1}


def test_a_word_for_no_answer_is_noted():
    assert non_answer(notes_on(pd.read_stata(FAULTS / "unknown_group.dta")))["word"] == "Missing"
    notes = notes_on({"g": ["1", "2", "unknown", "unknown"]})
    assert non_answer(notes) == {"word": "unknown", "rows": 2}
    assert notes_on({"g": ["DK", "SE", "Missing Creek"]}) == []


SUMS, MEANS = CLEAN.sum().tolist(), CLEAN.mean().tolist()
TOTALS = {
    "labelled": [["Total", None, *SUMS[2:]]],
    "label as the id": [[None, "Sum:", *SUMS[2:]]],
    "label alone": [["Grand Total", None, None, None, None]],
    "sums": [SUMS],
    "rounded means": [np.round(MEANS, 2).tolist()],
    "one sum": [[None, None, SUMS[2], None, None]],
    "with the last ids": [[*CLEAN.iloc[-1, :2], *SUMS[2:]]],
    "sums and means": [SUMS, MEANS],
    "one label twice": [["Total", *SUMS[1:]], ["Total", *[len(CLEAN)] * 4]],
    "block": [["Mean", *MEANS[1:]], ["SD", *CLEAN.std()[1:]], ["Source: a survey"] + [None] * 4],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["data.csv", "european.csv", "data.xlsx"])
@pytest.mark.parametrize("kind", TOTALS)
def test_totals_are_passed_over_and_named(tmp_path, name, kind):
    rows = [*CLEAN.astype(object).to_numpy().tolist(), [None] * 5, *TOTALS[kind]]
    frame, path = pd.DataFrame(rows, columns=CLEAN.columns, dtype=object), tmp_path / name
    (frame.to_excel if name == "data.xlsx" else frame.to_csv)(path, index=False)
    if name == "european.csv":
        path.write_text(path.read_text().replace(",", ";").replace(".", ","))
    data = load(path)
    assert_clean(data)
    assert codes(data.notes) == ["total_rows"]
    assert only(data.notes, "total_rows")["places"][0].endswith(f" {len(CLEAN) + 3}")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["data.csv", "data.xlsx"])
@pytest.mark.parametrize(
    ("by", "statistic", "label"),
    [("school", "sum", {"g": "Subtotal"}), ("g", "mean", {"school": "Class A-1 Average"})],
)
def test_subtotals_are_passed_over_and_named(tmp_path, name, by, statistic, label):
    rows = []
    for key, part in CLEAN.groupby(by):
        rows += [*part.to_dict("records"), {**part.agg(statistic), by: key, **label}]
    frame, path = pd.DataFrame(rows), tmp_path / name
    (frame.to_excel if name == "data.xlsx" else frame.to_csv)(path, index=False)
    data = load(path)
    assert_clean(data)
    assert codes(data.notes)[-1] == "subtotal_rows"


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.01, 0.1, 0.3, 0.8])
def test_a_level_called_average_is_no_subtotal(read, share):
    rng = np.random.default_rng(0)
    for size in (30, 100, 1000) * 3:
        frame = pd.DataFrame(rng.integers(0, [2, 3, 5, 10, 100], (size, 5)), columns=list("abcde"))
        frame["ability"] = np.where(rng.random(size) < share, "average", "high")
        assert len(read(frame.to_csv(index=False))) == size


def test_a_last_member_with_a_gap_and_a_remark_is_no_total(read):
    frame = CLEAN.assign(remark="fine", age=9.0)
    frame.loc[frame.index[-1], ["remark", "age"]] = ["below average", np.nan]
    assert_clean(read(frame.to_csv(index=False)))


@pytest.mark.slow
def test_members_are_not_taken_for_totals(read):
    rng = np.random.default_rng(0)
    for last in ["Max", "Sum", "Mean", "Ann"] * 8:
        size = int(rng.integers(10, 200))
        frame = pd.DataFrame(rng.normal(size=(size, 3)), columns=list("xyz"))
        frame = (frame - frame.mean()).round(int(rng.integers(3)))
        frame.insert(0, "name", [*(f"p{i}" for i in range(size - 1)), last])
        assert len(read(frame.assign(rare=frame.index >= size - 2).to_csv(index=False))) == size


@pytest.mark.parametrize(
    "title",
    ["Year,2024,12,3,4", "District,North,Term,Spring,final", "1,2,3,4,5", "A,1,B,2,C\nD,3,E,4,F"],
)
def test_titles_as_wide_as_the_table(read, title):
    data = read(f"{title}\n{CLEAN.to_csv(index=False)}")
    assert_clean(data)
    with pytest.raises(DataError, match="names were taken from line"):
        data.values("age")


@pytest.mark.parametrize("sep", " \t,")
@pytest.mark.parametrize("names", ["numbers", "words"])
def test_row_names_as_r_writes_them(read, sep, names):
    frame = CLEAN.rename(index=lambda i: str(2 * i + 1) if names == "numbers" else f"p{i}")
    data = read(frame.to_csv(sep=sep, index_label=False, quoting=csv.QUOTE_NONNUMERIC))
    assert_clean(data)
    assert only(data.notes, "row_names") == {"column": "school"}


@pytest.mark.parametrize("first", ["id", "pupil_no", "y"])
def test_rows_that_end_in_a_separator_have_no_row_names(read, first):
    frame = CLEAN.assign(id=CLEAN.index, pupil_no=CLEAN.index).set_index(first)
    assert_clean(
        read(frame.to_csv(lineterminator="\n").replace("\n", ",\n").replace(",\n", "\n", 1))
    )


@pytest.mark.parametrize(
    "cell",
    [b"a; " * 70_000, b'"Big" Jim', b'"tall', b'"a \\"b\\", c"', b"\xc3\xa9 \xe9", b"#REF!"],
    ids=["long", "stray quotes", "open quote", "escaped quotes", "two encodings", "error"],
)
def test_no_unused_cell_makes_a_text_file_unreadable(read, cell):
    limit = csv.field_size_limit()
    text = CLEAN.assign(comment="HERE").to_csv(index=False).encode()
    assert_clean(read(text.replace(b"HERE", cell, 1)))
    assert csv.field_size_limit() == limit


@pytest.mark.slow
@pytest.mark.parametrize("sep", ",\t")
@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize(
    "cells",
    [{9: '"left early', 40: 'a nail of 5"'}, dict.fromkeys(range(6), '"'), {3: '"a', 4: '5" nail'}],
    ids=["open and close", "ditto marks", "inches"],
)
def test_stray_quotation_marks_swallow_no_rows(read, sep, place, cells):
    frame = CLEAN.assign(name=f'"Ng{sep} Jo"')
    frame.insert(place, "comment", pd.Series(cells).reindex(frame.index).fillna(""))
    rows = [frame.columns, *frame.itertuples(index=False)]
    data = read("".join(sep.join(map(str, row)) + "\n" for row in rows))
    assert_clean(data)
    assert set(data.labels("name")) == {f"Ng{sep} Jo"}


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize("cell", ["a\nb", "1, 2\n\n3, 4, 5", "a, b, c, d, e\nf, g, h, i, j\nk"])
def test_a_quoted_cell_may_hold_several_lines(read, place, cell):
    frame = CLEAN.copy()
    frame.insert(place, "comment", cell)
    data = read(frame.to_csv(index=False))
    assert_clean(data)
    assert set(data.labels("comment")) == {cell}


@pytest.mark.parametrize("serial", [-1e6, -1, 3e6, 1e12, 1e300])
@pytest.mark.parametrize("style", ["yyyy-mm-dd", "[h]:mm:ss"])
def test_no_unused_date_makes_a_sheet_unreadable(tmp_path, serial, style):
    path = tmp_path / "data.xlsx"
    CLEAN.head(3).assign(born=serial).to_excel(path, index=False)
    book = load_workbook(path)
    book.active["F2"].number_format = style
    book.save(path)
    assert load(path).values("y").tolist() == CLEAN.y[:3].tolist()


def test_old_workbooks_are_read_with_their_merged_cells(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("pupils")
    for column, name in enumerate("gyxw"):
        sheet.write(0, column, name)
    for group, members in CLEAN.groupby("g"):
        sheet.write_merge(int(members.index[0]) + 1, int(members.index[-1]) + 1, 0, 0, group)
    for (row, column), value in np.ndenumerate(CLEAN[["y", "x", "w"]]):
        sheet.write(row + 1, column + 1, value)
    book.save(tmp_path / "data.xls")
    assert_clean(load(tmp_path / "data.xls"))


def test_errors_in_an_old_workbook_are_refused_where_they_are_used(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("pupils")
    for (row, column), value in np.ndenumerate(np.array([[*"gyx"], [1, 2, 3], [4, 5, 6]], object)):
        sheet.write(row + 2, column + 1, value)
    for column, error in enumerate(["#REF!", "#N/A!", "#DIV/0!"], start=1):
        sheet.row(5).set_cell_error(column, error)
    book.save(tmp_path / "data.xls")
    data = load(tmp_path / "data.xls")
    assert data.values("y").isna().tolist() == [False, False, True]
    for name in "gx":
        with pytest.raises(DataError, match=r"at row 6\. It is a spreadsheet's error"):
            data.labels(name)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_text_and_dates_of_labelled_files(tmp_path, kind):
    path = tmp_path / f"data.{kind}"
    frame = pd.DataFrame({"town": ["QQQQ", "Oslo"], "day": pd.to_datetime(["2020-01-31"] * 2)})
    getattr(pyreadstat, f"write_{kind}")(frame, str(path))
    path.write_bytes(path.read_bytes().replace(b"QQQQ", "Омск".encode("koi8_r")))
    assert load(path, encoding="koi8_r").labels("town").tolist() == ["Омск", "Oslo"]
    with pytest.raises(DataError, match=r"at row 1.*not valid utf_8.*encoding="):
        load(path, encoding="utf_8").labels("town")
    with pytest.raises(DataError, match=r"2020-01-31.*not a number"):
        load(path).values("day")


def test_words_that_are_all_accented():
    assert load({"g": ["é", "Омск"]}).values("g").tolist() == ["é", "Омск"]


def test_a_refusal_recalls_the_doubt_that_may_explain_it():
    data = CLEAN.assign(g=[f"{3.6e11 + g:.2E}" for g in CLEAN.g])
    with pytest.raises(DataError, match=r"Too few groups: 1 .* may have been rounded"):
        fit(data)
    with pytest.raises(DataError, match=r"no pool has .* may have been rounded"):
        peersim.balance(data, "x", group="g")
