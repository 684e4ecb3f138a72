"""Tables and figures say when an estimator fits another model than the design's."""

import json

import pytest
from noted import noted

import peersim


def graham(sample):
    return 0.5


@pytest.fixture
def config(small):
    built_in = ["qmle", "cmle", {"method": "graham", "label": "cv"}]
    return small | {"error": {"variance": [0.5, 1.5]}, "estimators": [*built_in, graham]}


@pytest.mark.parametrize(
    ("peer_mean", "named"), [("leave_out", ["cv"]), ("full", ["QMLE", "CMLE"])]
)
def test_only_the_estimators_of_the_other_model_are_named(
    config, run_here, notes_of, tmp_path, peer_mean, named
):
    run_here(config | {"peer_mean": peer_mean}, out=tmp_path)
    found = noted(notes_of(peersim.load(tmp_path)), "other_peer_mean")
    assert [name for note in found for name in note["estimators"]] == named
    assert {(note["is_full"], note["is_mixed"]) for note in found} == {(peer_mean == "full", False)}


@pytest.mark.parametrize(
    "keys", [{"estimators": "qmle"}, {"estimators": "graham", "peer_mean": "full"}]
)
def test_there_is_no_note_where_the_models_agree(config, run_here, notes_of, keys):
    assert not noted(notes_of(run_here(config | keys)), "other_peer_mean")


def test_a_sweep_has_the_note_in_each_estimators_table(config, run_here, notes_of):
    sweep = {"peer_mean": ["leave_out", "full"]}
    study = run_here(config | {"estimators": ["qmle", "graham"], "sweep": sweep})
    of_qmle, *of_graham = noted(notes_of(study), "other_peer_mean")
    assert of_qmle == {"estimators": ["QMLE"], "is_full": True, "is_mixed": True}
    assert of_graham == [{"estimators": ["graham"], "is_full": False, "is_mixed": True}] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "is_named"),
    [("I(2 * y)", True), ("I(~(y > 0))", True), ("x2", True), ("y", False), ("`Y`", False)],
)
@pytest.mark.parametrize(
    "keys", [{}, {"variables": {"x1": "normal", "x2": "normal"}, "formula": "y ~ x1"}]
)
def test_another_outcome_has_no_true_values(small, run_here, notes_of, keys, outcome, is_named):
    own = {"method": "qmle", "formula": f"{outcome} ~ x1"}
    study = run_here(small | keys | {"estimators": [own]})
    scored = {"bias", "rmse", "coverage", "rejection", "score_rejection"}
    assert scored & set(study.summary().statistic) == (set() if is_named else scored)
    named = [note["outcome"] for note in noted(notes_of(study), "other_outcome")]
    assert named == [outcome] * is_named
    assert ("True value" in study.table()) != is_named


@pytest.mark.slow
def test_version_2_did_not_record_a_transformed_outcome(small, run_here, tmp_path):
    own = {"method": "qmle", "formula": "I(2 * y) ~ x1"}
    table = run_here(small | {"estimators": [own]}, out=tmp_path).table()
    path = tmp_path / "manifest.json"
    manifest = json.loads(path.read_text(encoding="utf-8"))
    del manifest["designs"][0]["other_outcomes"]
    path.write_text(json.dumps(manifest | {"format_version": 2}), encoding="utf-8")
    assert peersim.load(tmp_path).table() == table


def test_a_transformed_outcome_is_still_tested_against_a_stated_null(small, run_here):
    own = {"method": "qmle", "formula": "I(2 * y) ~ x1 + peer(x2) + x3", "label": "doubled"}
    summary = run_here(small | {"estimators": [own, "qmle"], "null_lambda": 0}).summary()
    figures = summary.query("parameter == 'lambda'").set_index(["estimator", "statistic"]).value
    for rate in ("rejection", "score_rejection"):
        assert figures["doubled", rate] == figures["qmle", rate]
    assert "coverage" not in figures["doubled"]
