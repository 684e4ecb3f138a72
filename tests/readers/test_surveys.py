"""What survey tools export: rows of labels beside the names, and several answers in a cell."""

import csv

import numpy as np
import pandas as pd
import pytest
from noted import noted, only

import peersim
from peersim.errors import DataError
from peersim.readers import load

PUPILS = peersim.example_data().head(240)
FORMULA = "score ~ baseline + peer(baseline) + tutor | school"
NAMES = list(PUPILS)
LABELS = ["Your school", "Your team", "Has a tutor?\nTick one", "Entry test", "Test, final"]
FILES = ["data.csv", "data.tsv", "data.xlsx"]
HEADS = {
    "labels": [NAMES, LABELS],
    "Qualtrics": [NAMES, LABELS, [f'{{"ImportId":"QID{i}"}}' for i in range(5)]],
    "SurveyMonkey": [NAMES, [None, "Response", "Response", *["Open-Ended Response"] * 2]],
    "units": [NAMES, [None, None, None, "points", "points"]],
    "a number as a label": [NAMES, [*LABELS[:3], "2019", "Final"]],
    "labels first": [LABELS, NAMES],
    "fewer labels first": [[*LABELS[:4], None], NAMES],
    "title": [["Autumn survey", None, None, None, None], NAMES, LABELS],
    "labels like the names": [NAMES, ["School", "Team", "Tutor", "Score", "Baseline"]],
}


def write(path, head, frame):
    rows = pd.DataFrame([*head, *frame.astype(object).to_numpy()], dtype=object)
    if path.suffix == ".xlsx":
        rows.to_excel(path, index=False, header=False)
    else:
        separator = {".csv": ",", ".tsv": "\t", ".txt": ";"}[path.suffix]
        rows.to_csv(path, sep=separator, index=False, header=False)
    return path


@pytest.fixture(scope="module")
def expected():
    return peersim.fit(FORMULA, PUPILS, group="team").params


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("head", HEADS)
def test_the_header_is_the_row_with_the_names_asked_for(tmp_path, expected, name, head):
    result = peersim.fit(FORMULA, write(tmp_path / name, HEADS[head], PUPILS), group="team")
    pd.testing.assert_series_equal(result.params, expected)
    is_noted = bool(noted(result, "label_rows"))
    assert is_noted == (HEADS[head][-1] != NAMES)


@pytest.mark.parametrize("name", FILES)
def test_the_labels_may_be_asked_for_instead_but_not_as_well(tmp_path, name):
    path = write(tmp_path / name, HEADS["Qualtrics"], PUPILS)
    result = peersim.fit("`Test, final` ~ entry_test", path, group="Your team")
    plain = peersim.fit("score ~ baseline", PUPILS, group="team")
    assert result.params.tolist() == plain.params.tolist()
    with pytest.raises(DataError, match=r"no column 'Your team'.* taken from (line|row) 1"):
        peersim.fit("score ~ baseline", path, group="Your team")


@pytest.mark.parametrize("name", FILES)
def test_tick_boxes_repeat_their_labels_in_the_data(tmp_path, expected, name):
    sports = ["Chess", "Rugby", "Tennis"]
    ticked = {sport: np.where(PUPILS.index % 3 == i, sport, None) for i, sport in enumerate(sports)}
    head = [[*NAMES, "Which do you play?", None, None], [*["Response"] * 5, *sports]]
    path = write(tmp_path / name, head, PUPILS.assign(**ticked))
    pd.testing.assert_series_equal(peersim.fit(FORMULA, path, group="team").params, expected)


def test_balance_and_experiments_find_the_names(tmp_path):
    path = write(tmp_path / "data.csv", HEADS["Qualtrics"], PUPILS)
    tests = [
        peersim.balance(data, "baseline", group="school,team", permutations=0).tidy()
        for data in (path, PUPILS)
    ]
    pd.testing.assert_frame_equal(*tests)
    design = {"formula": "y ~ 1", "group": "team", "lambda": 0.3}
    with pytest.warns(
        peersim.PeersimWarning, match="line 2, line 4, taken for the columns' labels"
    ):
        drawn = peersim.simulate({"data": path, **design})
    assert drawn["y"].tolist() == peersim.simulate({"data": PUPILS, **design})["y"].tolist()


