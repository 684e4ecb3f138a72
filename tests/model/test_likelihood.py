import dense
import numpy as np
import pytest
from evaluated import derivatives
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import uniform, with_dense

from peersim.model.blocks import all_blocks, within_blocks
from peersim.model.information import expected_information, group_scores


@pytest.fixture(scope="module")
def data():
    return with_dense(24, error={"variance": [0.5, 1.5]})


def at(sample, *theta, between=True):
    blocks = all_blocks(sample) if between else within_blocks(sample)
    params = np.zeros((1, blocks.layout.size))
    params[0, : len(theta)] = theta
    return blocks, derivatives(blocks, params)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    lam=st.floats(-0.95, 0.95),
    group_effect=st.floats(0, 3),
    variances=st.tuples(st.floats(0.1, 5), st.floats(0.1, 5)),
    low=st.integers(2, 9),
    covariates=st.sampled_from(["same", "distinct", "none"]),
)
def test_loglik_is_the_dense_one(lam, group_effect, variances, low, covariates):
    sample, groups = with_dense(
        10, group_size=uniform(low, low + 4), covariates=covariates, error={"variance": [1, 2]}
    )
    _, found = at(sample, lam, group_effect, *variances)
    assert found.loglik[0] == pytest.approx(dense.loglik(found.params[0], groups), rel=1e-10)


@pytest.mark.parametrize("theta", [(0.2, 0.3, 0.7, 1.1), (-0.7, -0.05, 2.0, 0.6)])
def test_score_and_hessian_are_the_numerical_derivatives(data, theta):
    sample, groups = data
    _, found = at(sample, *theta)

    def loglik(delta):
        return dense.loglik(delta, groups)

    assert_allclose(found.score[0], dense.jacobian(loglik, found.params[0]), rtol=1e-6, atol=1e-5)
    assert_allclose(
        -found.information[0], dense.hessian(loglik, found.params[0]), rtol=1e-4, atol=1e-3
    )


def test_within_blocks_give_lees_likelihood(data):
    sample, groups = data
    blocks, found = at(sample, 1.7, 0.8, 1.9, between=False)

    def logliks(delta):
        return dense.within_logliks(delta, groups)

    assert found.loglik[0] == pytest.approx(logliks(found.params[0]).sum(), rel=1e-12)
    scores = group_scores(sample, blocks, found.params)[0]
    assert_allclose(scores, dense.jacobian(logliks, found.params[0]), atol=1e-6)


def test_group_scores_are_the_numerical_derivatives(data):
    sample, groups = data
    delta = np.array([0.1, 0.4, 0.6, 1.2, 0.5, 1.5, -1.0, 0.3])
    expected = dense.jacobian(lambda point: dense.group_logliks(point, groups), delta)
    assert_allclose(group_scores(sample, all_blocks(sample), delta[None])[0], expected, atol=1e-5)


def test_gamma_is_the_fisher_information_of_the_reduced_form(data):
    sample, groups = data
    delta = np.array([0.1, 0.4, 0.6, 1.2, 0.5, 1.5, -1.0, 0.3])
    gamma = expected_information(all_blocks(sample), delta[None])[0]
    assert_allclose(gamma, dense.information(delta, groups), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("theta", [(1.0, 0.3, 1, 1), (-1.0, 0.3, 1, 1), (0, -0.5, 1, 1)])
def test_outside_the_domain_there_is_no_likelihood_and_no_hessian(data, theta):
    _, found = at(data[0], *theta)
    assert found.loglik[0] == -np.inf
    assert np.isnan(found.information).all()
