"""Υ, Ψ and the cumulant estimators, against errors whose law is known."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import batch

from peersim.model.blocks import all_blocks
from peersim.model.equations import solve_outcome
from peersim.model.information import excess_score_variance, expected_information, group_scores
from peersim.model.moments import Conditions, Cumulants, estimate_cumulants
from peersim.model.numerics import segments

REPLICATIONS = 60_000
DELTA = np.array([0.4, 0.5, 0.6, 1.4, 1.0, 0.8, -0.6, 0.5])
# A gamma(4) variable, standardised, has third cumulant 1 and fourth cumulant 1.5.
VARIANCE = DELTA[None, 1:4]
TRUE = Cumulants(VARIANCE, VARIANCE**1.5, 1.5 * VARIANCE**2)


@pytest.fixture(scope="module")
def skewed():
    """One set of groups and covariates, with many draws of skewed errors."""
    one = batch(1, 12, error={"variance": [1, 2]})
    many = one.take(np.zeros(REPLICATIONS, dtype=np.int64))
    rng = np.random.default_rng(1)
    many.deviations[0] = (rng.gamma(4, size=many.deviations.shape[1]) - 4) / 2
    sizes = np.tile(one.cells.size, REPLICATIONS)
    many.means[0] = segments.demean(many.deviations[0], many.counts.ravel(), sizes)
    effects = np.sqrt(DELTA[1]) * (rng.gamma(4, size=many.means.shape[1]) - 4) / 2
    scale = np.sqrt(DELTA[2:4])[one.cells.category]
    many = solve_outcome(many, DELTA[0], DELTA[4:], scale, effects)
    return replace(one), many, all_blocks(many), np.tile(DELTA, (REPLICATIONS, 1))


def standardised_gap(values, expected):
    """How far the second moments of `values` (n, P) are from `expected`, in standard errors."""
    products = values[:, :, None] * values[:, None, :]
    error = products.std(axis=0) / np.sqrt(len(values))
    return np.abs(products.mean(axis=0) - expected) / np.maximum(error, 1e-12)


@pytest.mark.slow
def test_upsilon_is_the_variance_of_the_score_under_skewed_errors(skewed):
    one, many, blocks, params = skewed
    scores = group_scores(many, blocks, params).sum(axis=1)
    arguments = all_blocks(one), DELTA[None]
    gamma = expected_information(*arguments)[0]
    excess = excess_score_variance(one, *arguments, TRUE)[0]
    assert standardised_gap(scores, gamma + excess).max() < 4
    assert standardised_gap(scores, gamma).max() > 20


def conditions(sample, blocks=None):
    """Every moment in every cell."""
    blocks = blocks or all_blocks(sample)
    counts = len(sample.cells), 2 * len(blocks.variables), blocks.layout.size
    return Conditions(sample, blocks, *map(np.arange, counts))


@pytest.mark.slow
def test_psi_is_the_covariance_of_the_moment_conditions(skewed):
    one, many, blocks, params = skewed
    chi = conditions(many, blocks).observed(params)[0][..., 0]
    psi = conditions(one).covariance(DELTA[None], TRUE)[0]
    for cell in np.flatnonzero(one.counts[0])[:4]:
        assert standardised_gap(chi[:, cell], psi[cell]).max() < 4.5


@pytest.mark.slow
def test_expected_jacobian_is_the_mean_of_the_observed_one(skewed):
    one, many, blocks, params = skewed
    first = replace(blocks, df=blocks.df[:5000], gram=blocks.gram[:5000])
    observed = conditions(many, first).observed(params[:5000])[1]
    expected = conditions(one).expected_jacobian(DELTA[None])[0]
    allowed = 4.5 * observed.std(axis=0) / np.sqrt(5000) + 1e-9
    assert (np.abs(observed.mean(axis=0) - expected) <= allowed).all()


def test_observed_jacobian_is_the_numerical_one(skewed):
    one = skewed[0]

    def moments(delta):
        return conditions(one).observed(delta[None])

    expected = dense.jacobian(lambda delta: moments(delta)[0][0, ..., 0], DELTA)
    assert_allclose(moments(DELTA)[1][0], expected, atol=1e-6)


def test_cumulant_estimators_are_unbiased_at_the_true_parameters(skewed):
    one, many, blocks, params = skewed
    assert one.counts[0, one.cells.size == 2].any()  # Pairs have a formula of their own.
    estimates = estimate_cumulants(many, blocks, params)
    for found, truth in ((estimates.third, TRUE.third), (estimates.fourth, TRUE.fourth)):
        error = found.std(axis=0) / np.sqrt(REPLICATIONS)
        assert (np.abs(found.mean(axis=0) - truth[0]) < 4 * error).all()
        assert (error < truth[0] / 10).all()


def test_feasible_cumulants_obey_pearsons_inequality_and_leave_good_ones_alone():
    rng = np.random.default_rng(2)
    variance = rng.uniform(0.1, 2, (200, 3))
    wild = Cumulants(variance, *rng.normal(0, 5, (2, 200, 3))).feasible()
    assert (wild.fourth + 2 * variance**2 > wild.third**2 / variance).all()
    assert_allclose(TRUE.feasible(), TRUE)
