"""A fit in the standardised basis against the same fit on raw data, and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from noted import noted, only
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import peersim

VARYING = {"distribution": "table", "sizes": [2, 3, 6], "weights": [0.4, 0.2, 0.4]}
LIKELIHOOD = [
    {"method": "qmle"},
    {"method": "qmle", "score_variance": "groups"},
    {"method": "qmle", "se": "hessian", "bounds": "free"},
    {"method": "qmle", "se": "cluster", "categories": False},
    {"method": "cmle"},
    {"method": "gmm"},
    {"method": "gmm", "weights": "optimal", "instruments": "size"},
    {"method": "gmm", "moments": "within", "se": "cluster"},
    {"method": "gmm", "moments": ["w", "zw", "zb"]},
    {"method": "graham"},
]
FIXED = [{"method": "qmle"}, {"method": "gmm", "weights": "optimal"}, {"method": "graham"}]
CLOSED = [{"method": "wald", "form": form, "bounds": "free"} for form in ("within", "between")]


@pytest.mark.parametrize(
    ("sizes", "covariates", "formula", "estimators"),
    [
        (VARYING, "distinct", "y ~ x1 + peer(x2) + x3", LIKELIHOOD),
        ({"distribution": "fixed", "size": 4}, "same", "y ~ x1 + peer(x2) + x3", FIXED),
        (VARYING, "none", "y ~ 1", [*CLOSED, {"method": "gmm", "moments": "w"}]),
    ],
)
def test_fit_returns_a_replications_stored_estimates(fit, sizes, covariates, formula, estimators):
    config = {
        "groups": 400,
        "replications": 2,
        "lambda": 0.3,
        "group_size": sizes,
        "covariates": covariates,
        "error": {"distribution": "student_t", "df": 8, "variance": [0.5, 2]},
        "estimators": [{**options, "label": f"e{i}"} for i, options in enumerate(estimators)],
    }
    stored = peersim.run(config, jobs=1).estimates().query("replication == 1")
    sample = peersim.simulate(config, replication=1)
    for i, options in enumerate(estimators):
        rest = {key: value for key, value in options.items() if key != "method"}
        result = fit(sample, formula, category="category", estimator=options["method"], **rest)
        own = stored[stored.estimator == f"e{i}"]
        if result.estimator == "qmle":
            assert result.score_test(0.3).pvalue == pytest.approx(own.p_score.iloc[0], rel=1e-5)
        np.testing.assert_allclose(result.params, own.estimate, 1e-6, 1e-7, err_msg=str(options))
        np.testing.assert_allclose(result.std_errors, own.std_error, 1e-5, err_msg=str(options))


def dense_logliks(data, params):
    """Each group's ln L of y ~ x1 + peer(x1) + x3, from its m × m covariance."""
    lam, effect, *variances = params[:4]
    logliks = []
    for y, x1, x3, category in data:
        m = len(y)
        peers = (np.ones((m, m)) - np.eye(m)) / (m - 1)
        system = np.eye(m) - lam * peers
        errors = system @ y - np.column_stack([np.ones(m), x1, peers @ x1, x3]) @ params[4:]
        cov = effect + variances[int(category[0])] * np.eye(m)
        fit = errors @ np.linalg.solve(cov, errors) + np.linalg.slogdet(2 * np.pi * cov)[1]
        logliks.append(np.linalg.slogdet(system)[1] - fit / 2)
    return np.array(logliks)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(4,), (2, 3, 5)])
