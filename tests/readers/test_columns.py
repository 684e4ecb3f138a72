import numpy as np
import pytest
from noted import codes, only
from numpy.testing import assert_array_equal

from peersim.errors import DataError
from peersim.readers import label_text


def column(*cells):
    return "g\ty\n" + "".join(f"1\t{cell}\n" for cell in cells)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("g,y\n1,1.234\n", 1.234),
        ("g\ty\n1\t1.234\n", 1.234),
        ('g,y,x\n1,"1,234",0.5\n', 1234),
        ('g,y\n1,"1,234,567.5"\n', 1234567.5),
        ('g,y,x,answers\n1,1.234,0.5,"1,2"\n', 1.234),
        ("g;y;x\n1;1.234;0,5\n", 1234),
        ("g;y;x\n1;1,234;0,5\n", 1.234),
        ("g;y;x\n1;1.234;0.5\n", 1.234),
        ("g;y\n1;1.234,5\n", 1234.5),
        ("g;y\n1;1\u202f234,5\n", 1234.5),
        ("g;y\n1;1'234.5\n", 1234.5),
        ("g;y\n1;0,123\n", 0.123),
        ("g;y\n1;+1,5E-3\n", 0.0015),
    ],
)
def test_decimal_mark_follows_the_evidence(read, content, expected):
    data = read(content)
    assert data.values("y").tolist() == [expected]
    assert data.notes == []


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [
        ("g;y\n1;1.234\n", 1.234, 1234),
        ("g\ty\n1\t1,234\n", 1234, 1.234),
        ("g;y;a;b\n1;1.234;0,5;0.5\n", 1.234, 1234),
        ('g,y,x\n1,1.234,"0,5"\n', 1.234, 1234),
    ],
)
def test_ambiguous_numbers_need_the_option(read, content, as_point, as_comma):
    assert read(content).values("g").tolist() == [1]
    with pytest.raises(DataError, match=r"'y' is ambiguous.*decimal="):
        read(content).values("y")
    assert read(content, decimal=".").values("y").tolist() == [as_point]
    assert read(content, decimal=",").values("y").tolist() == [as_comma]


@pytest.mark.parametrize(
    "content",
    [
        column("1.234", "2.345", "2,5"),
        'g,y\n1,1.234\n1,2.345\n1,"2,5"\n',
        "x;y\n0,5;1,234\n0,5;2,345\n0,5;2.5\n",
    ],
)
def test_one_mistyped_mark_does_not_rescale_a_column(read, content):
    with pytest.raises(DataError, match="decimal="):
        read(content).values("y")


def test_slight_evidence_stands_if_nothing_contradicts_it(read):
    assert read("g;y\n1;1.234\n1;2.345\n1;2,5\n").values("y").tolist() == [1234, 2345, 2.5]


@pytest.mark.parametrize("content", ['g,y\n1,"1,234"\n', "x\ty\n0,5\t1.234\n"])
def test_less_certain_thousands_are_noted(read, content):
    data = read(content)
    assert data.values("y").tolist() == [1234]
    figures = only(data.notes, "thousands_mark")
    assert (figures["column"], figures["cell"]) == ("y", f"1{figures['mark']}234")


def test_missing_marks_and_truth_values(read):
    data = read(column("NA", ".", "", ".a", "2", "TRUE", "false"))
    assert_array_equal(data.values("y"), [np.nan] * 4 + [2, 1, 0])
    assert read(column("", "NA")).values("y").isna().all()
    assert read(column("", "NA")).labels("y").isna().all()


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "oops", "3"], r"'oops' at line 3.*C\(y\)"),
        (["1", "2", "absent", "absent", "absent"], "'absent' at line 4"),
        (["0.5", "1.5", "2,5"], "'2,5' at line 4.*decimal="),
        (["1", "2", "0x10"], "'0x10' at line 4"),
        (["2020-01-31", "2020-02-01"], "'2020-01-31' at line 2"),
        (["12%", "15%"], "'12%' at line 2"),
        (["1.5 kg", "2.5 kg"], "'1.5 kg' at line 2"),
        (["1", "-Inf"], "infinite value at line 3"),
        (["1", "1e999"], "infinite value at line 3"),
    ],
)
def test_bad_values_are_refused_but_serve_as_labels(read, cells, message):
    data = read(column(*cells))
    with pytest.raises(DataError, match=rf"^data\.csv: column 'y' .*{message}"):
        data.values("y")
    assert data.labels("y").tolist() == cells


def test_words_are_trimmed_and_composed(read):
    words = read(column(" café", "cafe\u0301 ", "None", "NA")).values("y")
    assert words[:3].tolist() == ["café", "café", "None"]
    assert np.isnan(words[3])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["01", "1", " 1 "], ["01", "1", "1"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1.0", "1"], ["1.0", "1"]),
        (["10.0", "2.0"], [10, 2]),
        (["9007199254740993", "9007199254740992", "NA"], [2**53 + 1, 2**53]),
        (["1" * 30, "1" * 29 + "2"], ["1" * 30, "1" * 29 + "2"]),
    ],
)
def test_labels_stay_distinct(read, cells, expected):
    assert read(column(*cells)).labels("y").dropna().tolist() == expected


def test_near_twins_are_noted_once(read):
    data = read(column("Rural", "rural"))
    assert data.labels("y").tolist() == data.values("y").tolist() == ["Rural", "rural"]
    assert codes(data.notes) == ["near_twins"]
    assert only(data.notes, "near_twins") == {"column": "y", "first": "Rural", "second": "rural"}


def test_finding_columns(read):
    data = read("Class  ID,score,Score,x,x\n1,2,3,4,5\n")
    assert data.find("class_id") == "Class  ID"
    assert data.values("Score").tolist() == [3]
    assert data.find("age") is None
    for name in ("SCORE", "x"):
        with pytest.raises(DataError, match="any of 2 columns"):
            data.find(name)
    with pytest.raises(DataError, match="Did you mean 'Class  ID'"):
        data.labels("clas id")


def test_label_text():
    labels = [1.0, np.float32(2), np.int64(3), 1.5, "01", True]
    assert [label_text(label) for label in labels] == ["1", "2", "3", "1.5", "01", "True"]
