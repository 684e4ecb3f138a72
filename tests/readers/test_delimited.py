import gzip
import pickle

import pytest
from noted import codes

from peersim.errors import DataError
from peersim.readers import load

SPELLINGS = {
    "clean": lambda text: text,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without mark": lambda text: text.encode("utf-16-be"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "title": lambda text: "Pupils, by class; 2020\n\n" + text,
    "padded title": lambda text: "Pupils,,,,,\nRows:,60,,,,\n,,,,,\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n  \n,,,,,\n"),
    "headers": lambda text: text.replace("group,category,y", " Group ,CATEGORY, Y"),
    "carriage returns": lambda text: text.replace("\n", "\r"),
    "trailing separators": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "minus signs": lambda text: text.replace("-", "−"),
}


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_result(spelling, sample, read, check_sample):
    data = read(SPELLINGS[spelling](sample.to_csv(index=False, lineterminator="\n")))
    check_sample(data)
    assert data.notes == []


def test_unnamed_index_column_is_passed_over(sample, read, check_sample):
    data = read(sample.to_csv())
    check_sample(data)
    assert data.columns == list(sample)


def test_windows_1252_is_noted(read):
    data = read("école,y\nBesançon,1\n".encode("cp1252"))
    assert data.labels("école").tolist() == ["Besançon"]
    assert codes(data.notes) == ["windows_encoding"]


def test_other_code_pages_need_the_option(read):
    raw = "g,y\nМосква,1\n".encode("cp1251")
    with pytest.raises(DataError, match=r"line 2.*encoding="):
        read(raw).labels("g")
    assert read(raw).values("y").tolist() == [1]
    assert read(raw, encoding="cp1251").labels("g").tolist() == ["Москва"]


@pytest.mark.parametrize(("sep", "character"), [("tab", "\t"), ("\\t", "\t"), ("space", "  ")])
def test_named_separators(read, sep, character):
    assert read(f"g{character}y\n1{character}2.5\n", sep=sep).values("y").tolist() == [2.5]


def test_lines_count_titles_gaps_and_quoted_breaks(read):
    data = read('Title\n\ng,y\n"a\nb",1\n\nc,2\n')
    assert [data.where(0), data.where(1)] == ["line 4", "line 7"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("\n \n", {}, "nothing in it"),
        ("g,y\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "not column names"),
        ("g,y,x\n1,2,3\n1,2,3\n1,2", {}, "line 4 has 2 fields where 3"),
        ("g,y,x\n1,2,3\n1,2,5,\n1,2,3\n", {}, "line 3 has 4 fields where 3"),
        ("g,y\n1,2,5\n1,3,5\n", {}, "line 2 has 3 fields where 2"),
        ("g,y\n1,2\n".encode("utf-16")[:-1], {}, "cut short"),
        (pickle.dumps({"y": [1.0, 2.0]}), {}, "binary"),
        (gzip.compress(b"g,y\n1,2\n", mtime=0), {}, "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "not an Excel workbook"),
        ("g,y\n1,2\n", {"encoding": "klingon"}, 'encoding="klingon"'),
        ("g,y\n1,2\n", {"sep": "::"}, "sep= must"),
        ("g,y\n1,2\n", {"decimal": ";"}, "decimal= must"),
        ("g,y\n1,2\n", {"sheet": 1}, "no sheets"),
    ],
)
def test_bad_files_are_refused_by_name(read, content, options, message):
    with pytest.raises(DataError, match=rf"^data\.csv: .*{message}"):
        read(content, **options)


def test_an_open_quotation_mark_swallows_no_rows(read):
    data = read('g,y\n1,2\n2,"3\n3,4\n')
    assert data.labels("g").tolist() == [1, 2, 3]
    with pytest.raises(DataError, match="'\"3' at line 3"):
        data.values("y")


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: there is no such file"):
        load(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="folder"):
        load(str(tmp_path))


def test_unknown_separator_names_the_option(read):
    with pytest.raises(DataError, match="sep="):
        read("g:y\n1:2\n").values("y")
