"""What a run's folder knows of the user's data: a checksum, and no values."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import peersim
from peersim import RunError

ROW = np.arange(120)
PUPILS = pd.DataFrame(
    {
        "room": ROW // 4 + (ROW % 9 == 0),
        "x": ROW % 7 / 4,
        "kind": pd.Categorical.from_codes(ROW % 2, ["u", "v"]),
        "race": [None if row == 5 else "abc"[row % 3] for row in ROW],
        "day": pd.to_datetime(["2020-01-01"] * 120),
    }
)
REVERSED = PUPILS.assign(kind=PUPILS.kind.cat.reorder_categories(["v", "u"]))
DESIGN = {"data": PUPILS, "formula": "y ~ x + race + kind", "group": "room", "lambda": 0.3}
DESIGN |= {"replications": 2}
# What peersim 0.2 gave PUPILS under pandas 3.1, and under 2.2 with None and with NaN for the gap.
EARLIER = [
    "5fa0df6904efb72c68eea4bf64c6e2d1bec355d96101bbb2f1c72d101c30594e",
    "4c55366b0b63bbbd9ec3c92137bdf584729fd597a43c4aa9b965705ca7af4936",
    "a77053c870887b97abb0bf149665240247ede47718521d7ad47ce29a0d986c77",
]


def checksum_in(folder):
    (design,) = json.loads((folder / "manifest.json").read_text())["designs"]
    return design["config"]["data"]["sha256"]


def edit_manifest(folder, before, after):
    path = folder / "manifest.json"
    path.write_text(path.read_text().replace(before, after))


def files_with(folder, text):
    return [path.name for path in folder.rglob("*.*") if text.encode() in path.read_bytes()]


@pytest.mark.parametrize(
    "data",
    [
        PUPILS,
        PUPILS.astype({"race": object, "room": "int32"}),
        PUPILS.convert_dtypes(dtype_backend="pyarrow").assign(kind=PUPILS.kind),
        PUPILS.iloc[:, ::-1].assign(day=0, y=ROW),
    ],
)
def test_the_checksum_is_of_the_contents_that_are_used(run_here, tmp_path, data):
    run_here(DESIGN | {"data": data}, out=tmp_path)
    assert checksum_in(tmp_path).startswith("f47cd7d6ec19a8e72d1486f914b2dbc3")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "changed"),
    [
        ({}, REVERSED),
        ({}, REVERSED.assign(tags=pd.array([[1]] * 120, pd.ArrowDtype(pa.list_(pa.int64()))))),
        ({}, PUPILS.assign(y=np.where(ROW == 7, np.nan, 0))),
        ({"formula": "y ~ x", "estimators": {"method": "qmle", "formula": "y ~ kind"}}, REVERSED),
        ({"estimators": lambda sample: 0}, PUPILS.assign(day=1)),
    ],
)
def test_a_change_to_what_is_used_is_refused(run_here, tmp_path, keys, changed):
    run_here(DESIGN | keys, out=tmp_path)
    with pytest.raises(RunError, match="the data have changed"):
        run_here(DESIGN | keys | {"data": changed}, replications=3, out=tmp_path)


def test_another_formula_is_not_taken_for_other_data(run_here, tmp_path):
    run_here(DESIGN, out=tmp_path)
    with pytest.raises(RunError, match=r"run: in 'experiment', 'formula' was [^;]*$"):
        run_here(DESIGN | {"formula": "y ~ x"}, out=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("earlier", EARLIER)
def test_an_earlier_checksum_stays_valid(run_here, computed, tmp_path, earlier):
    run_here(DESIGN, out=tmp_path)
    edit_manifest(tmp_path, checksum_in(tmp_path), earlier)
    for changed in (REVERSED, PUPILS.assign(x=PUPILS.x + 1)):
        with pytest.raises(RunError, match="the data have changed"):
            run_here(DESIGN | {"data": changed}, replications=3, out=tmp_path)
    run_here(DESIGN, replications=3, out=tmp_path)
    assert [extent[1:] for extent in computed] == [(0, 2), (2, 3)]


def test_a_design_that_was_named_after_its_rows_goes_on(run_here, computed, tmp_path):
    swept = DESIGN | {"sweep": {"data": [PUPILS]}}
    run_here(swept, out=tmp_path)
    edit_manifest(tmp_path, checksum_in(tmp_path), EARLIER[0])
    edit_manifest(tmp_path, "DataFrame", "{race: [PRIVATE]}")
    run_here(swept, replications=3, out=tmp_path)
    assert [extent[1:] for extent in computed] == [(0, 2), (2, 3)]
    assert not files_with(tmp_path, "PRIVATE")


@pytest.mark.parametrize("key", ["data", "data.name"])
def test_a_sweep_over_columns_stores_none(run_here, tmp_path, key):
    names = [[f"PRIVATE{row + shift}" for row in ROW] for shift in range(2)]
    columns = PUPILS[["room", "x"]].to_dict("list")
    values = [columns | {"name": own} for own in names] if key == "data" else names
    keys = {"data": columns, "formula": "y ~ x", "sweep": {key: values}}
    assert run_here(DESIGN | keys, out=tmp_path).completeness == (4, 4)
    assert not files_with(tmp_path, "PRIVATE")


@pytest.mark.slow
@pytest.mark.parametrize("inside_estimator", [False, True])
@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("x", -1.0, "'log(x)' is undefined"),
        ("x", "PRIVATE", "column 'x' has a cell"),
        ("z", 1e60, "the values of 'z'"),
        ("arm", "PRIVATE", "column 'arm' varies within a group"),
    ],
)
def test_a_failure_stores_its_cause_and_no_value(
    run_here, tmp_path, column, cell, cause, inside_estimator
):
    def spoilt(frame):
        return frame.assign(
            **{column: [cell if row == 2 else v for row, v in enumerate(frame[column])]}
        )

    def pupils(rng, groups):
        frame = pd.DataFrame({"room": PUPILS.room, "x": 1 + PUPILS.x, "z": ROW % 5})
        frame = frame.assign(arm=frame.room % 2).set_axis([f"PRIVATE{row}" for row in ROW])
        return spoilt(frame) if rng.random() < 0.5 and not inside_estimator else frame

    def refit(sample):
        sample = spoilt(sample).set_axis([f"PRIVATE{row}" for row in ROW])
        return peersim.fit("y ~ log(x) + z", sample, group="room", category="arm")

    keys = {"data": pupils, "groups": 30, "formula": "y ~ log(x) + z", "category": "arm"}
    keys |= {"estimators": refit if inside_estimator else "qmle", "replications": 6}
    failures = run_here(DESIGN | keys, out=tmp_path).failures()
    assert len(failures)
    assert all(cause in message for message in failures.message)
    assert not files_with(tmp_path, "PRIVATE") + files_with(tmp_path, "1e+60")
    if not inside_estimator:
        with pytest.raises(peersim.ConfigError, match="PRIVATE2"):
            peersim.simulate(DESIGN | keys, replication=failures.replication[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was started with")
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"formula": "y ~ x | school + kind"}, r"two factors after \|"),
        ({"estimators": {"method": "qmle", "formula": "y ~ x | school + kind"}}, "two factors"),
        ({"formula": "y ~ x", "estimators": {"method": "qmle", "formula": "y ~ kind"}}, "only in"),
        ({"formula": "y ~ x + kind | school"}, None),
    ],
)
def test_a_run_that_release_0_2_read_otherwise_is_not_extended(run_here, tmp_path, keys, cause):
    config = DESIGN | {"data": PUPILS.assign(school=PUPILS.room // 8)} | keys
    run_here(config, out=tmp_path)
    edit_manifest(tmp_path, f'"peersim": "{peersim.__version__}"', '"peersim": "0.2.0"')
    assert run_here(config, out=tmp_path).completeness == (2, 2)
    with pytest.raises(RunError, match=cause) if cause else nullcontext():
        run_here(config, replications=3, out=tmp_path)
    assert run_here(config, replications=3, out=tmp_path, overwrite=True).completeness == (3, 3)
