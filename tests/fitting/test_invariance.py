"""What must not change a fit: units, origins, the order of rows and the form of ids."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

FORMULA = "y ~ x1 * x3 + peer(x2) * kind + peer(x1) + peer(x1:x2) + x1:x2 + x2"
ESTIMATORS = {
    "qmle": {},
    "cmle": {"estimator": "cmle", "size": "size"},
    "gmm": {"estimator": "gmm"},
    "optimal": {"estimator": "gmm", "weights": "optimal", "instruments": "category"},
    "within": {"estimator": "gmm", "moments": "within"},
    "graham": {"estimator": "graham"},
    "wald_within": {"estimator": "wald", "formula": "y ~ 1", "cells": ["2:0", "6:0"]},
    "wald_between": {"estimator": "wald", "formula": "y ~ 1", "form": "between"},
}


@pytest.fixture(scope="module")
def large(draw):
    return draw(1200, (2, 6), seed=1)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_lambda_ignores_units_and_origins(fit, large, name):
    options = {"formula": FORMULA, "category": "category", **ESTIMATORS[name]}
    base = fit(large, **options).tidy().loc["lambda"]
    changes = [(column, 1e8, 0) for column in ("x1", "x2", "x3", "y")]
    changes += [(column, 1, 1e6) for column in ("x1", "x2", "x3", "y")] + [("y", 1e-8, 0)]
    for column, scale, shift in changes:
        changed = fit(large.assign(**{column: large[column] * scale + shift}), **options)
        assert changed.params["lambda"] == pytest.approx(base.estimate, abs=1e-6), column
        assert changed.std_errors["lambda"] == pytest.approx(base.std_error, rel=1e-5), column


def test_a_shifted_peer_mean_in_large_groups_keeps_its_small_deviations(fit, draw):
    data = draw(60, (30, 60, 90))
    base, shifted = (fit(d, "y ~ peer(x2) * kind") for d in (data, data.assign(x2=data.x2 + 1e6)))
    assert shifted.params["lambda"] == pytest.approx(base.params["lambda"], abs=1e-6)


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(*[st.floats(-8, 8)] * 2, *[st.floats(-1e4, 1e4)] * 2)
def test_estimates_follow_a_change_of_units(
    fit, shared_pupils, result, y_power, x_power, y_shift, x_shift
):
    a, b = 10**y_power, 10**x_power
    data = shared_pupils.assign(
        y=a * (shared_pupils.y + y_shift), x1=b * (shared_pupils.x1 + x_shift)
    )
    changed = fit(data, category="category")

    jacobian = pd.DataFrame(np.diag([1, a * a, a * a, a * a, a, a / b, a, a]))
    jacobian.index = jacobian.columns = result.params.index
    jacobian.loc["Intercept", ["lambda", "x1"]] = -a * y_shift, -a * x_shift
    params = jacobian @ result.params + a * y_shift * (result.params.index == "Intercept")
    cov = jacobian @ result.cov @ jacobian.T
    errors = np.sqrt(np.diag(cov))
    np.testing.assert_allclose((changed.params - params) / errors, 0, atol=1e-5)
    np.testing.assert_allclose((changed.cov - cov) / np.outer(errors, errors), 0, atol=1e-5)
    assert changed.loglik == pytest.approx(result.loglik - result.nobs * np.log(a), abs=1e-5)


@settings(derandomize=True, deadline=None, max_examples=10, database=None)
@given(st.integers(0, 2**32 - 1), st.sampled_from(["qmle", "cmle", "gmm", "graham"]))
def test_row_order_and_the_form_of_ids_do_not_matter(fit, shared_pupils, seed, estimator):
    options = {"category": "category", "estimator": estimator, "cluster_by": "school"}
    base = fit(shared_pupils, **options).tidy()
    data = shared_pupils.sample(frac=1, random_state=seed)
    data = data.assign(name="class " + data.group.astype(str), room=data.group % 4)
    for group in ("name", ["school", "room"], "school, room"):
        pd.testing.assert_frame_equal(fit(data, group=group, **options).tidy(), base, rtol=1e-5)


def test_frames_of_any_kind_and_files_agree(fit, pupils, result, tmp_path):
    before = pupils.copy()
    pupils.to_csv(tmp_path / "data.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    sources = [
        pupils,
        pupils.convert_dtypes(),
        pupils.astype({"group": "category", "category": "category"}),
        pupils.set_index("group"),
        pl.from_pandas(pupils),
        tmp_path / "data.csv",
    ]
    for source in sources:
        pd.testing.assert_series_equal(fit(source, category="category").params, result.params)
    pd.testing.assert_frame_equal(pupils, before)


def test_ids_with_leading_zeros_stay_distinct(fit, pupils):
    ids = [f"{'0' * (group % 2)}{group // 2}" for group in pupils.group]
    assert fit(pupils.assign(group=ids)).ngroups == 200
