"""Tables and figures say when an estimator fits another model than the design's."""

import pytest

import peersim


def graham(sample):
    return 0.5


@pytest.fixture
def config(small):
    built_in = ["qmle", "cmle", {"method": "graham", "label": "cv"}]
    return small | {"error": {"variance": [0.5, 1.5]}, "estimators": [*built_in, graham]}


def remarks(study):
    return [line for line in study.table("csv").splitlines() if "difference of model" in line]


@pytest.mark.parametrize(
    ("peer_mean", "named"),
    [("leave_out", "of cv are for Graham's full-mean"), ("full", "CMLE are for the leave-out")],
)
def test_only_the_estimators_of_the_other_model_are_named(
    config, run_here, tmp_path, peer_mean, named
):
    run_here(config | {"peer_mean": peer_mean}, out=tmp_path)
    found = remarks(peersim.load(tmp_path))
    assert any(named in remark for remark in found)
    assert all(f"the samples are drawn with peer_mean: {peer_mean}." in one for one in found)
    assert not any("graham" in remark for remark in found)


def test_there_is_no_note_where_the_models_agree(config, run_here):
    assert remarks(run_here(config | {"estimators": "qmle"})) == []
    assert remarks(run_here(config | {"estimators": "graham", "peer_mean": "full"})) == []


def test_a_sweep_has_the_note_in_each_estimators_table(config, run_here):
    sweep = {"peer_mean": ["leave_out", "full"]}
    of_qmle, *of_graham = remarks(
        run_here(config | {"estimators": ["qmle", "graham"], "sweep": sweep})
    )
    assert "some samples are drawn with peer_mean: full" in of_qmle
    assert ["peer_mean: leave_out." in remark for remark in of_graham] == [True, True]


@pytest.mark.parametrize(
    ("outcome", "is_named"), [("I(2 * y)", True), ("I(~(y > 0))", True), ("y", False)]
)
def test_a_transformed_outcome_has_no_true_values(small, run_here, outcome, is_named):
    own = {"method": "qmle", "formula": f"{outcome} ~ x1 + peer(x2) + x3"}
    study = run_here(small | {"estimators": [own]})
    scored = {"bias", "rmse", "coverage", "rejection", "score_rejection"}
    assert scored & set(study.summary().statistic) == (set() if is_named else scored)
    assert (f"is {outcome}, to which" in study.table("csv")) == is_named
    assert ("True value" in study.table()) != is_named


def test_a_transformed_outcome_is_still_tested_against_a_stated_null(small, run_here):
    own = {"method": "qmle", "formula": "I(2 * y) ~ x1 + peer(x2) + x3", "label": "doubled"}
    summary = run_here(small | {"estimators": [own, "qmle"], "null_lambda": 0}).summary()
    figures = summary.query("parameter == 'lambda'").set_index(["estimator", "statistic"]).value
    for rate in ("rejection", "score_rejection"):
        assert figures["doubled", rate] == figures["qmle", rate]
    assert "coverage" not in figures["doubled"]
