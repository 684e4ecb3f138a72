"""An experiment scores the test and the interval that `fit` reports on each of its samples."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from noted import codes, noted, only

import peersim
from peersim import PeersimWarning

FORMULA = "y ~ x1 + peer(x2) + x3 | pool"
NAMES = {"x1": "beta2", "peer(x2)": "beta3", "x3": "beta4"}


def figures(study):
    return study.summary().set_index(["parameter", "statistic"])["value"]


def samples(config):
    return [peersim.simulate(config, replication=k) for k in range(config["replications"])]


def reduced_form(sample):
    return peersim.fit(FORMULA, sample, group="group", estimator="reduced_form")


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [{"method": "reduced_form"}, {"method": "reduced_form", "se": "cluster"}]
)
def test_coverage_with_few_groups_is_that_of_conf_int(
    small, run_here, notes_of, tmp_path, estimator
):
    config = small | {"groups": 10, "replications": 60, "lambda": 0, "pools": {"groups": 5}}
    run_here(config | {"estimators": [estimator]}, out=tmp_path)
    found = figures(peersim.load(tmp_path))
    options = {"estimator": "reduced_form", "se": estimator.get("se")}
    fits = [peersim.fit(FORMULA, sample, group="group", **options) for sample in samples(config)]
    for term, name in NAMES.items():
        ends = pd.DataFrame([fit.conf_int().loc[term] for fit in fits])
        holds = (ends.lower <= 1) & (ends.upper >= 1)
        assert found.get((name, "wald_undefined"), 0) == pytest.approx(ends.lower.isna().mean())
        assert found[name, "coverage"] == pytest.approx(holds[ends.lower.notna()].mean())
    assert found["beta4", "wald_undefined"] > 0
    kinds = noted(notes_of(peersim.load(tmp_path)), "irregular_kind")
    assert "No Wald test" in [kind["label"] for kind in kinds]


@pytest.mark.slow
def test_a_function_that_returns_a_fit_is_scored_as_that_fit(small, run_here):
    config = small | {"groups": 10, "replications": 30, "lambda": 0, "pools": {"groups": 5}}
    own, built_in = (
        figures(run_here(config | {"estimators": [one]})) for one in (reduced_form, "reduced_form")
    )
    pd.testing.assert_series_equal(own, built_in)


def test_grahams_lambda_has_the_test_and_the_interval_of_gamma2(small, run_here, notes_of):
    sizes = {"distribution": "uniform", "low": 13, "high": 25}
    config = small | {"groups": 100, "replications": 40, "group_size": sizes, "null_lambda": 0}
    config |= {"category_from_size": [18], "peer_mean": "full", "covariates": "none"}
    study = run_here(config | {"estimators": ["graham"]})
    options = {"group": "group", "category": "category", "estimator": "graham"}
    rows = [
        peersim.fit("y ~ 1", one, **options).conf_int().loc["gamma2"] for one in samples(config)
    ]
    low, high = np.transpose(rows)
    found = figures(study)
    assert found["lambda", "failed"] > 0
    assert found["lambda", "rejection"] == pytest.approx(np.mean((low > 1) | (high < 1)))
    assert found["lambda", "coverage"] == pytest.approx(np.mean((low <= 4) & (high >= 4)))
    assert only(notes_of(study), "tested_through")["other"] == "gamma2"


@pytest.mark.slow
def test_a_category_with_one_group_or_none_fares_as_in_a_fit(small, run_here):
    sizes = {"distribution": "table", "sizes": [2, 3, 4, 6], "weights": [10, 10, 9, 1]}
    config = small | {"group_size": sizes, "category_from_size": [5], "replications": 20}
    study = run_here(config)
    estimates = study.estimates().query("parameter == 'lambda'").estimate
    causes = study.failures().set_index("replication").message
    counts = set()
    for k, (sample, estimate) in enumerate(zip(samples(config), estimates, strict=True)):
        count = sample.query("category == 2").group.nunique()
        counts.add(count)
        try:
            fit = peersim.fit(FORMULA[:-6], sample, group="group", category="category")
        except peersim.DataError as error:
            assert (count, causes[k]) == (1, str(error))  # noqa: PT017
            assert np.isnan(estimate)
        else:
            assert estimate == pytest.approx(fit.params["lambda"], abs=1e-6)
    assert {0, 1, 2} <= counts
    assert run_here(config | {"estimators": ["reduced_form", "2sls"]}).failures().empty


def test_a_rate_of_zero_or_one_gets_the_bound_on_its_error(small, run_here, notes_of):
    config = small | {"groups": 400, "replications": 25, "null_lambda": -0.5, "covariates": "none"}
    study = run_here(config | {"estimators": lambda sample: (0.5, 0.01)})
    assert figures(study)["lambda", "rejection"] == 1
    precision = only(notes_of(study), "precision")
    assert (precision["is_bound"], precision["rate_error"]) == (True, 0.1)
    plan = peersim.power(small, null_lambda=-0.9, replications=25, jobs=1, progress=False)
    assert not re.search(r"[( ]0\.000\)", plan.summary())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "model",
    [
        lambda sample, **options: smf.mixedlm("y ~ x1", sample, groups="group").fit(**options),
        lambda sample, **options: smf.logit("I(1 * (y > 2)) ~ x1", sample).fit(disp=0, **options),
    ],
    ids=["mixed", "logit"],
)
def test_a_fit_of_statsmodels_says_whether_it_converged(small, run_here, model):
    for steps, share in ((1, 1), (500, 0)):
        estimator = {"method": lambda sample, maxiter: model(sample, method="nm", maxiter=maxiter)}
        config = small | {"estimators": [estimator | {"options": {"maxiter": steps}}]}
        assert figures(run_here(config, replications=3))["beta2", "not_converged"] == share
    stopped = peersim.fit(
        "y ~ x1", peersim.simulate(small), group="group", estimator=model, method="nm", maxiter=1
    )
    assert "not_converged" in codes(stopped)


@pytest.mark.parametrize(
    "function",
    [
        lambda sample: sm.OLS(sample.y.to_numpy(), sample.x1.to_numpy()).fit(),
        lambda sample: pd.DataFrame({"estimate": [0.5, 1], "se": [0.1, 0.2]}, ["lambda", "beta1"]),
        lambda sample: pd.DataFrame({"estimate": [0.5, 1], "std_error": [0.1, 0.2]}),
        lambda sample: pd.DataFrame({"b": [0.5, 1], "s": [0.1, 0.2]}, ["x1", "x2"]),
        lambda sample: smf.ols("y ~ x1", sample).fit().summary2().tables[1],
    ],
)
def test_estimates_without_clear_names_are_refused(small, run_here, function):
    failures = run_here(small | {"estimators": [function]}, replications=2).failures()
    assert len(failures) == 2
    assert failures.message.str.contains("return a mapping from names").all()


@pytest.mark.parametrize("index", [None, ["Coef.", "Std.Err."]])
@pytest.mark.parametrize("name", ["lambda", "rho"])
def test_a_frame_with_a_column_for_each_parameter_is_read(small, run_here, name, index):
    frame = pd.DataFrame({name: [0.4, 0.1]}, index)
    found = figures(run_here(small | {"estimators": lambda sample: frame}))
    assert (found[name, "median"], found[name, "median_se"]) == (0.4, 0.1)


def with_outcome(rng, groups, shift=0):
    group = np.repeat(np.arange(groups), rng.integers(2, 6, groups))
    x, y = rng.normal(size=(2, len(group)))
    return pd.DataFrame({"group": group, "x": x, "y": y + shift})


@pytest.mark.slow
@pytest.mark.parametrize("key", ["lambda", "error.variance", "group_effect.variance", "beta.x"])
def test_sweeping_a_key_that_draws_nothing_is_warned_of(run_here, recwarn, key):
    config = {"formula": "y ~ x", "group": "group", "groups": 30, "replications": 2, "lambda": 0}
    run_here(config | {"data": with_outcome, "sweep": {"data.options.shift": [0, 1]}})
    config["sweep"] = {key: [0.1, 0.5]}
    run_here(config | {"data": lambda rng, groups: with_outcome(rng, groups).drop(columns="y")})
    assert not [one for one in recwarn if one.category is PeersimWarning]
    with pytest.warns(PeersimWarning, match=f"Sweeping '{key}' draws nothing"):
        run_here(config | {"data": with_outcome})
