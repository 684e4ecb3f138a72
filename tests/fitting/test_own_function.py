"""`fit` with the user's own function as its estimator."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from noted import only

import peersim
from peersim import ConfigError, EstimationError
from peersim.notes import Note


def ols(frame):
    seen = frame.dropna(subset="y")
    outcomes = seen.groupby("group").y
    peers = (outcomes.transform("sum") - seen.y) / (outcomes.transform("size") - 1)
    found = smf.ols("y ~ x1 + peers", seen.assign(peers=peers)).fit()
    names = {"x1": "x1", "lambda": "peers"}
    return {name: (found.params[term], found.bse[term]) for name, term in names.items()}


def test_a_function_gives_a_whole_result(fit, pupils):
    result, built_in = (fit(pupils, "y ~ x1", estimator=one) for one in (ols, "naive_ols"))
    assert result.params.to_dict() == pytest.approx(built_in.params[["lambda", "x1"]].to_dict())
    assert result.tidy().loc["x1", "std_error"] == pytest.approx(ols(pupils)["x1"][1])
    assert (result.estimator, result.nobs, result.ngroups, result.loglik) == ("ols", 750, 200, None)
    assert result.wald_test("lambda = 0").pvalue == pytest.approx(result.pvalues["lambda"])
    assert json.loads(result.summary("json"))["params"] == result.params.to_dict()
    for format in ("text", "latex", "csv"):
        table = peersim.side_by_side([built_in, result], format)
        assert only(table, "own_function") == {"name": "ols"}
    for format in ("text", "latex"):
        assert only(result.summary(format), "own_function") == {"name": "ols"}
    assert str(Note.of("own_function", name="ols")) in result.summary("csv")


def test_it_gets_the_users_columns_its_options_and_a_generator(fit, pupils, tmp_path):
    def spy(frame, rng, weights, shift=1):
        seen.append((frame.copy(), weights, shift))
        frame["x1"] = 0
        return rng.uniform()

    seen, weights = [], np.ones(3)
    pupils["y"] = pupils.y.astype("Float64").mask(pupils.index < 3)
    pupils.to_csv(path := tmp_path / "pupils.csv", index=False)
    results = [fit(data, estimator=spy, weights=weights, shift=None) for data in (pupils, path)]
    assert results[0].params["lambda"] == results[1].params["lambda"]
    assert "lambda" in only(results[0], "function_gave_no_se")["names"]
    for frame, *options in seen:
        pd.testing.assert_frame_equal(
            frame, pupils.astype({"y": float}), check_dtype=False, check_categorical=False
        )
        assert options[0] is weights
        assert (options[1], frame.y.dtype) == (None, float)


def test_a_check_of_a_function_is_that_of_the_estimator_it_wraps(fit, pupils):
    formula = "y ~ x1 + peer(x2) | school"

    def own(frame):
        return peersim.fit(formula, frame, group="group")

    pupils.loc[:2, "y"] = np.nan
    tables = [fit(pupils, formula, estimator=one).check(10).table for one in (own, "qmle")]
    pd.testing.assert_frame_equal(*tables, atol=1e-5)


def test_a_check_finds_the_bias_of_least_squares(fit, pupils):
    row = fit(pupils, "y ~ x1", estimator=ols).check(20).table.loc["lambda"]
    assert row.bias > 3 * row.bias_mcse


def test_a_result_without_lambda_has_tables_but_no_check(fit, pupils):
    result = fit(pupils, estimator=lambda frame: smf.ols("y ~ x1", frame).fit())
    for format in ("text", "html", "csv", "json"):
        assert "x1" in result.summary(format)
    assert "x1" in peersim.side_by_side([result])
    with pytest.raises(EstimationError, match="must give an estimate named 'lambda'"):
        result.check(10)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "must return a mapping"),
        (
            {"lambda": "high"},
            r"must give 'lambda' as an estimate or as \(estimate, standard error\)",
        ),
        ((0.1, 0.2, 0.3, 0.4), "must give 'lambda' as"),
        (np.nan, "no finite estimate of lambda"),
    ],
)
def test_a_wrong_return_is_explained(fit, pupils, returned, message):
    with pytest.raises(EstimationError, match=message):
        fit(pupils, estimator=lambda frame: returned)


def test_what_a_function_cannot_do_is_refused(fit, pupils):
    result = fit(pupils, estimator=ols)
    calls = {
        "is for the QMLE, and this fit is 'ols'": result.lr_interval,
        "no covariances": lambda: result.wald_test("x1 = lambda"),
        "its own standard errors": lambda: fit(pupils, estimator=ols, cluster_by="school"),
        "cannot take true sizes": lambda: fit(pupils, estimator=ols, size="size"),
        "unexpected keyword argument 'se'": lambda: fit(pupils, estimator=ols, se="normal"),
    }
    for message, call in calls.items():
        with pytest.raises(ConfigError, match=message):
            call()
    with pytest.raises(EstimationError, match="is no column"):
        fit(pupils, "I(2 * y) ~ x1", estimator=ols).check(10)
