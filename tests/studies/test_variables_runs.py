"""A run with `variables` gives what `fit` gives on each frame, however it is cut up."""

import gc

import numpy as np
import pandas as pd
import pytest

import peersim
from peersim.estimators import ESTIMATORS
from peersim.model.numerics.compiled import current_job
from peersim.simulation.config.experiment import designs_of
from peersim.simulation.execution import chunks

QUIET = {"jobs": 1, "progress": False}
PLAIN = {
    "groups": 60,
    "group_size": {"distribution": "uniform", "low": 2, "high": 6},
    "variables": {
        "x": {"mean": 1e4, "variance": 9},
        "girl": {"distribution": "bernoulli", "p": 0.5},
        "grade": {"distribution": "poisson", "mean": 1},
        "level": "np.minimum(grade, 2)",
        "rare": {"distribution": "bernoulli", "p": 0.01},
        "tutor": {"distribution": "bernoulli", "p": 0.5, "per": "group"},
    },
    "formula": "y ~ x + peer(x) + peer(girl) + tutor",
    "beta": {"x": 1, "peer(girl)": 2, "tutor": 1},
    "lambda": 0.3,
}
POOLS = {"pools": {"groups": 4}, "formula": f"{PLAIN['formula']} | pool"}
GAPS = {"missing_outcomes": 0.2}
CATEGORIES = {"category": "tutor", "error": {"variance": [1, 3]}}
PUPILS = peersim.example_data()
ROSTER = {
    "data": PUPILS,
    "group": "team",
    "variables": {"treated": {"distribution": "bernoulli", "p": 0.5}, "both": "treated * baseline"},
    "formula": "score ~ baseline + treated + peer(treated) + both | school",
    "beta": {"baseline": 1, "treated": 1},
    "lambda": 0.3,
}
WITH_GAPS = PUPILS.assign(baseline=PUPILS["baseline"].mask(PUPILS.index % 17 == 0))


def qmle(formula=None, **options):
    return {"method": "qmle", **options} | ({"formula": formula} if formula else {})


# Each has a design, an estimator, and whether most of its samples should be prepared together.
CASES = {
    **{name: (PLAIN | CATEGORIES, {"method": name}, True) for name in ("qmle", "cmle", "gmm")},
    "graham": (PLAIN | {"error": {"variance": [1, 4]}}, {"method": "graham"}, True),
    "wald": (
        PLAIN | CATEGORIES | {"formula": "y ~ 1", "beta": {}, "groups": 4000},
        {"method": "wald"},
        True,
    ),
    **{
        name: (PLAIN | POOLS | GAPS, {"method": name}, True)
        for name in ("naive_ols", "2sls", "reduced_form")
    },
    "instrument": (
        PLAIN | POOLS,
        {"method": "2sls", "formula": "y ~ x + girl | pool", "instrument": "peer(girl)"},
        True,
    ),
    "pools and gaps": (PLAIN | POOLS | GAPS | CATEGORIES, qmle(), True),
    "cmle with gaps": (PLAIN | POOLS | GAPS, {"method": "cmle"}, True),
    "dropped rows": (PLAIN | GAPS, qmle(), True),
    "few gaps": (PLAIN | POOLS | {"missing_outcomes": 0.003}, qmle(), True),
    "merged categories": (PLAIN | CATEGORIES, qmle(categories=False), True),
    "large groups": (
        PLAIN | POOLS | GAPS | {"group_size": {"distribution": "poisson", "mean": 25}},
        qmle(),
        True,
    ),
    "one size": (
        PLAIN | {"group_size": {"distribution": "fixed", "size": 3}},
        qmle(group_effect=False),
        True,
    ),
    "own formula": (PLAIN | POOLS, qmle("y ~ girl * x + group_mean(x) + log(group_size())"), True),
    "factor": (PLAIN, qmle("y ~ x + C(level) + peer(C(level))"), True),
    "rare dummy": (PLAIN, qmle("y ~ x + rare"), True),
    "peer s.d.": (PLAIN | POOLS, qmle("y ~ x + peer_sd(x) | pool"), True),
    "drawn pools": (PLAIN, qmle("y ~ x + peer(girl) | tutor"), True),
    "a variable named pool": (
        PLAIN | {"variables": PLAIN["variables"] | {"pool": "tutor"}},
        qmle("y ~ x + peer(girl) | pool"),
        True,
    ),
    "other outcome": (PLAIN, qmle("exp(y / 1e5) ~ girl"), True),
    "scaled": (PLAIN, qmle("y ~ scale(x) + girl"), False),
    "centred variable": (
        PLAIN | {"variables": PLAIN["variables"] | {"z": "center(x)"}},
        qmle("y ~ z"),
        True,
    ),
    "two pools": (PLAIN | POOLS, qmle("y ~ x | pool + level"), False),
    "roster": (ROSTER, qmle(), True),
    "resampled roster": (ROSTER | {"groups": 50}, {"method": "reduced_form"}, True),
    "roster with gaps": (ROSTER | {"data": WITH_GAPS}, qmle(), True),
    "gaps and no pools": (
        ROSTER | {"data": WITH_GAPS, "formula": "score ~ treated + peer(baseline)", "beta": {}},
        qmle(missing="model"),
        False,
    ),
}


