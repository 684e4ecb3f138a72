"""Every release must open, replay and extend the runs that earlier releases stored."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import peersim
from peersim.estimators import ESTIMATORS

DATA = Path(__file__).parents[1] / "data"
KEYS = ["design", "groups", "estimator", "parameter", "statistic"]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(DATA / "run_v1", tmp_path / "run")


@pytest.mark.parametrize("lacking", ["summary.csv", "chunks"])
def test_version_1_opens_whole_from_its_chunks_or_its_summary(folder, lacking):
    stored = pd.read_csv(folder / "summary.csv").set_index(KEYS)[["value", "mcse"]]
    (folder / lacking).rename(folder / "elsewhere")
    study = peersim.load(folder)
    assert study.completeness == (72, 72)
    assert_frame_equal(study.summary().set_index(KEYS).loc[stored.index, stored.columns], stored)
    assert len(study.compare()) == 10
    assert "Table 7" in study.table()


def test_version_1_keeps_its_failures_and_replays_its_samples(folder):
    study = peersim.load(folder)
    stored = pd.read_csv(folder / "failures.csv").drop(columns="replay")
    assert study.failures()[stored.columns].to_dict("list") == stored.to_dict("list")

    design = "swept[lambda=0.5]"
    sample = peersim.simulate(folder, design=design, groups=50, replication=7)
    refit = peersim.fit("y ~ 1", sample, group="group", category="category")
    wanted = "groups == 50 and replication == 7 and estimator == 'qmle' and parameter == 'lambda'"
    estimates = study.estimates().query(wanted).set_index("design")["estimate"]
    assert refit.params["lambda"] == pytest.approx(estimates[design], abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*was started with")
def test_version_1_can_be_extended_from_its_configs(folder):
    configs = [DATA / "run_v1_configs" / f"{name}.yaml" for name in ("swept", "fixed_4_hetero_2")]
    before = peersim.load(folder).estimates()
    study = peersim.run(
        configs, groups=[20, 50], replications=15, seed=5, out=folder, jobs=1, progress=False
    )
    assert study.completeness == (90, 90)
    assert_frame_equal(study.estimates().query("replication < 12").reset_index(drop=True), before)


@pytest.mark.filterwarnings("ignore:.*was started with")
def test_an_option_that_is_added_later_counts_only_off_its_default(
    folder, small, run_here, computed, monkeypatch, tmp_path
):
    class Later(ESTIMATORS["qmle"]):
        added: int = 0

        title = ESTIMATORS["qmle"].title
        capabilities = ESTIMATORS["qmle"].capabilities

    def chunk_folders(out):
        run_here(small | {"estimators": "qmle"}, out=tmp_path / out)
        return [path.name for path in (tmp_path / out / "chunks").iterdir()]

    before = chunk_folders("before")
    monkeypatch.setitem(ESTIMATORS, "qmle", Later)
    assert chunk_folders("after") == before

    computed.clear()
    configs = [DATA / "run_v1_configs" / f"{name}.yaml" for name in ("swept", "fixed_4_hetero_2")]
    run_here(configs, groups=[20, 50], replications=12, seed=5, out=folder)
    assert computed == []
    with pytest.raises(peersim.RunError, match=r"'estimators\.qmle\.added' was null and is now 1"):
        run_here(small | {"estimators": {"method": "qmle", "added": 1}}, out=tmp_path / "before")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was started with")
def test_version_2_opens_replays_and_can_be_extended(tmp_path, run_here):
    folder = shutil.copytree(DATA / "run_v2", tmp_path / "run_v2")
    study = peersim.load(folder)  # Its data are not there yet.
    stored = pd.read_csv(folder / "summary.csv").set_index(KEYS)[["value", "mcse"]]
    assert_frame_equal(study.summary().set_index(KEYS).loc[stored.index, stored.columns], stored)
    before = study.estimates()

    configs = shutil.copytree(DATA / "run_v2_configs", tmp_path / "run_v2_configs")
    wanted = "replication == 3 and estimator == 'qmle' and parameter == 'lambda'"
    for design, estimate in before.query(wanted).set_index("design")["estimate"].items():
        sample = peersim.simulate(folder, design=design, replication=3)
        refit = peersim.fit("y ~ x1 + peer(x2) + x3 | pool", sample, group="group")
        assert refit.params["lambda"] == pytest.approx(estimate, abs=1e-6)

    extended = run_here(sorted(configs.glob("*.yaml")), replications=8, out=folder)
    assert extended.completeness == (24, 24)
    assert_frame_equal(extended.estimates().query("replication < 6").reset_index(drop=True), before)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was started with")
def test_version_3_keeps_its_intervals_and_its_table_and_can_be_extended(tmp_path, run_here):
    folder = shutil.copytree(DATA / "run_v3", tmp_path / "run_v3")
    stored = pd.read_csv(folder / "summary.csv").set_index(KEYS)[["value", "mcse"]]
    (folder / "summary.csv").unlink()
    study = peersim.load(folder)
    assert_frame_equal(study.summary().set_index(KEYS).loc[stored.index, stored.columns], stored)
    rows = (folder / "tables" / "main.txt").read_text(encoding="utf-8").splitlines()[6:8]
    shown = [line.split() for line in study.table(name="main").splitlines()]
    assert all(row.split() in shown for row in rows)
    before = study.estimates()

    wanted = "replication == 3 and estimator == 'qmle' and parameter == 'lambda'"
    for fitted in before.query(wanted).itertuples():
        sample = peersim.simulate(folder, design=fitted.design, replication=3)
        refit = peersim.fit("y ~ x + peer(x) + girl", sample, group="group")
        (ends,) = refit.lr_interval(level=0.9)
        assert ends == pytest.approx((fitted.lr_lower, fitted.lr_upper), abs=1e-6)

    extended = run_here(DATA / "run_v3_configs" / "drawn.yaml", replications=8, out=folder)
    assert extended.completeness == (16, 16)
    assert_frame_equal(extended.estimates().query("replication < 6").reset_index(drop=True), before)
