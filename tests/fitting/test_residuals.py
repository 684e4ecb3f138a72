"""A fit's residuals, and the moments of α and ε that they give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from regressions import peer

import peersim
from peersim.model.moments import estimate_cumulants


@pytest.fixture
def data(pupils):
    """In another order, with an index of its own."""
    data = pupils.sample(frac=1, random_state=0).rename(index=lambda row: f"pupil {row}")
    return data.assign(mates_x=peer(data["x2"], data["group"]))


@pytest.mark.parametrize("estimator", ["qmle", "cmle", "gmm", "naive_ols", "2sls"])
def test_they_are_what_the_model_leaves(fit, data, estimator):
    data.loc[data["group"] == 7, "y"] = np.nan
    result = fit(data, "y ~ x1 + x3", estimator=estimator)
    b = result.params
    expected = data["y"] - b["lambda"] * peer(data["y"], data["group"]) - b["x1"] * data["x1"]
    expected -= b.get("Intercept", 0) + b.get("x3", 0) * data["x3"]
    pd.testing.assert_series_equal(result.residuals, expected, check_names=False)


@pytest.mark.parametrize("subset", [None, "x1 > 0"])
def test_the_reduced_form_has_those_of_statsmodels(fit, data, subset):
    data["y"] = data["y"].mask(data["x2"] > 1.5)
    result = fit(data, "y ~ x1 + peer(x2) | school + kind", estimator="reduced_form", subset=subset)
    rows = data.query(subset) if subset else data
    theirs = smf.ols("y ~ x1 + mates_x + C(school) + C(kind)", rows).fit()
    assert_allclose(result.residuals, theirs.resid.reindex(data.index), atol=1e-9)


def test_in_a_subset_the_peers_outcome_is_everyones(fit, data):
    data["mates_y"] = peer(data["y"], data["group"])
    result = fit(data, "y ~ x1 | school", estimator="naive_ols", subset="x1 > 0")
    theirs = smf.ols("y ~ mates_y + x1 + C(school)", data.query("x1 > 0")).fit()
    assert_allclose(result.residuals, theirs.resid.reindex(data.index), atol=1e-9)


@pytest.mark.parametrize("share_missing", [0, 0.25])
def test_a_pools_effect_is_the_coefficient_of_its_dummy(fit, data, share_missing):
    data["y"] = data["y"].mask(np.random.default_rng(0).random(len(data)) < share_missing)
    options = {"category": "category", "likelihood": "full", "missing": "model"}
    absorbed = fit(data, "y ~ x1 + peer(x2) | school", **options)
    with_dummies = fit(data, "y ~ x1 + peer(x2) + C(school)", **options)
    assert_allclose(absorbed.residuals, with_dummies.residuals, atol=1e-5)
    assert absorbed.residuals.isna().equals(data["y"].isna())


def test_a_files_rows_are_numbered(fit, data, tmp_path):
    data.to_csv(tmp_path / "pupils.csv", index=False)
    expected = fit(data).residuals.reset_index(drop=True)
    pd.testing.assert_series_equal(fit(tmp_path / "pupils.csv").residuals, expected)


def test_an_estimator_without_them_says_so(fit, data):
    with pytest.raises(
        peersim.ConfigError, match="that has coefficients, and this fit is 'graham'"
    ):
        _ = fit(data, estimator="graham", category="category").residuals
    with pytest.raises(peersim.ConfigError, match="is for the QMLE, and this fit is 'cmle'"):
        _ = fit(data, estimator="cmle").moments


def test_the_moments_are_those_of_the_papers_sandwich(result):
    fit = result._fitted.found.fit
    variance, third, excess = estimate_cumulants(fit.sample, fit.blocks, fit.top.params)
    unit = result._fitted.prepared.basis.outcome_scale
    assert list(result.moments.index) == ["alpha", "eps[0]", "eps[1]"]
    assert_allclose(result.moments["third"], third[0] * unit**3)
    assert_allclose(result.moments["fourth"], (excess + 3 * variance**2)[0] * unit**4)


def skewed(rng, groups, pool_size, share_missing):
    """With gamma draws: α has the shape 4, and ε the shape 2, mirrored in the second category."""
    size = rng.integers(2, 6, groups)
    group = np.repeat(np.arange(groups), size)
    data = pd.DataFrame({"group": group, "pool": group // pool_size, "category": group % 2})
    data["x"] = rng.normal(size=len(data))
    errors = (rng.gamma(2, size=len(data)) - 2) * np.where(data["category"], -1, 0.5)
    rest = data["x"] + (rng.gamma(4, size=groups)[group] - 4) / 2 + errors
    mean = rest.groupby(group).transform("mean")
    outcome = (rest - mean) / (1 + 0.5 / (size[group] - 1)) + mean / (1 - 0.5)
    return data.assign(y=outcome.mask(rng.random(len(data)) < share_missing))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "share_missing"), [("y ~ x", 0), ("y ~ x", 0.3), ("y ~ x | pool", 0.2)]
)
def test_the_moments_are_consistent(fit, formula, share_missing):
    """A gamma of shape k has μ₃ = 2k and μ₄ = 3k(k + 2)."""
    truth = np.array([[8 / 2**3, 72 / 2**4], [4 / 2**3, 24 / 2**4], [-4, 24]])
    rng = np.random.default_rng(0)
    samples = (skewed(rng, 12_000, 4, share_missing) for _ in range(30))
    options = {"category": "category", "missing": "model"}
    found = np.array([fit(data, formula, **options).moments for data in samples])
    error = found.std(axis=0) / np.sqrt(len(found))
    assert (np.abs(found.mean(axis=0) - truth) < 3.5 * error).all()
    assert (error < 0.05 * np.abs(truth)).all()


def test_pools_of_two_groups_hide_the_skew_of_their_effects(fit):
    moments = fit(skewed(np.random.default_rng(0), 400, 2, 0), "y ~ x | pool").moments
    assert moments.isna().to_numpy().tolist() == [[True, False], [False, False]]


def test_without_a_group_effect_only_the_errors_have_moments(fit, data):
    assert list(fit(data, group_effect=False).moments.index) == ["eps"]