def test_every_estimator_is_tried():
    assert {estimator["method"] for _, estimator, _ in CASES.values()} == set(ESTIMATORS)


def estimates(config, replications, **options):
    return peersim.run(config, replications=replications, **QUIET | options).estimates()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_replication_is_the_fit_of_its_frame_whatever_its_batch(name, monkeypatch):
    keys, estimator, is_batched = CASES[name]
    config = keys | {"estimators": [estimator]}
    found = estimates(config, 6)

    (design,) = designs_of(config)
    process = design.process
    options = dict(estimator)
    options["estimator"] = options.pop("method")
    formula = options.pop("formula", process.formula)
    roles = {"group": process.roles.group, "category": process.roles.category}
    together = 0
    for k in range(6):
        batch = design.draw(design.groups[0], range(k, k + 1))
        together += len(list(process.viewer(design.estimators[0]).batched(batch)))
        result = peersim.fit(formula, process.frame(batch, 0), **roles, **options)
        own = found[found["replication"] == k].set_index("parameter").dropna(subset="estimate")
        assert set(own.index) == set(result.params.dropna().index)
        scale = result.std_errors[own.index].fillna(1).clip(upper=1e9)
        assert ((own["estimate"] - result.params[own.index]).abs() < 1e-5 * scale).all()
        np.testing.assert_allclose(own["std_error"], result.std_errors[own.index], rtol=1e-5)
    assert (together >= 3) == is_batched

    monkeypatch.setattr(chunks, "_BATCH_ROWS", 1)
    pd.testing.assert_frame_equal(estimates(config, 6), found, check_exact=True)


@pytest.mark.slow
def test_a_run_is_extended_and_shared_among_workers_with_the_same_numbers(tmp_path):
    config = PLAIN | POOLS | GAPS | {"estimators": ["qmle", qmle("y ~ girl | pool", label="own")]}
    estimates(config, 7, out=tmp_path)
    extended = estimates(config, 30, out=tmp_path, groups=[40, 60], jobs=2)
    pd.testing.assert_frame_equal(
        extended, estimates(config, 30, groups=[40, 60]), check_exact=True
    )
    replayed = peersim.simulate(tmp_path, groups=40, replication=9)
    assert replayed.equals(peersim.simulate(config, groups=40, replication=9))


@pytest.mark.slow
@pytest.mark.parametrize("keys", [PLAIN, PLAIN | POOLS | GAPS, ROSTER])
def test_no_batch_waits_for_the_garbage_collector(keys):
    """It runs so seldom that memory would grow with the replications."""
    own = qmle(intervals=["lr", "cautious"], tests=["score", "robust_lr", "hausman"])
    (design,) = designs_of(keys | {"estimators": [own, "cmle", "2sls", "reduced_form"]})
    chunk = chunks.Chunk(design, design.groups[0], range(3), current_job.get())
    chunks.compute(chunk)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        chunks.compute(chunk)
        gc.collect()
        kinds = {type(one).__name__ for one in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not kinds & {"Sample", "Blocks", "Roster", "Dataset", "DataFrame"}


def test_an_edited_variable_is_another_run(tmp_path):
    estimates(PLAIN, 2, out=tmp_path)
    edited = PLAIN | {"variables": PLAIN["variables"] | {"x": {"variance": 9}}}
    with pytest.raises(peersim.RunError, match=r"variables\.x"):
        estimates(edited, 4, out=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [qmle("score ~ tutor"), lambda sample: sample.tutor.mean()])
def test_a_change_to_a_column_that_only_an_estimator_reads_is_another_run(tmp_path, estimator):
    config = ROSTER | {"estimators": [estimator]}
    estimates(config, 2, out=tmp_path)
    with pytest.raises(peersim.RunError, match="the data have changed"):
        estimates(config | {"data": PUPILS.assign(tutor=2 * PUPILS["tutor"])}, 4, out=tmp_path)


@pytest.mark.slow
def test_a_resample_keeps_a_part_of_the_id_that_only_an_estimator_reads():
    pupils = PUPILS.assign(grade=PUPILS.groupby("school")["team"].rank("dense") - 1)
    config = ROSTER | {"data": pupils, "group": ["school", "grade"], "groups": 60}
    config |= {"formula": "score ~ treated", "beta": {}, "estimators": [qmle("score ~ grade")]}
    assert set(peersim.simulate(config)["grade"]) <= set(pupils["grade"])


def test_a_variable_that_is_undefined_in_one_sample_fails_only_that_one():
    variables = PLAIN["variables"] | {"u": "normal", "root": "sqrt(u + 3)"}
    study = peersim.run(PLAIN | {"variables": variables}, replications=12, **QUIET)
    without_root = PLAIN | {"variables": PLAIN["variables"] | {"u": "normal"}}
    samples = [peersim.simulate(without_root, replication=k) for k in range(12)]
    expected = [k for k, sample in enumerate(samples) if sample["u"].min() < -3]
    assert 0 < len(expected) < 12
    assert study.failures()["replication"].tolist() == expected
    assert "in the variable 'root'" in study.failures()["message"][0]
