"""What must not change a fit. tests/estimators/test_contract.py tries every estimator."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st


def test_a_shifted_peer_mean_in_large_groups_keeps_its_small_deviations(fit, draw):
    data = draw(60, (30, 60, 90))
    base, shifted = (fit(d, "y ~ peer(x2) * kind") for d in (data, data.assign(x2=data.x2 + 1e6)))
    assert shifted.params["lambda"] == pytest.approx(base.params["lambda"], abs=1e-6)


@pytest.mark.slow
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
