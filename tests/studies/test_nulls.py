"""The keys `nulls` and `level`, and an estimator's own `truth`."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import peersim
from peersim import ConfigError, PeersimWarning


def figure(study, parameter, statistic):
    return study.summary().set_index(["parameter", "statistic"])["value"][parameter, statistic]


def rejection_by_hand(study, parameter, null, level=0.95):
    rows = study.estimates().query("parameter == @parameter")
    return np.mean(abs(rows.estimate - null) / rows.std_error > stats.norm.isf((1 - level) / 2))


@pytest.mark.parametrize("name", ["beta3", "peer(x2)"])
def test_a_null_is_tested_at_the_level(small, run_here, name):
    study = run_here(small | {"nulls": {name: 0.7}, "level": 0.8}, replications=50)
    expected = rejection_by_hand(study, "beta3", 0.7, 0.8)
    assert figure(study, "beta3", "rejection") == pytest.approx(expected)
    assert expected != rejection_by_hand(study, "beta3", 1, 0.8)
    assert expected != rejection_by_hand(study, "beta3", 0.7)


def test_the_null_of_lambda_has_two_spellings(small, run_here):
    config = small | {"estimators": {"method": "qmle", "tests": "score"}}
    expected = run_here(config | {"null_lambda": 0}).summary()
    assert_frame_equal(run_here(config | {"nulls": {"lambda": 0}}).summary(), expected)


def test_a_truth_serves_where_the_design_gives_none(small, run_here):
    estimator = {"method": "reduced_form", "truth": {"x3": 2}}
    study = run_here(small | {"estimators": estimator})
    assert figure(study, "beta4", "bias") == pytest.approx(figure(study, "beta4", "mean") - 2)
    assert set(study.summary().query("statistic == 'bias'").parameter) == {"beta4"}


def test_a_true_lambda_is_also_the_one_tested(small, run_here):
    estimator = {"method": "qmle", "tests": "none", "truth": {"lambda": 0.1}}
    study = run_here(small | {"estimators": estimator})
    expected = rejection_by_hand(study, "lambda", 0.1)
    assert figure(study, "lambda", "rejection") == pytest.approx(expected)
    assert figure(study, "lambda", "coverage") == pytest.approx(1 - expected)


def test_each_estimators_tests_are_of_its_own_true_lambda(small, run_here):
    usual = {"method": "qmle", "tests": "lr"}
    own = usual | {"label": "own", "truth": {"lambda": 0.1}}
    config = small | {"estimators": [usual, own]}
    fitted = peersim.fit("y ~ x1 + peer(x2) + x3", peersim.simulate(config), group="group")

    def first_pvalues(keys):
        estimates = run_here(config | keys).estimates()
        return list(estimates.query("replication == 0 and parameter == 'lambda'").p_lr)

    expected = [fitted.lr_test(null).pvalue for null in (small["lambda"], 0.1, 0.2)]
    assert first_pvalues({}) == pytest.approx(expected[:2], rel=1e-5)
    assert first_pvalues({"null_lambda": 0.2}) == pytest.approx([expected[2]] * 2, rel=1e-5)


def test_a_true_lambda_makes_another_run_only_where_it_is_tested(small, run_here, tmp_path):
    def config(truth, tests, **keys):
        estimator = {"method": "qmle", "tests": tests, "truth": {"lambda": truth}}
        return small | {"estimators": estimator} | keys

    for truth in (0.1, 0.2):
        run_here(config(truth, "hausman"), out=tmp_path / "untested")
        run_here(config(truth, "lr", null_lambda=0), out=tmp_path / "null")
    run_here(config(0.1, "lr"), out=tmp_path / "tested")
    with pytest.raises(peersim.RunError, match=r"tested λ = 0\.1, and its true λ is now 0\.2"):
        run_here(config(0.2, "lr"), out=tmp_path / "tested")


def test_other_nulls_and_truths_need_no_new_draws_but_another_level_does(
    small, run_here, computed, tmp_path
):
    run_here(small, out=tmp_path)
    computed.clear()
    edited = small | {"nulls": {"beta2": 0}, "estimators": {"method": "qmle", "truth": {"x3": 2}}}
    run_here(edited, out=tmp_path)
    assert computed == []
    assert_frame_equal(peersim.load(tmp_path).summary(), run_here(edited).summary())
    with pytest.raises(peersim.RunError, match=r"'level' was 0\.95 and is now 0\.9"):
        run_here(edited | {"level": 0.9}, out=tmp_path)
    with pytest.raises(peersim.RunError, match="'null_lambda' was null and is now 0"):
        run_here(edited | {"nulls": {"lambda": 0}}, out=tmp_path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"nulls": {"lambda": 0}, "null_lambda": 0.1}, "'nulls.lambda' is 0, but 'null_lambda'"),
        ({"nulls": {"lambda": 1}}, "'nulls.lambda' must be at least -1 and below 1"),
        ({"nulls": {"sigma_alpha": 0}}, "any estimator. Did you mean 'sigma2_alpha'"),
        ({"nulls": {"beta4": 0}, "estimators": "cmle"}, "'nulls.beta4' is not a parameter"),
        ({"nulls": {"x1": 0, "beta2": 1}}, "is given twice"),
        ({"nulls": {"gamma2": 1}}, "follows from the value for 'lambda'"),
        ({"level": 95}, "'level' must be below 1"),
        ({"estimators": {"method": "cmle", "truth": {"x3": 1}}}, "not a parameter of 'cmle'"),
        (
            {"estimators": {"method": "qmle", "tests": "lr", "truth": {"lambda": -1}}},
            "'estimators.truth.lambda' must be above -1 here",
        ),
    ],
)
def test_refusals(small, keys, message):
    with pytest.raises(ConfigError, match=message):
        peersim.Experiment(**small | keys)


@pytest.mark.parametrize("other", [{"method": "cmle", "formula": "y ~ x1 + x2"}, lambda sample: 0])
def test_a_null_may_be_for_what_only_one_estimator_reports(small, other):
    keys = {"nulls": {"x2": 0}, "estimators": ["qmle", other]}
    assert peersim.Experiment(**small | keys).designs == ["small"]


def test_a_level_that_looks_like_a_significance_level_warns(small, run_here):
    with pytest.warns(PeersimWarning, match="give 0.95"):
        run_here(small | {"level": 0.05})


def test_power_is_at_the_level_and_its_null_replaces_the_experiments(small):
    config = small | {"level": 0.9, "nulls": {"lambda": 0.1}}
    options = {"null_lambda": 0.3, "replications": 40, "jobs": 1, "progress": False}
    plan = peersim.power(config, **options)
    usual = peersim.power(small, **options)
    assert "Power of the 10% score test of λ = 0.3" in plan.summary()
    ratio = (stats.norm.ppf([0.95, 0.8]).sum() / stats.norm.ppf([0.975, 0.8]).sum()) ** 2
    assert plan.asymptotic_groups == pytest.approx(ratio * usual.asymptotic_groups, abs=1)
