"""In large samples an estimator is unbiased and covers, so a wrong simulation would show."""

import numpy as np
import pandas as pd
import pytest
from noted import noted, only

from peersim import ConfigError, EstimationError
from peersim.simulation.processes.pilot import PilotProcess

CASES = {
    "qmle": {},
    "qmle_clustered": {"cluster_by": "school", "formula": "y ~ 0 + x1 + peer(x1) + x3"},
    "qmle_true_sizes": {"size": "size"},
    "qmle_pools": {"formula": "y ~ x1 + peer(x2) + x3 | school", "size": "size"},
    "cmle_pools": {"estimator": "cmle", "formula": "y ~ x1 + peer(x2) | school"},
    "cmle": {"estimator": "cmle"},
    "cmle_true_sizes": {"estimator": "cmle", "size": "size"},
    "gmm": {"estimator": "gmm", "weights": "optimal"},
    "gmm_within": {"estimator": "gmm", "moments": "within"},
    "gmm_without_b": {"estimator": "gmm", "moments": "w,zw,zb"},
    "graham": {"estimator": "graham"},
    "graham_true_sizes": {"estimator": "graham", "size": "size", "instrument": "size"},
    "wald_within": {"estimator": "wald", "formula": "y ~ 1", "bounds": "free"},
    "wald_between": {"estimator": "wald", "formula": "y ~ 1", "form": "between"},
}


@pytest.fixture(scope="module")
def large(draw):
    return draw(2000, (3, 8), effect=0.7).eval("y = 10 * y + 100")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_simulated_model_is_the_fitted_one(fit, large, name):
    data = large.sample(frac=0.7, random_state=0) if "size" in CASES[name] else large
    result = fit(data, category="category", **CASES[name])
    check = result.check(300)
    table = check.table
    np.testing.assert_allclose(table["true"], result.params)
    assert (table.median_bias.abs() < 0.3 * table.sd).all()
    assert table.coverage.between(0.9, 0.99).all()
    assert 0.7 < table.sd.iloc[-1] / result.std_errors.iloc[-1] < 1.4
    if result.estimator == "qmle":
        assert 0.91 < check.score_coverage < 0.99
        assert 0.91 < check.lr_coverage < 0.99
    else:
        assert check.score_coverage is check.lr_coverage is None


@pytest.mark.slow
def test_a_check_depends_only_on_its_seed(result):
    first = result.check(20, seed=1).table
    pd.testing.assert_frame_equal(result.check(20, seed=1).table, first)
    assert not result.check(20, seed=2).table.equals(first)


def test_a_short_check_writes_nothing_to_a_log(result, capsys):
    result.check(20)  # Compiling may take long.
    capsys.readouterr()
    result.check(20)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_it_shows_the_bias_of_the_full_likelihood_in_small_pools(fit, draw):
    data = draw(200, (2, 6)).eval("pair = group % 100")
    full, restricted = (
        fit(data, "y ~ x1 + peer(x1) | pair", likelihood=kind).check(200)
        for kind in ("full", "restricted")
    )
    assert full.table.median_bias["lambda"] < -0.1 < restricted.table.median_bias["lambda"]
    assert full.score_coverage < 0.9 < min(restricted.score_coverage, full.lr_coverage)


@pytest.mark.slow
def test_workers_do_not_change_a_check(result):
    alone, shared = (result.check(1300, jobs=jobs, progress=False) for jobs in (1, 2))
    pd.testing.assert_frame_equal(shared.table, alone.table, check_exact=True)
    assert shared.coverages == alone.coverages


@pytest.mark.slow
def test_heavy_tails_spread_the_variances_estimate_but_do_not_move_it(result):
    normal = result.check(400).table.iloc[2]
    heavy = result.check(400, error={"distribution": "student_t", "df": 5})
    row = heavy.table.iloc[2]
    assert row.name.startswith("sigma2_eps")
    assert row.sd > 1.3 * normal.sd
    assert abs(row.bias - normal.bias) < 4 * row.bias_mcse
    assert only(heavy, "check_simulation")["errors"] == "t(5)"
    with pytest.raises(ConfigError, match="'error' takes its variance from the fit"):
        result.check(error={"variance": 2})


@pytest.mark.slow
def test_the_verdict_warns_where_the_wald_interval_is_too_narrow(fit, draw):
    data = draw(20, (10, 12, 14), seed=4)
    check = fit(data, "y ~ x1 + peer(x1) + x3").check(300)
    assert check.table.coverage["lambda"] < 0.9 < check.score_coverage
    wald, *_ = noted(check, "check_coverage")
    assert (wald["interval"], wald["is_narrow"]) == ("Wald interval", True)


def test_no_check_without_an_estimate_of_lambda(fit, pupils):
    means = pupils.groupby("group").y.transform("mean")
    data = pupils.assign(y=pupils.y - 0.9 * means * pupils.category)
    result = fit(data, "y ~ 1", estimator="graham", category="category")
    assert list(result.params.index) == ["gamma2"]
    assert noted(result, "gamma2_not_positive")
    with pytest.raises(EstimationError, match="no model to simulate"):
        result.check(10)


def test_a_check_whose_refits_all_fail_gives_their_reason(fit, draw, monkeypatch):
    result = fit(draw(2000, (2, 6)), "y ~ 1", estimator="wald")
    variances_of = PilotProcess.variances_of

    def with_no_root(process, roster):
        variances = variances_of(process, roster)
        return variances._replace(error=variances.error * roster.size**4)

    monkeypatch.setattr(PilotProcess, "variances_of", with_no_root)
    with pytest.raises(EstimationError, match=r"simulated outcomes: the within form .* no root"):
        result.check(10)
