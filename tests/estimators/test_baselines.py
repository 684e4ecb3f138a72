"""Naive OLS and 2SLS, against statsmodels on columns that pandas makes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from noted import codes
from numpy.testing import assert_allclose

import peersim


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(120), rng.integers(3, 9, 120))
    frame = pd.DataFrame(rng.normal(size=(len(group), 3)), columns=["x", "v", "e"])
    frame = frame.assign(g=group, pool=group // 4, town=group // 8, w=rng.normal(size=120)[group])
    frame["y"] = 50 + frame.eval("x + v + w + e + pool / 10") + rng.normal(size=120)[group]
    frame.loc[frame.groupby("g").head(1).index[::5], "y"] = np.nan
    return frame


@pytest.mark.parametrize("cluster_by", [None, "town"])
@pytest.mark.parametrize("pools", [False, True])
@pytest.mark.parametrize("estimator", ["naive_ols", "2sls"])
def test_estimates_and_clustered_errors(data, estimator, pools, cluster_by):
    rows = data.dropna()

    def peer(column):
        grouped = column.groupby(rows["g"])
        return (grouped.transform("sum") - column) / (grouped.transform("size") - 1)

    effects = pd.get_dummies(rows["pool"] * pools, dtype=float)
    terms = np.column_stack([rows["x"], peer(rows["x"]), rows["v"], rows["w"], effects])
    lag = peer(rows["y"]).to_numpy()
    instruments = np.column_stack([terms, peer(peer(rows["x"])), peer(rows["v"])])
    used = sm.OLS(lag, instruments).fit().fittedvalues if estimator == "2sls" else lag
    regressors = np.column_stack([used, terms])
    slopes = sm.OLS(rows["y"], regressors).fit().params.to_numpy()
    # This outcome has the same slopes, and the residuals of the structural equation.
    expected = sm.OLS(rows["y"] - slopes[0] * (lag - used), regressors).fit(
        cov_type="cluster", cov_kwds={"groups": rows[cluster_by or "g"]}
    )

    formula = "y ~ x + peer(x) + v + w" + " | pool" * pools
    found = peersim.fit(formula, data, group="g", estimator=estimator, cluster_by=cluster_by)
    names = ["lambda", "x", "peer(x)", "v", "w", *([] if pools else ["Intercept"])]
    assert sorted(found.params.index) == sorted(names)
    assert_allclose(found.params[names], expected.params[: len(names)], rtol=1e-7)
    # statsmodels counts the pools that lie within the clusters, and fixest does not.
    uncounted = effects.shape[1] - 1 if cluster_by else 0
    errors = expected.bse * np.sqrt(expected.df_resid / (expected.df_resid + uncounted))
    assert_allclose(found.std_errors[names], errors[: len(names)], rtol=1e-7)
    assert ("naive_ols" in codes(found)) == (estimator == "naive_ols")


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ w", "y ~ x + peer(x)"])
def test_2sls_is_refused_without_an_instrument(data, formula):
    triples = data.dropna().groupby("g").head(3).groupby("g").filter(lambda rows: len(rows) == 3)
    with pytest.raises(peersim.PeersimError, match="no instrument for λ"):
        peersim.fit(formula, triples, group="g", estimator="2sls")
