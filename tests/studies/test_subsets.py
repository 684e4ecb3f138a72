"""An estimator's `subset`, in each kind of experiment, gives what `fit` does on the sample."""

import pytest

import peersim

FORMULA = "score ~ baseline + peer(baseline) | school"
ON_ROSTER = {"formula": FORMULA, "group": "team", "lambda": 0.3, "beta": {"baseline": 1}}
ESTIMATORS = [
    {"method": "reduced_form", "subset": "baseline > 0"},
    {"method": "reduced_form", "subset": "baseline > 0 and tutor == 1"},
    {"method": "2sls", "subset": "baseline > 0", "formula": "score ~ baseline | school"},
    {"method": "qmle", "subset": "tutor == 1"},
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"groups": 300}, {"variables": {"baseline": "normal"}}], ids=str
)
def test_on_a_roster(assert_refits, keys):
    config = ON_ROSTER | keys | {"data": peersim.example_data(), "estimators": ESTIMATORS}
    assert_refits(config | {"replications": 3}, FORMULA, group="team")


@pytest.mark.slow
def test_in_drawn_groups(assert_refits, run_here):
    config = {
        "groups": 80,
        "group_size": {"distribution": "uniform", "low": 2, "high": 6},
        "lambda": 0.3,
        "replications": 3,
        "variables": {"x": "normal", "girl": {"distribution": "bernoulli", "p": 0.5}},
        "formula": "y ~ x + peer(x)",
        "beta": {"x": 1},
        "estimators": [
            {"method": name, "subset": "girl == 1"} for name in ("reduced_form", "naive_ols")
        ],
    }
    assert_refits(config, config["formula"], group="group")
    assert "reduced_form fits those with girl == 1" in " ".join(run_here(config).table().split())


@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        ({"method": "qmle", "subset": "baseline > 0"}, "only a subset of whole groups"),
        ({"method": "reduced_form", "subset": "score > 50"}, "cannot depend on the outcome"),
        ({"method": "reduced_form", "subset": "age > 5"}, "no column 'age'"),
    ],
)
def test_a_subset_that_cannot_work_is_refused_before_the_run(estimator, cause):
    with pytest.raises(peersim.PeersimError, match=cause):
        peersim.Experiment(**ON_ROSTER, data=peersim.example_data(), estimators=[estimator])
