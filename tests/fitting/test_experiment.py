"""The experiment that a fit gives, of which its check is a run."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from noted import only
from numpy.testing import assert_allclose
from regressions import peer

import peersim
from peersim import ConfigError

QUIET = {"jobs": 1, "progress": False}
FORMULA = "y ~ x1 + peer(x2) + x3"


@pytest.fixture(scope="module")
def gappy(draw):
    data = draw(120).sample(frac=0.9, random_state=0)
    rng = np.random.default_rng(0)
    gaps = {name: data[name].mask(rng.random(len(data)) < 0.05) for name in ("y", "x1")}
    return data.assign(**gaps)


FITS = {
    "dropped rows": {},
    "pools and a second factor": {"formula": "y ~ x1 + peer(x1) | school + kind"},
    "true sizes": {"size": "size", "category": "category", "cluster_by": "school"},
    "moving variances": {"error_variance": "size", "group_variance": "size"},
    "moving by category": {"error_variance": "size", "category": "category"},
    "code in the formula": {"formula": "y - x2 ~ np.tanh(x1) + peer(x1.fillna(0))"},
    "whole groups": {"subset": "school < 20"},
    "cmle": {"estimator": "cmle", "size": "size"},
    "graham": {"estimator": "graham", "instrument": "size"},
    "2sls": {"estimator": "2sls", "instrument": "peer(x1)", "subset": "kind != 'a'"},
    "on the outcome": {"estimator": "reduced_form", "subset": "y > 0"},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_check_is_a_run_of_it(fit, gappy, name):
    result = fit(gappy, **FITS[name])
    check = result.check(20, seed=5, error="residuals", **QUIET).table
    study = peersim.run(result.experiment(), replications=20, seed=5, **QUIET)
    figures = study.summary().pivot(index="parameter", columns="statistic", values="value")
    columns = ["bias", "sd", "coverage"]
    assert_allclose(figures.loc[check.index, columns], check[columns], rtol=1e-5, atol=1e-7)
    assert_allclose(check["true"], result.params[check.index], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dropped rows", "true sizes", "2sls", "whole groups"])
@pytest.mark.parametrize("groups", [None, 150])
def test_a_replication_is_what_fit_makes_of_its_sample(fit, gappy, name, groups):
    experiment = fit(gappy, **FITS[name]).experiment()
    stored = peersim.run(experiment, groups=groups, replications=2, **QUIET).estimates()
    sample = peersim.simulate(experiment, groups=groups, replication=1)
    options = FITS[name] | {"subset": None} if name == "whole groups" else FITS[name]
    refit = fit(sample, **options)
    stored = stored.query("replication == 1").set_index("parameter")
    assert_allclose(stored["estimate"], refit.params[stored.index], rtol=1e-5, atol=1e-7)


def designs_in(experiment):
    return [design.resolved() for design in experiment._designs]


def test_keys_replace_only_what_they_name(result):
    estimates = result.params
    (own,) = designs_in(result.experiment())
    assert own["lambda"] == pytest.approx(estimates["lambda"])
    assert own["beta"] == pytest.approx(estimates.iloc[4:].to_dict())
    assert own["error"]["distribution"] == "residuals"
    assert own["error"]["variance"] == pytest.approx(list(estimates.iloc[2:4]))
    assert own["estimators"][0]["tests"] == ["score", "robust_lr"]

    keys = {"lambda_": 0.1, "beta": {"x1": 7}, "error": "normal", "estimators": ["cmle"]}
    (other,) = designs_in(result.experiment(**keys))
    assert other["lambda"] == 0.1
    assert other["beta"] == own["beta"] | {"x1": 7}
    assert other["error"] == {"distribution": "normal", "variance": own["error"]["variance"]}
    assert other["estimators"][0]["method"] == "cmle"

    swept = designs_in(result.experiment(sweep={"error": ["normal", "residuals"]}))
    assert [one["error"] for one in swept] == [other["error"], own["error"]]


def test_another_formula_or_other_data_keep_the_estimates_that_apply(result, draw):
    variables = {"treated": {"distribution": "bernoulli", "p": 0.5}}
    keys = {"formula": "y ~ x1 + treated", "variables": variables, "beta": {"treated": 1}}
    (design,) = designs_in(result.experiment(**keys))
    assert design["beta"] == pytest.approx({**result.params[["Intercept", "x1"]], "treated": 1})
    larger = result.experiment(data=draw(300, seed=1))
    assert peersim.simulate(larger)["group"].nunique() == 300
    assert designs_in(larger)[0]["error"]["distribution"] == "residuals"


def test_a_term_keeps_its_estimate_however_it_is_spelt(fit, pupils):
    result = fit(pupils, "exp(y / 10) ~ x1 * x2 + kind")
    b = result.params
    (design,) = designs_in(result.experiment(formula="exp(y/10) ~ x2:x1 + C(kind)"))
    assert design["beta"]["x2:x1"] == pytest.approx(b["x1:x2"])
    assert design["beta"]["C(kind)[T.b]"] == pytest.approx(b["kind[T.b]"])
    with pytest.warns(peersim.PeersimWarning, match="The new formula has no x1"):
        result.experiment(formula="exp(y/10) ~ scale(x1)")


def test_the_fits_left_side_may_hold_a_tilde(fit, pupils):
    left = "I(y * ~(x2 > 2))"
    experiment = fit(pupils, f"{left} ~ x1 + x3").experiment(formula=f"{left} ~ x1")
    assert list(designs_in(experiment)[0]["beta"]) == ["Intercept", "x1"]


def test_other_estimators_and_other_data_keep_the_subset_and_the_clusters(fit, pupils):
    options = {"estimator": "2sls", "subset": "kind != 'a'", "cluster_by": "school"}
    own = {"method": "naive_ols", "subset": None, "se": "adjusted"}
    (design,) = designs_in(fit(pupils, **options).experiment(estimators=["reduced_form", own]))
    found = [(one["subset"], one["cluster_by"]) for one in design["estimators"]]
    assert found == [("kind != 'a'", ["school"]), (None, [])]
    (design,) = designs_in(fit(pupils, subset="size > 2").experiment(data=pupils))
    assert design["estimators"][0]["subset"] == "size > 2"
    with pytest.raises(ConfigError, match="'data' cannot be replaced: the fit's subset"):
        fit(pupils, subset=pupils["size"] > 2).experiment(data=pupils)


def test_it_warns_that_its_groups_share_no_shock_with_their_cluster(fit, pupils):
    shocks = np.random.default_rng(0).normal(size=(2, 50))[:, pupils["school"]]
    data = pupils.assign(y=pupils["y"] + 5 * shocks[0], x2=pupils["x2"] + shocks[1])
    options = {"estimator": "reduced_form", "cluster_by": "school"}
    with pytest.warns(peersim.PeersimWarning, match="Clustering by school makes"):
        experiment = fit(data, **options).experiment()
    plan = peersim.power(experiment, parameter="x1", replications=10, max_groups=20, **QUIET)
    assert only(plan, "pilot_has_clusters")["name"] == "peer(x2)"
    assert not fit(data, FORMULA + " | school", **options).experiment()._document.cautions


@pytest.mark.parametrize("estimator", ["qmle", "cmle"])
def test_a_run_at_a_lambda_outside_the_bounds_can_be_opened(fit, draw, estimator, tmp_path):
    result = fit(draw(300, (4, 8), lam=-2, effect=3), "y ~ x1 + peer(x1)", estimator=estimator)
    assert result.params["lambda"] <= -1
    with pytest.warns(peersim.PeersimWarning, match="which is not within"):
        experiment = result.experiment()
    peersim.run(experiment, replications=3, out=tmp_path, **QUIET)
    assert peersim.load(tmp_path).completeness == (3, 3)


def test_grahams_fit_gives_samples_of_his_model(fit, pupils):
    result = fit(pupils, "y ~ 1", estimator="graham", category="category")
    study = peersim.run(result.experiment(estimators=["graham", "qmle"]), replications=3, **QUIET)
    assert study._results.designs[0].other_model == ["qmle"]


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("dropped rows", {"beta": {"x9": 1}}, "'beta.x9' is not a coefficient"),
        ("dropped rows", {"lambda_": 1.2}, "'lambda' must be above -1 and below 1"),
        ("dropped rows", {"lamda": 0}, "Did you mean 'lambda'"),
        ("graham", {"variables": {"x1": "normal"}}, "the fit's model has the full mean"),
        ("cmle", {"estimators": "qmle"}, "members whom only 'cmle' can count"),
        ("moving by category", {"variables": {"x1": "normal"}}, "'error' needs a 'variance'"),
    ],
)
def test_what_cannot_be_drawn_is_refused(fit, gappy, name, keys, cause):
    with pytest.raises(ConfigError, match=cause):
        fit(gappy, **FITS[name]).experiment(**keys)


@pytest.fixture(scope="module")
def skewed(draw):
    """With exponential errors, whose skewness is 2, and whose variance is 1 or 9."""
    data = draw(1500, (3, 5), effect=0)
    errors = np.random.default_rng(0).exponential(size=len(data))
    return data.assign(y=data["x1"] + (1 + 2 * data["category"]) * (errors - 1))


@pytest.mark.slow
@pytest.mark.parametrize("variables", [None, {"x1": "normal"}])
def test_the_errors_have_the_residuals_shape_and_the_fitted_variances(fit, skewed, variables):
    result = fit(skewed, "y ~ x1", category="category")
    sample = peersim.simulate(result.experiment(groups=20_000, variables=variables))
    b = result.params
    errors = sample["y"] - b["lambda"] * peer(sample["y"], sample["group"]) - b["x1"] * sample["x1"]
    by_category = errors.groupby(sample["category"])
    assert_allclose(by_category.var(), b.iloc[2:4] + b["sigma2_alpha"], rtol=0.05)
    assert_allclose(by_category.skew(), 2, atol=0.3)


@pytest.mark.slow
def test_a_check_with_residuals_shows_what_normal_errors_hide(fit, skewed):
    result = fit(skewed, "y ~ x1", category="category", se="normal")
    normal, resampled = (result.check(200, error=one, **QUIET) for one in ("normal", "residuals"))
    assert resampled.table["coverage"]["sigma2_eps[1]"] < 0.85
    assert normal.table["coverage"]["sigma2_eps[1]"] > 0.9
    assert only(resampled, "check_simulation")["errors"] == "residual-bootstrap"


@pytest.mark.slow
def test_a_run_stores_no_value_of_the_data_and_can_be_resumed(fit, pupils, tmp_path):
    pupils["group"] = "room_" + pupils["group"].astype(str)
    result = fit(pupils)
    peersim.run(result.experiment(), replications=10, out=tmp_path, **QUIET)

    private = np.concatenate([pupils[["y", "x1", "x2"]].to_numpy().ravel(), result.residuals])
    private = np.r_[private, result.experiment()._document.pilot.residuals]
    manifest = (tmp_path / "manifest.json").read_text(encoding="utf-8")
    numbers = []
    json.loads(manifest, parse_float=lambda text: numbers.append(float(text)))
    for chunk in tmp_path.glob("chunks/*/*.npz"):
        numbers += np.load(chunk)["values_0"].ravel().tolist()
    assert "room_" not in manifest
    assert len(manifest) < 10_000
    assert not np.isclose(private[:, None], numbers, rtol=1e-9, atol=0).any()

    again = fit(pupils.assign(y=pupils["y"] * (1 + 1e-15)))  # as on another processor
    resumed = peersim.run(again.experiment(), replications=20, out=tmp_path, **QUIET)
    whole = peersim.run(result.experiment(), replications=20, **QUIET)
    pd.testing.assert_frame_equal(resumed.summary(), whole.summary())
    with pytest.raises(peersim.RunError, match="holds a different run"):
        peersim.run(fit(pupils.iloc[10:]).experiment(), replications=30, out=tmp_path, **QUIET)


@pytest.mark.slow
def test_workers_do_not_change_it(result):
    runs = [peersim.run(result.experiment(), replications=1300, jobs=jobs) for jobs in (1, 2)]
    pd.testing.assert_frame_equal(runs[0].summary(), runs[1].summary(), check_exact=True)


def test_it_outlasts_the_users_frame(fit, pupils):
    result = fit(pupils, FORMULA + " | school")
    before = peersim.simulate(result.experiment())
    pupils.loc[:, ["group", "school", "x1"]] = 0
    after = peersim.simulate(pickle.loads(pickle.dumps(result)).experiment())
    pd.testing.assert_frame_equal(after, before)
