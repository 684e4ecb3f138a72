"""Pools, unseen outcomes and the restricted likelihood, against one dense normal vector."""

from functools import partial

import dense
import dense_field
import numpy as np
import pytest
from evaluated import derivatives
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from peersim.estimators import Qmle
from peersim.inference.covariance import Curvature
from peersim.model.blocks import all_blocks
from peersim.model.variances import VarianceModel

DESIGNS = [
    {},
    {"missing": 0},
    {"per_pool": 0},
    {"per_pool": 0, "missing": 0},
    {"per_pool": 2, "missing": 0.5, "categories": 1},
    {"group_effect": False},
]
each_likelihood = pytest.mark.parametrize("restricted", [False, True])


@pytest.fixture(params=range(len(DESIGNS)))
def data(request):
    return dense_field.draw(request.param, **DESIGNS[request.param])


def somewhere(data, restricted):
    """The blocks, and the derivatives at a random λ and variances."""
    blocks = all_blocks(data.sample(), VarianceModel(data.group_effect), restricted=restricted)
    rng = np.random.default_rng(len(data.y))
    params = rng.uniform(0.4, 1.6, (1, blocks.layout.size))
    params[0, 0] = rng.uniform(-0.6, 0.6)
    return blocks, derivatives(blocks, params)


@pytest.mark.slow
@each_likelihood
def test_likelihood_score_and_hessian_are_the_dense_ones(data, restricted):
    _, found = somewhere(data, restricted)
    loglik, delta = partial(data.loglik, restricted=restricted), found.params[0]
    assert found.loglik[0] == pytest.approx(loglik(delta), rel=1e-10)
    assert_allclose(found.score[0], dense.jacobian(loglik, delta), rtol=1e-6, atol=1e-5)
    assert_allclose(-found.information[0], dense.hessian(loglik, delta), rtol=1e-4, atol=1e-3)


@each_likelihood
def test_gamma_is_the_dense_information_and_the_groups_scores_sum_to_the_score(data, restricted):
    blocks, found = somewhere(data, restricted)
    curvature = Curvature(data.sample(), blocks, found.params)
    expected = data.information(found.params[0], restricted)
    assert_allclose(curvature.gamma[0], expected, rtol=1e-6, atol=1e-6)
    assert_allclose(curvature.scores.sum(axis=1), found.score, atol=1e-9)


@pytest.mark.slow
@each_likelihood
def test_no_general_optimiser_beats_the_search(data, restricted):
    likelihood = "restricted" if restricted else "full"
    found = Qmle(likelihood=likelihood, group_effect=data.group_effect).estimate(data.sample())
    layout = found.fit.blocks.layout
    bounds = [(-0.99, 0.99)] + [(1e-6, None)] * (layout.beta.start - 1)
    bounds += [(None, None)] * (layout.size - layout.beta.start)
    start = np.r_[0.0, np.ones(layout.size - 1)]
    best = optimize.minimize(lambda delta: -data.loglik(delta, restricted), start, bounds=bounds)
    assert found.fit.top.loglik[0] >= -best.fun - 1e-7
    if found.params[0, 0] > -0.99:
        assert found.fit.top.loglik[0] == pytest.approx(data.loglik(found.params[0], restricted))


def test_the_robust_variance_of_the_score_is_unbiased_although_pools_link_the_groups():
    data, replications = dense_field.draw(0, per_pool=2, missing=0.2), 4000
    delta = np.array([0.3, 0.5, 1, 2, 1, 1, 1])
    outcomes = np.zeros((replications, len(data.y)))
    rng = np.random.default_rng(0)
    outcomes[:, data.seen] = rng.multivariate_normal(*data.moments(delta), replications)
    sample = data.sample(outcomes)
    blocks, params = all_blocks(sample, restricted=True), np.tile(delta, (replications, 1))
    # The restricted score has the group-level coefficient at its best value, given the others.
    at_truth = Curvature(sample, blocks, params)
    params = params.copy()
    params[:, -1] += at_truth.scores[..., -1].sum(axis=1) / at_truth.gamma[:, -1, -1]
    curvature = Curvature(sample, blocks, params)
    variance = curvature.variance_of(np.eye(7)[None, :, 1:4]).mean(axis=0)
    assert_allclose(np.diag(variance), curvature.scores.sum(axis=1)[:, 1:4].var(axis=0), rtol=0.1)
    assert_allclose(np.diag(variance), np.diag(curvature.gamma.mean(axis=0))[1:4], rtol=0.1)


def test_a_replication_does_not_depend_on_its_batch():
    data = dense_field.draw(1, 30)
    sample = data.sample(data.y + np.random.default_rng(0).normal(size=(5, len(data.y))))
    qmle = Qmle(tests="score,robust_lr,hausman,equal_variances")
    together, alone = qmle.estimate(sample), qmle.estimate(sample.take(np.array([3])))
    assert_array_equal(together.params[3], alone.params[0])
    assert_array_equal(together.cov[3], alone.cov[0])
    for name, test in alone.tests.items():
        assert together.tests[name].statistic[3] == test.statistic[0]
