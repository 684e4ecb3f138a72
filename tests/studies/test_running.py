import io
from html import escape

import numpy as np
import pandas as pd
import pytest
from noted import noted, only
from pandas.testing import assert_frame_equal

import peersim


@pytest.mark.slow
def test_a_replication_does_not_depend_on_what_else_is_run(small, run_here):
    alone = run_here(small).estimates()
    more = small | {"groups": [20, 30], "replications": 40, "estimators": ["cmle", "qmle"]}
    among = run_here([small | {"name": "other", "lambda": 0}, more], jobs=2).estimates()
    same = "design == 'small' and groups == 30 and estimator == 'qmle' and replication < 12"
    assert_frame_equal(among.query(same).reset_index(drop=True), alone, check_exact=True)
    assert not np.isin(run_here(small, seed=1).estimates().estimate[0], alone.estimate)


def test_the_summary_is_of_the_estimates(small, run_here):
    study = run_here(small | {"null_lambda": 0.2}, replications=60)
    draws = study.estimates().query("parameter == 'lambda'")
    figures = study.summary().query("parameter == 'lambda'").set_index("statistic").value
    assert figures["median"] == pytest.approx(draws.estimate.median())
    assert figures["bias"] == pytest.approx(draws.estimate.mean() - 0.5)
    assert figures["rejection"] == (abs(draws.estimate - 0.2) > 1.959964 * draws.std_error).mean()
    assert figures["coverage"] == (abs(draws.estimate - 0.5) < 1.959964 * draws.std_error).mean()
    assert figures["score_rejection"] == (draws.p_score < 0.05).mean()


def test_fitting_a_simulated_sample_gives_its_replication(small, run_here):
    stored = run_here(small).estimates().query("replication == 7 and parameter == 'lambda'")
    sample = peersim.simulate(small, replication=7)
    fitted = peersim.fit("y ~ x1 + peer(x2) + x3", sample, group="group")
    assert fitted.params["lambda"] == pytest.approx(stored.estimate.item(), abs=1e-6)


def test_a_sweep_adds_columns_and_has_a_row_for_each_design(small, run_here, tmp_path):
    sweep = {"lambda": [-0.2, 0.4], "error.variance": [1, [0.5, 1.5]]}
    study = run_here(small | {"sweep": sweep}, out=tmp_path)
    header = (tmp_path / "summary.csv").read_text().splitlines()[0]
    assert header == "design,groups,estimator,parameter,statistic,value,mcse,lambda,error.variance"
    for frame in (study.summary(), study.estimates()):
        assert frame["lambda"].unique().tolist() == [-0.2, 0.4]
        assert frame["error.variance"].unique().tolist() == ["1", "[0.5, 1.5]"]
    table = pd.read_csv(io.StringIO(study.table("csv")), skiprows=1, nrows=4)
    assert table["True value"].tolist() == [-0.2, -0.2, 0.4, 0.4]


def test_a_sweep_shows_the_tested_value_of_each_peer_effect(small, run_here):
    keys = {"estimators": "graham", "category_from_size": 4, "sweep": {"null_lambda": [0.75]}}
    rows = [line.split(",") for line in run_here(small | keys).table("csv").splitlines()]
    assert {(row[2], row[3]) for row in rows if row[0] == "30 groups"} == {
        ("0.500", "0.750"),
        ("4.000", "16.000"),
    }


def test_names_stay_text(small, run_here, tmp_path):
    name, out = "../a_b 5% & <i>", tmp_path / "deep" / "out"
    study = run_here(
        small | {"name": name, "estimators": {"method": "qmle", "label": "x/y"}}, out=out
    )
    assert all(out in path.parents for path in tmp_path.rglob("*") if path.is_file())
    assert set(pd.read_csv(out / "summary.csv").design) == {name}
    assert escape(name) in study.table("html")
    assert r"a\_b 5\% \&" in study.table("latex")


def test_the_notes_give_the_share_of_undefined_tests(small, run_here, notes_of, monkeypatch):
    def undefined(config):
        kinds = noted(notes_of(run_here(config)), "irregular_kind")
        return [kind for kind in kinds if "undefined" in kind["label"]]

    assert not undefined(small | {"groups": 200})
    every_third = property(lambda test: np.where(np.arange(12) % 3, 0.5, np.nan))
    monkeypatch.setattr("peersim.inference.fit.ChiSquare.pvalue", every_third)
    (kind,) = undefined(small)
    assert kind["label"] == "Score test undefined"
    assert only(kind["fits"], "irregular_fit")["fit"] == "QMLE"
    assert only(kind["fits"], "share_at") == {"share": "33.3%", "groups": 30, "is_first": True}


@pytest.mark.parametrize("options", [{"jobs": 0}, {"replications": 0}, {"cluster": ""}])
def test_bad_arguments_make_no_folder(small, run_here, tmp_path, options):
    with pytest.raises(peersim.ConfigError, match=f"'{next(iter(options))}' must"):
        run_here(small, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_bound_of_lambda_can_be_tested_where_no_group_is_a_pair(small, run_here):
    sizes = {"distribution": "uniform", "low": 3, "high": 6}
    config = small | {"group_size": sizes, "lambda": -0.8}
    at, near = (
        run_here(config | {"null_lambda": null}).estimates().query("parameter == 'lambda'").p_score
        for null in (-1, -1 + 1e-9)
    )
    np.testing.assert_allclose(at, near, rtol=1e-5, equal_nan=False)


def test_numpy_numbers_are_plain_in_a_refusal_of_tables():
    with pytest.raises(peersim.ConfigError, match=r"cannot be \[1, 8\]"):
        peersim.replicate(np.array([1, 8]))


def test_a_study_in_memory_does_not_point_to_a_file(small, run_here, notes_of):
    study = run_here(small)
    assert not only(notes_of(study), "in_summary")["in_folder"]
    assert "summary.csv" not in study.table("csv")
