import dense
import numpy as np
import pytest
import statsmodels.api as sm
from evaluated import derivatives
from numpy.testing import assert_allclose
from samples import batch, fixed, uniform, with_dense
from scipy import optimize

from peersim.estimators import Cmle, Qmle
from peersim.estimators.estimates import Flag
from peersim.model.blocks import all_blocks, within_blocks
from peersim.model.search.maximum import INTERIOR, maximise
from peersim.model.search.profile import profile

WEAK = {
    "classrooms": {"groups": 50, "group_size": uniform(13, 25)},
    "ten classrooms": {"groups": 10, "group_size": uniform(13, 25)},
    "one size": {"groups": 40, "group_size": fixed(4), "error": {"variance": [0.5, 1.5]}},
    "few pairs": {"groups": 12, "error": {"variance": [0.5, 1.5]}},
    "near one": {"groups": 30, "group_size": uniform(13, 25), "lambda": 0.97},
    "near minus one": {"groups": 30, "lambda": -0.95},
}


@pytest.mark.slow
@pytest.mark.parametrize("design", WEAK)
def test_no_point_of_a_fine_grid_beats_the_maximum(design):
    blocks = all_blocks(batch(150, **{"lambda": 0.5, "covariates": "same"} | WEAK[design]))
    top = maximise(blocks)
    grid = np.r_[np.linspace(-0.9999, 0.95, 131), 1 - np.geomspace(0.05, 1e-3, 30)]
    heights = np.array([profile(blocks, np.full(150, lam))[1] for lam in grid])
    assert (np.nanmax(heights, axis=0) <= top.loglik + 1e-7).all()
    assert (top.params[:, 0] >= -1).all()
    assert (top.params[:, 1] >= 0).all()


def test_weak_samples_do_have_several_peaks():
    sample = batch(300, covariates="same", **WEAK["classrooms"])
    blocks = all_blocks(sample)
    top = maximise(blocks)
    several = np.flatnonzero(np.isfinite(top.rival_lambda))
    assert len(several) > 5
    assert (top.rival_loglik[several] <= top.peak_loglik[several]).all()
    for shift in (-1e-3, 1e-3):
        lam = np.maximum(top.rival_lambda[several] + shift, -1)
        beside = profile(all_blocks(sample.take(several)), lam).loglik
        assert (beside <= top.rival_loglik[several] + 1e-9).all()


def test_the_profile_is_mixedlms_likelihood_plus_the_jacobian():
    sample, groups = with_dense(80, group_effect={"variance": 1})
    lam = 0.2
    lags = [np.eye(len(y)) - lam * dense.weight_matrix(len(y)) for y, _, _ in groups]
    outcome = np.concatenate([lag @ y for lag, (y, _, _) in zip(lags, groups, strict=True)])
    ids = np.repeat(np.arange(80), [len(lag) for lag in lags])
    mixed = sm.MixedLM(outcome, np.vstack([z for _, z, _ in groups]), ids).fit(reml=False)
    params, loglik, _ = profile(all_blocks(sample), np.array([lam]))
    jacobian = sum(np.linalg.slogdet(lag)[1] for lag in lags)
    assert loglik[0] == pytest.approx(mixed.llf + jacobian, abs=1e-5)
    assert_allclose(params[0, 1:], [mixed.cov_re[0, 0], mixed.scale, *mixed.fe_params], rtol=1e-3)


def test_free_bounds_climb_on_to_a_stationary_point():
    blocks = all_blocks(batch(200, 50, covariates="same", group_size=uniform(3, 5)))
    bounded, free = maximise(blocks), maximise(blocks, free=True)
    released = bounded.params[:, 1] == 0
    assert 20 < released.sum() < 180
    assert_allclose(free.params[~released], bounded.params[~released])
    inside = released & (free.status == INTERIOR)
    assert (free.params[inside, 1] < 0).all()
    assert (free.loglik[inside] > bounded.loglik[inside]).all()
    assert np.abs(derivatives(blocks, free.params).score[inside]).max() < 1e-4


def test_a_sample_without_an_interior_maximum_is_kept_at_the_edge():
    sample = batch(400, covariates="same", **WEAK["one size"])
    found = Qmle(bounds="free").estimate(sample)
    edge = found.flags[:, 0] & Flag.AT_LIMIT > 0
    assert 0.05 < edge.mean() < 0.3
    assert np.isfinite(found.params).all()
    assert_allclose(found.params[edge, 0], -3, atol=0.01)
    assert np.isinf(found.std_errors[edge]).all()


def test_cmle_with_categories_maximises_the_dense_likelihood():
    sample, groups = with_dense(40, error={"variance": [0.5, 1.5]})
    best = optimize.minimize(
        lambda delta: -dense.within_logliks(delta, groups).sum(),
        [0, 1, 1, 0, 0],
        bounds=[(-0.99, None), (0.01, None), (0.01, None), (None, None), (None, None)],
        tol=1e-12,
    )
    assert_allclose(Cmle().estimate(sample).params[0], best.x, rtol=1e-3)


def test_cmle_fails_exactly_where_its_profile_rises_for_ever():
    sample = batch(300, 12, covariates="none", group_size=uniform(3, 4))
    blocks, found = within_blocks(sample), Cmle().estimate(sample)
    two_sizes = (sample.counts > 0).all(axis=1)
    far, farther = (profile(blocks, np.full(300, lam))[1] for lam in (1e3, 2e3))
    failed = np.isnan(found.params[:, 0])
    assert 10 < failed.sum() < 200
    assert (failed == ((farther > far) | ~two_sizes)).all()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_search_is_free_of_the_outcomes_unit(scale):
    sample, other = batch(20), batch(20)
    other.deviations[0] *= scale
    other.means[0] *= scale
    found, rescaled = (Qmle().estimate(one) for one in (sample, other))
    assert_allclose(rescaled.params[:, 0], found.params[:, 0], atol=1e-7)
    assert_allclose(rescaled.std_errors[:, 0], found.std_errors[:, 0], rtol=1e-6)