def test_the_qmle_maximises_the_dense_likelihood_and_has_its_covariances(fit, draw, sizes):
    """With one size, x1 and peer(x1) have the same deviations but for a factor."""
    data = draw(40, sizes, effect=2, seed=2).eval("x1 = 3 * x1 + 5").eval("y = y + 20")
    groups = [rows[["y", "x1", "x3", "category"]].to_numpy().T for _, rows in data.groupby("group")]
    options = {"formula": "y ~ x1 + peer(x1) + x3", "category": "category"}
    result = fit(data, se="hessian", **options)
    params = result.params.to_numpy()

    assert result.loglik == pytest.approx(dense_logliks(groups, params).sum(), abs=1e-8)
    scores = approx_fprime(params, lambda p: dense_logliks(groups, p), centered=True)
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-4)
    bread = np.linalg.inv(-approx_hess3(params, lambda p: dense_logliks(groups, p).sum()))
    by_school = scores.reshape(10, 4, -1).sum(axis=1)
    for cov, dense in [
        (result.cov, bread),
        (fit(data, se="cluster", **options).cov, bread @ scores.T @ scores @ bread),
        (fit(data, cluster_by="school", **options).cov, bread @ by_school.T @ by_school @ bread),
    ]:
        units = np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
        np.testing.assert_allclose(cov / units, dense / units, atol=5e-3)


def test_the_cmle_with_true_sizes_maximises_the_within_likelihood(fit, draw):
    data = draw(300, (3, 5, 9)).sample(frac=0.8, random_state=0)
    result = fit(data, estimator="cmle", size="size")
    data = data[data.groupby("group").y.transform("size") > 1]
    within = data[["y", "x1", "x2"]] - data.groupby("group")[["y", "x1", "x2"]].transform("mean")
    slope, df = 1 / (data["size"] - 1), 1 - 1 / data.groupby("group").y.transform("size")

    def loglik(params):
        lam, variance, own, peer = params
        errors = (1 + lam * slope) * within.y - own * within.x1 + peer * slope * within.x2
        constants = np.log(1 + lam * slope) - np.log(2 * np.pi * variance) / 2
        return (df * constants - errors**2 / (2 * variance)).sum()

    params = result.params.to_numpy()
    assert result.loglik == pytest.approx(loglik(params))
    np.testing.assert_allclose(approx_fprime(params, loglik, centered=True), 0, atol=1e-4)


@pytest.mark.parametrize("instrument", ["size", "band"])
def test_graham_is_two_stage_least_squares_on_the_groups(fit, draw, instrument):
    data = draw(300, (3, 6, 12), full_mean=True)
    data["band"] = data["size"].map({3: "few", 6: "some", 12: "many"})
    result = fit(data, "y ~ x1 + x3", estimator="graham", instrument=instrument)

    excluded = pd.get_dummies(data[[instrument]], drop_first=True).astype(float)
    controls = sm.add_constant(data[["x3"]])
    residuals = (
        sm.OLS(data.y, controls.join(excluded).join(data.x1)).fit().resid.groupby(data.group)
    )
    between, within = residuals.mean() ** 2, residuals.var() / residuals.size()
    controls, excluded = (frame.groupby(data.group).first() for frame in (controls, excluded))
    first = sm.OLS(within, excluded.join(controls)).fit(cov_type="HC1")
    second = sm.OLS(between, controls.assign(gamma2=first.fittedvalues)).fit()
    assert result.params["gamma2"] == pytest.approx(second.params["gamma2"])
    strength = first.f_test(np.eye(excluded.shape[1], len(first.params))).fvalue
    assert result.first_stage_f == pytest.approx(strength)


def test_the_wald_estimator_solves_its_closed_form(fit, draw):
    data = draw(1200, (2, 6), seed=1)
    result = fit(data, "y ~ 1", estimator="wald")
    variance = data.groupby(["size", "group"]).y.var().groupby("size").mean()
    lam = result.params["lambda"]
    assert (1 + lam) ** 2 * variance[2] == pytest.approx((1 + lam / 5) ** 2 * variance[6])
    assert result.pvalues["lambda"] == pytest.approx(
        2 * stats.norm.sf(abs(lam) / result.std_errors["lambda"])
    )
    assert only(result, "compared_cells")["is_within"]
    assert noted(result, "cell") == [{"name": "2", "groups": 600}, {"name": "6", "groups": 600}]
