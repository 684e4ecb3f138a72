"""The reduced form and its adjusted errors, against statsmodels and dense formulas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from noted import noted, only
from numpy.testing import assert_allclose
from regressions import adjusted_errors, dummies, less_fit, peer

import peersim

DATA = Path(__file__).parents[1] / "data"
TERMS = ["x", "peer(x)", "w"]


@pytest.fixture(scope="module")
def data():
    frame = pd.read_csv(DATA / "pools_and_missing.csv")
    frame.loc[frame.group == frame.group[0], "pool"] = -1  # A group is alone in its pool.
    year = np.random.default_rng(0).integers(3, size=len(frame))
    return frame.assign(year=year, town=frame.pool // 2, nothing=0)


def fit(data, formula="y ~ x + peer(x) + w | pool", **options):
    return peersim.fit(formula, data, **{"group": "group", "estimator": "reduced_form"} | options)


def dense(data, pools):
    """The rows that have an outcome, their terms, and the dummies of the factors."""
    rows = data.assign(**{"peer(x)": peer(data.x, data.group)}).dropna(subset="y")
    first, *others = pools or ["nothing"]
    effects = np.hstack([dummies(rows[first]), *(dummies(rows[name])[:, 1:] for name in others)])
    return rows, np.hstack([rows[TERMS], effects]), effects


def test_the_reference_values():
    stored = json.loads((DATA / "regressions.json").read_text())["pools_and_missing.csv"]
    for se in ("adjusted", "cluster"):
        result = fit(DATA / "pools_and_missing.csv", se=se)
        assert_allclose(result.params, stored["params"], rtol=1e-4)
        assert_allclose(result.std_errors, stored[f"se_{se}"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("pools", [[], ["pool"], ["pool", "year"]])
@pytest.mark.parametrize("outcome", ["as it is", "binary", "of one member", "of the group"])
def test_estimates_errors_and_r_squared(data, pools, outcome):
    data = data.assign(
        y={
            "as it is": data.y,
            "binary": (data.y > 0).astype(float).mask(data.y.isna()),
            "of one member": data.y.mask(data.duplicated("group")),
            "of the group": data.y.groupby(data.group).transform("mean"),
        }[outcome]
    )
    formula = " | ".join(filter(None, ["y ~ x + peer(x) + w", " + ".join(pools)]))
    rows, regressors, effects = dense(data, pools)
    model = sm.OLS(rows.y.to_numpy(), regressors)
    for options in ({"se": "cluster"}, {"cluster_by": "town"}):
        clusters = pd.factorize(rows[options.get("cluster_by", "group")])[0]
        expected = model.fit(cov_type="cluster", cov_kwds={"groups": clusters})
        result = fit(data, formula, **options)
        assert_allclose(result.params[TERMS], expected.params[:3], rtol=1e-8)
        if not pools:  # With them, the small-sample factor is fixest's, and is tested against that.
            assert_allclose(result.std_errors[TERMS], expected.bse[:3], rtol=1e-8)
        ratios = result.std_errors[TERMS] / expected.bse[:3]
        assert_allclose(ratios, ratios.iloc[0], rtol=1e-8)

    result = fit(data, formula)
    pool = rows.pool if pools else rows.nothing
    errors = adjusted_errors(regressors, expected.resid, rows.group, pool)
    assert_allclose(result.std_errors[TERMS], errors[:3], rtol=1e-8)
    share = 1 - expected.ssr / (less_fit(rows.y, effects) ** 2).sum()
    assert json.loads(result.summary("json"))["r_squared"] == pytest.approx(share)
    label = "R² within pools" if pools else "R²"
    assert f"{label} {share:.3f}" in " ".join(result.summary().split())
    assert f"{label},{share:.3f}" in peersim.side_by_side([result], "csv")


def test_it_works_where_the_qmle_is_refused_and_the_refusal_says_so(data):
    pairs = data.dropna().groupby("group").head(2)
    with pytest.raises(peersim.IdentificationError, match='use estimator="reduced_form"'):
        fit(pairs, estimator="qmle")
    rows, regressors, _ = dense(pairs[pairs.duplicated("group", keep=False)], ["pool"])
    assert_allclose(fit(pairs).params, np.linalg.lstsq(regressors, rows.y)[0][:3])


def test_members_without_an_outcome_can_be_dropped(data):
    assert_allclose(fit(data, missing="drop").params, fit(data.dropna()).params)
    assert abs(fit(data, missing="drop").params - fit(data).params).max() > 0.01


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ peer(x)", {"se": "adjusted", "cluster_by": "town"}, 'needs se="cluster"'),
        ("y ~ 1 | pool", {}, "no term to estimate"),
        ("I(2 * x + w) ~ peer(y) + x + w", {}, "fit the outcome .* exactly"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(peersim.PeersimError, match=message):
        fit(data, formula, **options)


@pytest.mark.parametrize("estimator", ["reduced_form", "2sls", "naive_ols"])
def test_a_note_says_when_the_adjustment_matters(estimator):
    design = {"groups": 200, "group_size": {"distribution": "fixed", "size": 10}, "lambda": 0}
    for groups, matters in [(2, True), (50, False)]:
        sample = peersim.simulate(design | {"pools": {"groups": groups}})
        usual, adjusted = (
            fit(sample, "y ~ x1 + x3 | pool", estimator=estimator, se=se)
            for se in ("cluster", "adjusted")
        )
        change = (adjusted.std_errors / usual.std_errors - 1).abs().max()
        assert (change > 0.1) == matters
        found = [(note["change"], note["is_larger"]) for note in noted(usual, "adjustment_matters")]
        assert found == [(pytest.approx(change), True)] * matters
        assert not noted(adjusted, "adjustment_matters")


def test_notes_on_many_dummies_and_on_few_groups(data):
    assert noted(fit(data, "y ~ peer(x) + C(pool)"), "many_dummies")
    assert not noted(fit(data), "many_dummies")
    few = data[data.pool < 8]
    assert only(fit(few), "few_groups_for_tests")["term"] == "peer(x)"
    assert not noted(fit(few, "y ~ x + w | pool"), "few_groups_for_tests")
    assert not noted(fit(data), "few_groups_for_tests")


def test_an_experiment_gives_it_true_values_only_where_lambda_is_zero():
    config = {
        "groups": 200,
        "group_size": {"distribution": "fixed", "size": 4},
        "covariates": "same",
        "pools": {"groups": 2},
        "missing_outcomes": 0.2,
        "replications": 1000,
        "estimators": ["reduced_form", {"method": "reduced_form", "se": "cluster", "label": "c"}],
    }
    study = peersim.run(config | {"lambda": 0}, jobs=1, progress=False)
    rates = study.summary().query("parameter == 'beta3' and statistic == 'rejection'")
    adjusted, conventional = rates.value
    assert adjusted < 0.085 < 0.11 < conventional

    config |= {"lambda": 0.4, "replications": 3}
    study = peersim.run(config, jobs=1, progress=False)
    assert study.summary().query("statistic in ['bias', 'coverage']").value.dropna().empty
    stored = study.estimates().query("estimator == 'reduced_form' and replication == 2")
    result = fit(peersim.simulate(config, replication=2), "y ~ x1 + peer(x2) + x3 | pool")
    assert_allclose(result.params, stored.estimate)
    assert_allclose(result.std_errors, stored.std_error)


def test_a_check_shows_what_conventional_errors_miss():
    design = {"groups": 120, "group_size": {"distribution": "fixed", "size": 15}, "lambda": 0}
    sample = peersim.simulate(design | {"pools": {"groups": 2}})
    conventional, adjusted = (
        fit(sample, "y ~ x1 + peer(x1) | pool", se=se).check(1000, progress=False).table.coverage
        for se in ("cluster", "adjusted")
    )
    assert conventional["peer(x1)"] < 0.88 < 0.915 < adjusted["peer(x1)"]
