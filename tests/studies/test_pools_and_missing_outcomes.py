"""The paper's design with pools and unseen outcomes."""

import numpy as np
import pytest
from noted import noted
from pandas.testing import assert_frame_equal

import peersim
from peersim.simulation.execution import chunks

POOLS, MISSING = {"pools": {"groups": 3, "variance": 4}}, {"missing_outcomes": 0.4}
ESTIMATORS = [
    {"method": "qmle", "tests": "score,robust_lr"},
    {"method": "qmle", "likelihood": "full", "missing": "drop"},
    {"method": "qmle", "likelihood": "restricted", "missing": "model", "group_effect": False},
    {"method": "qmle", "formula": "y ~ x1 + x3"},
    {"method": "cmle"},
    {"method": "cmle", "missing": "model"},
    {"method": "graham"},
    {"method": "2sls"},
    {"method": "naive_ols"},
]


def uniform(low, high):
    return {"group_size": {"distribution": "uniform", "low": low, "high": high}}


@pytest.fixture
def config(small):
    return small | {"groups": 80, "replications": 4, "error": {"variance": [0.5, 1.5]}}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        POOLS,
        MISSING,
        POOLS | MISSING,
        MISSING
        | {"pools": {"groups": 2}, "covariates": "same", "groups": 200, "missing_outcomes": 0.6},
        POOLS | MISSING | uniform(10, 40),
    ],
)
def test_fit_gives_the_stored_estimates(config, assert_refits, keys):
    formula = "y ~ x1 + peer(x2) + x3" + (" | pool" if "pools" in keys else "")
    estimators = ESTIMATORS + ([] if "pools" in keys else [{"method": "gmm"}])
    config |= keys | {"estimators": estimators}
    assert_refits(config, formula, group="group", category="category")


def test_the_pools_their_effects_and_the_gaps(small):
    quiet = {"error": {"variance": 1e-8}, "group_effect": {"variance": 0}, "covariates": "none"}
    sample = peersim.simulate(small | quiet | POOLS | MISSING, groups=3001)
    by_pool = sample.groupby("pool")
    assert by_pool.group.nunique().tolist() == [3] * 1000 + [1]
    assert sample.y.isna().mean() == pytest.approx(0.4, abs=0.02)
    assert by_pool.y.std().max() < 1e-3
    assert (by_pool.y.mean() * (1 - 0.5)).var() == pytest.approx(4, rel=0.15)
    sizes = sample.groupby("group").agg(size=("pool", "size"), pool=("pool", "first"))
    assert abs(np.corrcoef(sizes["size"], sizes.pool)[0, 1]) < 0.07


@pytest.mark.slow
def test_a_replication_is_the_same_in_any_batch(config, run_here, monkeypatch):
    labelled = [one | {"label": str(i)} for i, one in enumerate(ESTIMATORS)]
    config |= POOLS | MISSING | {"estimators": labelled, "replications": 9}
    together = run_here(config).estimates()
    monkeypatch.setattr(chunks, "_BATCH_ROWS", 1)
    assert_frame_equal(run_here(config).estimates(), together, check_exact=True)


def test_the_first_guess_of_power_allows_for_what_is_lost(small):
    def guess(**keys):
        plan = peersim.power(small | {"lambda": 0.1} | keys, replications=1, max_groups=10, jobs=1)
        return plan.asymptotic_groups, noted(plan, "power_of_wrong_model")

    whole = guess()[0]
    pooled, lossy = guess(**POOLS)[0], guess(**POOLS | MISSING)[0]
    assert 1.1 * whole < pooled < lossy / 1.3
    assert guess(missing_outcomes=1e-9)[0] == pytest.approx(whole, rel=0.2)
    assert guess(**MISSING)[1] == [{"key": "missing: drop"}]
    assert not guess(**MISSING, estimators={"method": "qmle", "missing": "model"})[1]