@pytest.mark.parametrize("ids", ["{}", "id {}"])
@pytest.mark.parametrize("words", [["absent"] * 3, [0, "absent", "ill"]])
def test_a_first_member_with_words_for_numbers_is_no_row_of_labels(tmp_path, ids, words):
    frame = PUPILS.astype(object)
    frame[["school", "team"]] = frame[["school", "team"]].map(ids.format)
    frame.iloc[0, 2:] = words
    with pytest.raises(DataError, match="'absent' at line 2"):
        load(write(tmp_path / "data.csv", [NAMES], frame)).values("baseline")


def test_names_that_are_one_short_are_not_put_over_the_wrong_columns(read):
    frame = pd.DataFrame([LABELS, *PUPILS.to_numpy()], columns=NAMES).rename(index="r{}".format)
    data = read(frame.to_csv(index_label=False, quoting=csv.QUOTE_NONNUMERIC))
    with pytest.raises(DataError, match="no column 'team'"):
        data.values("team")


def with_answers(*cells):
    drawn = np.random.default_rng(0).choice(np.array(cells, dtype=object), len(PUPILS))
    return PUPILS.assign(clubs=drawn, sports=drawn[::-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FILES, "data.txt", "frame"])
@pytest.mark.parametrize(
    "cells", [(1, 2, 3, "1,3", "2,3"), (10, 11, 12, "12,10", None), (101, 205, "101,205")]
)
def test_several_answers_in_a_cell_are_noted(tmp_path, name, cells):
    frame = with_answers(*cells)
    data = load(frame if name == "frame" else write(tmp_path / name, [list(frame)], frame))
    assert data.values("baseline").tolist() == PUPILS.baseline.tolist()
    assert data.notes == []
    if name in ("data.xlsx", "frame") and 101 in cells:
        with pytest.raises(DataError, match="ambiguous"):
            data.values("clubs")
        return
    data.values("clubs")
    assert only(data.notes, "commas_as_decimals")["term"] == "clubs"


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FILES, "data.txt"])
@pytest.mark.parametrize("cells", [(1, 2, "1,3", "2,4"), ("1,2", "2,3"), (1, 5, "1,5")])
def test_so_is_a_decimal_comma_that_is_out_of_place(tmp_path, name, cells):
    frame = with_answers(*cells).drop(columns="sports")
    result = peersim.fit(
        "score ~ clubs", write(tmp_path / name, [list(frame)], frame), group="team"
    )
    assert only(result, "commas_as_decimals")["term"] == "clubs"


def test_the_remedy_gives_each_combination_a_dummy(tmp_path):
    frame = with_answers(1, 2, "1,3")
    path = write(tmp_path / "data.csv", [list(frame)], frame)
    result = peersim.fit("score ~ C(clubs)", path, group="team")
    assert list(result.params.index[-2:]) == ["C(clubs)[T.1,3]", "C(clubs)[T.2]"]
    assert not any(note.figures.get("column") == "clubs" for note in result._notes)


@pytest.mark.parametrize(
    "values",
    [np.arange(1, 6.5, 0.5), np.arange(200, 900) / 10, np.arange(101) / 10, [1, 1.3, 1.7, 2, 3]],
    ids=["half points", "scores", "tenths", "grades"],
)
def test_ordinary_decimal_commas_have_no_note(read, values):
    data = read("g;y\n" + "".join(f"1;{value:g}\n" for value in values).replace(".", ","))
    assert data.values("y").tolist() == list(values)
    assert data.notes == []


def test_several_answers_do_not_make_another_columns_decimals_thousands(read):
    with pytest.raises(DataError, match="'y' is ambiguous"):
        read("y;clubs\n1.234;1\n2.345;3\n3.456;1,3\n").values("y")
