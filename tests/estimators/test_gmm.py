import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import batch, uniform, with_dense
from statsmodels.sandbox.regression.gmm import IV2SLS

from peersim.errors import IdentificationError
from peersim.estimators import Cmle, Gmm, Qmle
from peersim.estimators.estimates import Flag
from peersim.model.sample import Sample

SKEWED = {"distribution": "skew_normal", "shape": 10}


@pytest.mark.slow
@pytest.mark.parametrize("bounds", ["model", "free"])
@pytest.mark.parametrize("se", ["sandwich", "normal"])
def test_gaussian_weights_give_the_qmle(bounds, se):
    sample = batch(40, 80, group_effect={"variance": 0.03}, error=SKEWED | {"variance": [0.5, 1.5]})
    gmm, qmle = (kind(bounds=bounds, se=se).estimate(sample) for kind in (Gmm, Qmle))
    assert (qmle.params[:, 1] <= 0).any()
    assert gmm.names == qmle.names
    assert_allclose(gmm.params, qmle.params, atol=1e-6)
    assert_allclose(gmm.std_errors, qmle.std_errors, rtol=1e-5)
    assert ((gmm.flags & Flag.ON_BOUND) == (qmle.flags & Flag.ON_BOUND)).all()


def test_the_within_moments_alone_give_the_cmle():
    sample = batch(30, 150, error={"variance": [0.5, 1.5]})
    gmm = Gmm(moments="within", se="normal").estimate(sample)
    cmle = Cmle(se="normal").estimate(sample)
    assert gmm.names == cmle.names
    assert_allclose(gmm.params, cmle.params, atol=1e-6)
    assert_allclose(gmm.cov, cmle.cov, rtol=1e-5, atol=1e-10)


def test_the_linear_within_moments_are_instrumental_variables_by_size():
    sample, groups = with_dense(400, group_size=uniform(2, 3), covariates="same", beta=[1, 3, 0, 1])
    outcome, regressors, instruments = [], [], []
    for y, z, _ in groups:
        m = len(y)
        within = np.eye(m) - 1 / m
        outcome.append(within @ y)
        regressors.append(within @ np.column_stack([dense.weight_matrix(m) @ y, z[:, 1]]))
        instruments.append(np.outer(within @ z[:, 1], [m == 2, m == 3]))
    # Two sizes give two moments, which cannot fix λ and two coefficients.
    assert np.isnan(Gmm(moments="zw").estimate(sample).params).all()

    narrow = Sample(
        sample.cells,
        sample.counts,
        sample.means[:3].copy(),
        sample.deviations[:2].copy(),
        sample.varying[:2],
        sample.covariates[:2],
    )
    expected = IV2SLS(np.concatenate(outcome), np.vstack(regressors), np.vstack(instruments)).fit()
    found = Gmm(moments="zw").estimate(narrow)
    assert_allclose(found.params[0], expected.params, rtol=1e-6)
    assert np.isnan(found.tests["hansen"].pvalue[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "optimal"},
        {"instruments": "constant"},
        {"moments": "zw, zb", "se": "cluster"},
        {"moments": "within", "weights": "optimal"},
    ],
)
def test_estimates_are_centred_and_their_errors_and_hansens_test_are_calibrated(options):
    found = Gmm(**options).estimate(batch(800, 1000, error=SKEWED, group_effect=SKEWED))
    z = (found.params[:, 0] - 0.4) / found.std_errors[:, 0]
    assert abs(z.mean()) < 0.2
    assert 0.9 < z.std() < 1.1
    assert 0.025 < (found.tests["hansen"].pvalue < 0.05).mean() < 0.085


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        {"covariates": "none", "error": {"variance": [0.5, 3]}},
        {"group_size": uniform(2, 30), "error": {"variance": [1, 2]}},
    ],
)
def test_hansens_test_does_not_over_reject_when_its_weights_are_noisy(design):
    assert (Gmm().estimate(batch(500, 100, **design)).tests["hansen"].pvalue < 0.05).mean() < 0.08


@pytest.mark.parametrize(
    ("design", "finer"),
    [({"covariates": "none"}, "size"), ({"error": {"variance": [1, 2]}}, "category")],
)
def test_too_few_conditions_for_the_variances_are_refused(design, finer):
    with pytest.raises(IdentificationError, match=r"needs 3 conditions.*'constant' give 2"):
        batch(1, estimators=[{"method": "gmm", "instruments": "constant"}], **design)
    assert np.isnan(Gmm(instruments="constant").estimate(batch(5, **design)).params).all()
    enough = batch(5, 2000, estimators=[{"method": "gmm", "instruments": finer}], **design)
    assert np.isfinite(Gmm(instruments=finer).estimate(enough).params).all()


def test_hansens_test_finds_group_effects_that_move_with_a_covariate():
    found = Gmm(instruments="constant").estimate(batch(100, 400, group_effect_on_x1=1))
    assert set(found.tests["hansen"].df) == {1}
    assert (found.tests["hansen"].pvalue < 0.05).mean() > 0.9


def test_optimal_weights_are_more_precise_under_very_skewed_errors():
    def exponential(rng, n):
        return rng.exponential(size=n) - 1

    sample = batch(1, 100_000, error=exponential, group_effect=exponential)
    optimal, gaussian = (Gmm(weights=w).estimate(sample) for w in ("optimal", "gaussian"))
    ratio = optimal.std_errors / gaussian.std_errors
    assert (ratio < 1.005).all()
    assert ratio[0, 0] < 1
    assert ratio.min() < 0.98
