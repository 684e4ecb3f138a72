import json
import warnings

import pytest
from noted import codes, noted, only

import peersim

DESIGN = {
    "groups": 50,
    "group_size": {"distribution": "uniform", "low": 3, "high": 8},
    "covariates": "same",
    "lambda": 0.3,
}
QUIET = {"jobs": 1, "progress": False}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "keys"), [(0.8, {}), (0.5, {"error": {"variance": [0.5, 1.5]}})]
)
def test_a_separate_run_has_the_power_that_was_asked_for(target, keys):
    plan = peersim.power(DESIGN | keys, target=target, replications=2000, **QUIET)
    config = DESIGN | keys | {"null_lambda": 0}
    study = peersim.run(config, groups=plan.groups, replications=2000, seed=99, **QUIET)
    found = study.summary().query("statistic == 'score_rejection'")["value"].item()
    assert found == pytest.approx(target, abs=0.05)
    assert plan.curve["power"].iloc[0] < target < plan.curve["power"].iloc[-1]
    assert json.loads(plan.summary("json"))["groups"] == plan.groups


def test_it_says_so_when_no_practical_number_is_enough():
    plan = peersim.power(DESIGN | {"lambda": 0.01}, max_groups=300, replications=300, **QUIET)
    assert plan.groups is None
    assert plan.power < 0.15
    assert plan.asymptotic_groups > 100_000
    assert only(plan.summary(), "power_not_reached")["groups"] == 300


@pytest.mark.parametrize("keys", [{}, {"group_effect_on_x1": 1}, {"peer_mean": "full"}])
def test_it_warns_when_the_qmles_model_is_wrong(keys):
    plan = peersim.power(DESIGN | keys, replications=100, **QUIET)
    assert [note["key"].partition(":")[0] for note in noted(plan, "power_of_wrong_model")] == list(
        keys
    )


def test_a_large_effect_needs_no_more_than_the_fewest_groups():
    config = DESIGN | {"covariates": "distinct", "beta": [1, 20, 20, 1], "lambda": 0.8}
    assert peersim.power(config, target=0.5, replications=300, **QUIET).groups == 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"null_lambda": 0.3}, "nothing to detect"), ({"target": 80}, "'target'")],
)
def test_refusals(arguments, message):
    with pytest.raises(peersim.ConfigError, match=message):
        peersim.power(DESIGN, **arguments, **QUIET)


def test_an_experiment_needs_no_number_of_groups():
    bare = {key: DESIGN[key] for key in DESIGN if key != "groups"}
    plans = [peersim.power(config, replications=50, **QUIET) for config in (bare, DESIGN)]
    assert plans[0].summary() == plans[1].summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "test", "warns"),
    [("full", "score", True), ("full", "robust_lr", False), ("restricted", "score", False)],
)
def test_it_warns_of_the_full_likelihood_with_pools(likelihood, test, warns):
    keys = {"pools": {"groups": 3}, "estimators": {"method": "qmle", "likelihood": likelihood}}
    plan = peersim.power(DESIGN | keys, test=test, replications=20, max_groups=50, **QUIET)
    assert ("power_of_full_likelihood" in codes(plan)) == warns


def failing_in(share):
    def sizes(rng, groups):
        if rng.random() < share(groups):
            raise ValueError("no rooms left")
        return rng.integers(3, 9, groups)

    return DESIGN | {"group_size": sizes, "covariates": "distinct", "lambda": 0.5}


@pytest.mark.slow
def test_failed_fits_are_not_read_as_low_power():
    plan = peersim.power(failing_in(lambda groups: 0.3), replications=80, max_groups=500, **QUIET)
    assert plan.groups < 60
    assert plan.curve["power"].max() > 0.9
    assert "no rooms left" in only(plan, "power_failures")["cause"]


@pytest.mark.slow
def test_a_point_at_which_most_fits_fail_has_no_power():
    config = failing_in(lambda groups: groups < 40)
    plan = peersim.power(config, replications=30, max_groups=500, **QUIET)
    assert plan.groups >= 40
    assert plan.curve["power"].isna().tolist() == (plan.curve["groups"] < 40).tolist()
    assert json.loads(plan.summary("json"))["curve"][0]["power"] is None
    assert "n/a" in plan.summary()
    assert plan.plot().axes


def test_where_fits_keep_failing_their_cause_is_the_answer():
    config = failing_in(lambda groups: 200 < groups <= 300) | {"lambda": 0.01}
    with pytest.raises(peersim.EstimationError, match=r"100% of the fits failed.*no rooms left"):
        peersim.power(config, replications=5, max_groups=300, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "is_noted"), [("reduced_form", True), ("qmle", False)])
def test_it_says_when_the_power_is_not_that_of_the_experiments_estimator(estimator, is_noted):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", peersim.PeersimWarning)
        plan = peersim.power(DESIGN | {"estimators": estimator}, replications=200, **QUIET)
    assert any("default QMLE" in str(one.message) for one in caught) == is_noted
    assert (
        noted(plan.summary(), "power_of_default_qmle") == [{"estimators": [estimator]}] * is_noted
    )


def test_a_plan_prints_like_any_other_result():
    plan = peersim.power(DESIGN, replications=20, **QUIET)
    assert plan.summary("LaTeX") == plan.summary("latex")
    assert repr(plan) == plan.summary()
    assert "<table" in plan._repr_html_()
    assert json.loads(plan.summary("json"))["notes"] == plan.notes
    assert codes(plan) == ["groups_needed", "power_legend"]
    assert all(type(note) is str for note in plan.notes)
