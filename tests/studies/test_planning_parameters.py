"""`power` for any parameter and estimator, held against separate runs."""

import json
import math

import pytest
from noted import codes, only
from typer.testing import CliRunner

import peersim
from peersim.cli.commands import app

QUIET = {"jobs": 1, "progress": False}
DRAWN = {
    "group_size": {"distribution": "uniform", "low": 2, "high": 6},
    "variables": {"x": "normal"},
    "formula": "y ~ x + peer(x)",
    "lambda": 0.2,
    "beta": {"x": 1, "peer(x)": 0.4},
    "estimators": ["reduced_form", "qmle"],
}


def on_roster():
    return {
        "data": peersim.example_data(),
        "group": "team",
        "variables": {"x": {"distribution": "bernoulli", "p": 0.5}},
        "formula": "score ~ x + peer(x) | school",
        "lambda": 0.2,
        "beta": {"x": 1, "peer(x)": 0.9},
        "estimators": ["reduced_form", "qmle"],
    }


def assert_confirmed(plan, config, statistic):
    study = peersim.run(config, groups=plan.groups, replications=1000, seed=99, **QUIET)
    found = study.summary().set_index(["parameter", "statistic"]).loc[plan.parameter, statistic]
    assert abs(found["value"] - plan.target) < 3 * math.hypot(found["mcse"], plan.mcse)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["reduced_form", "qmle"])
@pytest.mark.parametrize("keys", [DRAWN.copy, on_roster], ids=["drawn", "roster"])
def test_a_separate_run_confirms_the_power_for_a_peer_mean(keys, estimator):
    config = keys() | {"estimators": [estimator]}
    plan = peersim.power(config, parameter="peer(x)", replications=1000, **QUIET)
    assert (plan.estimator, plan.test, plan.null_value) == (estimator, "wald", 0)
    assert plan.true_value == (config["beta"]["peer(x)"] if estimator == "qmle" else None)
    assert_confirmed(plan, config | {"nulls": {"peer(x)": 0}}, "rejection")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "test", "keys"),
    [
        ("qmle", "robust_lr", {}),
        ("2sls", "anderson_rubin", {}),
        ("cmle", "wald", {}),
        ("graham", "wald", {"peer_mean": "full", "error": {"variance": [0.2, 2]}}),
    ],
)
def test_lambda_has_the_test_that_fit_reports(estimator, test, keys):
    config = {"group_size": DRAWN["group_size"], "lambda": 0.3, "null_lambda": 0.1} | keys
    plan = peersim.power(
        config | {"estimators": estimator}, estimator=estimator, replications=1000, **QUIET
    )
    assert (plan.parameter, plan.test, plan.null_value) == ("lambda", test, 0.1)
    scored = {"method": estimator} | ({} if test == "wald" else {"tests": [test]})
    statistic = "rejection" if test == "wald" else f"{test}_rejection"
    assert_confirmed(plan, config | {"estimators": scored}, statistic)


def test_the_null_is_the_experiments():
    config = DRAWN | {"nulls": {"peer(x)": -0.4}}
    near, far = (
        peersim.power(one, parameter="peer(x)", estimator="qmle", replications=100, **QUIET)
        for one in (DRAWN, config)
    )
    assert far.null_value == -0.4
    assert far.groups < near.groups / 2


def test_a_function_may_give_an_error_or_an_interval():
    def with_error(frame):
        means = frame.groupby("group")["x"].mean()
        return {"mean": (means.mean(), means.sem())}

    def with_interval(frame):
        mean, error = with_error(frame)["mean"]
        return {"mean": (mean, mean - 1.959964 * error, mean + 1.959964 * error)}

    config = DRAWN | {"variables": {"x": {"mean": 0.3}}, "estimators": [with_error, with_interval]}
    first, second = (
        peersim.power(config, parameter="mean", estimator=name, replications=30, **QUIET)
        for name in ("with_error", "with_interval")
    )
    assert 12 < first.groups == second.groups < 60


def test_it_says_when_bias_passes_for_power():
    config = DRAWN | {"estimators": ["naive_ols", "qmle"], "lambda": 0.5}
    naive, qmle = (
        peersim.power(config, estimator=name, replications=100, **QUIET)
        for name in ("naive_ols", "qmle")
    )
    assert only(naive, "power_with_bias")["centre"] > 0.55
    assert "power_with_bias" not in codes(qmle)


@pytest.mark.parametrize(
    ("keys", "arguments", "cause"),
    [
        ({}, {"parameter": "peer(z)"}, r"not a parameter of .* Did you mean 'peer\(x\)'"),
        ({}, {"estimator": "reduced_form"}, "'lambda' is not a parameter of 'reduced_form'"),
        ({}, {"estimator": "cmle"}, "The experiment has no estimator 'cmle'"),
        ({}, {"parameter": "x", "test": "score"}, "'test' cannot be 'score'"),
        ({}, {"parameter": "x", "null_lambda": 0}, "'null_lambda' is for λ"),
        ({"nulls": {"x": 1}}, {"parameter": "x", "estimator": "qmle"}, "are both 1, so there is"),
        ({"nulls": {"z": 1}}, {"parameter": "x"}, "'nulls.z' is not a parameter"),
        ({"beta": {"x": 1}, "lambda": 0}, {"parameter": "peer(x)"}, "are both 0, so there is"),
        ({"beta": {}}, {"parameter": "peer(x)"}, "centre on its null, 0, so there is nothing"),
        (
            {"estimators": [{"method": "qmle", "label": one} for one in "ab"]},
            {"estimator": "qmle"},
            "has 'qmle' 2 times. Give its label",
        ),
    ],
)
def test_bad_input_gets_its_cause(keys, arguments, cause):
    with pytest.raises(peersim.ConfigError, match=cause):
        peersim.power(DRAWN | keys, **arguments, **QUIET)


def test_the_command_and_the_papers_names(tmp_path):
    config = tmp_path / "paper.yaml"
    config.write_text("{group_size: {distribution: uniform, low: 2, high: 6}, lambda: 0.3}")
    options = ["--parameter", "peer(x2)", "--reps", "50", "--jobs", "1", "--format", "json"]
    printed = CliRunner().invoke(app, ["power", str(config), *options], catch_exceptions=False)
    plan = json.loads(printed.stdout)
    assert (plan["parameter"], plan["estimator"], plan["true_value"]) == ("peer(x2)", "qmle", 1)
