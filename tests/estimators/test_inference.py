from dataclasses import replace

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import batch, fixed, uniform, with_dense
from scipy import optimize, stats

from peersim.estimators import Cmle, Qmle
from peersim.estimators.estimates import Flag
from peersim.inference.covariance import Curvature
from peersim.inference.fit import LikelihoodFit
from peersim.inference.lambda_tests import (
    lr_interval,
    lr_test,
    robust_lr_test,
    score_set,
    score_set_test,
    score_test,
)
from peersim.model.blocks import all_blocks

HEAVY = {"distribution": "student_t", "df": 6}


def fit_of(sample, variance="auto"):
    return LikelihoodFit.of(sample, all_blocks(sample), variance=variance)


def assert_size(pvalues, low=0.035, high=0.07):
    assert not np.isnan(pvalues).any()
    assert low < (pvalues < 0.05).mean() < high


@pytest.mark.slow
def test_a_negative_sandwich_falls_back_and_nothing_else_changes():
    sample = batch(500, 50, covariates="same", **{"lambda": 0.5})
    paper, safe = (Qmle(bounds="free", fallback=on).estimate(sample) for on in (False, True))
    negative = np.isnan(paper.std_errors).any(axis=1)
    assert 0.02 < negative.mean() < 0.12
    assert ((safe.flags[:, 0] & Flag.SE_FALLBACK > 0) == negative).all()
    assert (safe.std_errors > 0).all()
    assert_allclose(safe.cov[~negative], paper.cov[~negative])


def test_cmle_cluster_errors_are_the_dense_sandwich():
    sample, groups = with_dense(40, error=HEAVY)
    found = Cmle().estimate(sample)
    scores = dense.jacobian(lambda delta: dense.within_logliks(delta, groups), found.params[0])
    bread = np.linalg.inv(
        dense.hessian(lambda delta: dense.within_logliks(delta, groups).sum(), found.params[0])
    )
    assert_allclose(found.cov[0], bread @ scores.T @ scores @ bread, rtol=1e-3)


@pytest.mark.slow
def test_cmle_keeps_its_size_under_heavy_tails_only_with_cluster_errors():
    sample = batch(2000, 800, covariates="same", error=HEAVY)

    def pvalues(se):
        found = Cmle(se=se).estimate(sample)
        return 2 * stats.norm.sf(np.abs(found.params[:, 0] - 0.4) / found.std_errors[:, 0])

    assert_size(pvalues("cluster"))
    assert_size(pvalues("normal"), 0.10, 0.17)


def test_score_and_likelihood_ratio_statistics_match_dense_formulas():
    sample, groups = with_dense(20, group_effect={"variance": 1})
    null = 0.1
    best = optimize.minimize(
        lambda rest: -dense.loglik(np.r_[null, rest], groups),
        [1, 1, 0, 0, 0, 0],
        bounds=[(0, None), (0.01, None), *[(None, None)] * 4],
        tol=1e-13,
    )
    delta = np.r_[null, best.x]
    row = np.linalg.inv(dense.information(delta, groups))[0]
    parts = dense.jacobian(lambda point: dense.group_logliks(point, groups), delta) @ row
    fit = fit_of(sample, "groups")
    assert score_test(fit, null).statistic[0] == pytest.approx(
        parts.sum() ** 2 / (parts @ parts), 1e-3
    )
    highest = dense.loglik(Qmle().estimate(sample).params[0], groups)
    assert lr_test(fit, null).statistic[0] == pytest.approx(2 * (highest + best.fun), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        {"group_size": uniform(13, 25)},
        {"group_size": fixed(4), "error": {"variance": [0.4, 0.8, 1.2, 1.6]}},
        {"error": HEAVY, "group_effect": HEAVY},
    ],
)
def test_score_test_keeps_its_size_with_fifty_groups(design):
    assert_size(score_test(fit_of(batch(3000, 50, covariates="same", **design)), 0.4).pvalue)


@pytest.mark.slow
def test_score_test_keeps_its_size_when_variances_differ_much():
    sample = batch(3000, 200, covariates="none", error={"variance": [0.5, 3]})
    assert_size(score_test(fit_of(sample), 0.4).pvalue)
    assert_size(score_test(fit_of(sample, "moments"), 0.4).pvalue, 0.025)


@pytest.mark.slow
def test_score_statistic_stays_moderate_where_the_estimated_variance_passes_through_zero():
    fit = fit_of(batch(60, 60, covariates="same", group_size=uniform(2, 8)))
    by_groups = replace(fit, score_variance="groups")
    signs = []
    for null in np.linspace(0.3, 0.8, 26):
        at_null = Curvature(fit.sample, fit.blocks, fit.at(null).params)
        row = at_null.gamma_inverse[:, 0]
        signs.append(np.sign(np.einsum("bi,bij,bj->b", row, at_null.upsilon, row)))
        assert (score_test(fit, null).statistic < 10 * score_test(by_groups, null).statistic).all()
    assert (np.ptp(signs, axis=0) > 0).mean() > 0.3


@pytest.mark.slow
def test_score_set_holds_exactly_the_values_that_its_test_accepts():
    sample = batch(6, 30, covariates="same", group_size=uniform(13, 25))
    sets = [score_set(fit_of(sample.take(np.array([b]))), 0.95) for b in range(6)]
    assert any(pieces[0][0] == -1 for pieces in sets)
    for null in np.linspace(-0.97, 0.97, 23):
        accepted = score_set_test(fit_of(sample), null).pvalue >= 0.05
        assert [any(a <= null <= b for a, b in pieces) for pieces in sets] == accepted.tolist()


def test_score_set_drops_pieces_far_down_the_likelihood():
    sample = batch(8, 12, covariates="same")
    fit = fit_of(sample, "groups")
    spurious = np.flatnonzero(score_test(fit, -0.99).pvalue > 0.05)
    dropped = spurious[score_set_test(fit, -0.99).pvalue[spurious] == 0]
    assert len(dropped)
    assert (lr_test(fit, -0.99).pvalue[dropped] < 0.001).all()


def test_a_narrow_score_set_is_found_and_is_the_wald_interval():
    sample = batch(1, 20_000, beta=[1, 30, 30, 1])
    found = Qmle().estimate(sample)
    (piece,) = score_set(fit_of(sample), 0.95)
    reach = 1.96 * found.std_errors[0, 0]
    assert reach < 1e-3
    assert_allclose(piece, found.params[0, 0] + np.array([-reach, reach]), atol=reach / 50)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("groups", "design"),
    [
        (25, {"group_size": uniform(13, 25)}),
        (20, {"group_size": uniform(3, 5)}),
        (30, {"group_size": fixed(4), "error": {"variance": [0.5, 1.5]}}),
        (400, {"error": HEAVY}),
    ],
)
def test_lr_interval_holds_exactly_the_values_that_its_test_accepts(groups, design):
    fit = fit_of(batch(12, groups, covariates="same", **design))
    sets = [lr_interval(fit.take(np.array([b])), 0.9) for b in range(12)]
    for null in np.linspace(-0.995, 0.995, 120):
        accepted = robust_lr_test(fit, null).pvalue >= 0.1
        assert [any(a <= null <= b for a, b in pieces) for pieces in sets] == accepted.tolist()
    for b, pieces in enumerate(sets):
        for end in set(np.ravel(pieces)) - {-1, 1}:
            assert robust_lr_test(fit, end).pvalue[b] == pytest.approx(0.1, abs=1e-5)


@pytest.mark.slow
def test_the_robust_ratio_keeps_its_size_where_the_plain_one_does_not():
    fit = fit_of(batch(1000, 3000, covariates="none", group_effect={"variance": 5}, error=HEAVY))
    assert_size(robust_lr_test(fit, 0.4).pvalue, 0.03, 0.08)
    assert_size(lr_test(fit, 0.4).pvalue, 0.1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("covariates", "df"), [("distinct", 3), ("same", 2), ("none", 1)])
def test_hausman_test_has_the_rank_of_the_between_information_and_keeps_its_size(covariates, df):
    sample = batch(3000, 200, covariates=covariates, error=HEAVY)
    test = Qmle(tests="hausman").estimate(sample).tests["hausman"]
    assert set(test.df) == {df}
    assert_size(test.pvalue, 0.03, 0.08)


def test_hausman_test_finds_group_effects_that_move_with_a_covariate():
    test = Qmle(tests="hausman").estimate(batch(200, 400, group_effect_on_x1=0.5)).tests["hausman"]
    assert (test.pvalue < 0.05).mean() > 0.9


@pytest.mark.slow
def test_equal_variances_test_has_size_and_power():
    def pvalues(variances):
        sample = batch(3000, 300, error=HEAVY | {"variance": variances})
        return Qmle(tests="equal_variances").estimate(sample).tests["equal_variances"].pvalue

    assert_size(pvalues([1, 1, 1]), 0.03, 0.075)
    assert (pvalues([1, 1, 2]) < 0.05).mean() > 0.9


def test_hausman_statistic_approaches_that_of_the_exact_contrast():
    sample = batch(5, 100_000, covariates="none")
    qmle, cmle = Qmle(se="normal", tests="hausman").estimate(sample), Cmle().estimate(sample)
    exact = (qmle.params[:, 0] - cmle.params[:, 0]) ** 2 / (cmle.cov[:, 0, 0] - qmle.cov[:, 0, 0])
    assert_allclose(qmle.tests["hausman"].statistic, exact, rtol=0.1, atol=0.02)


def test_equal_variances_test_works_where_the_hypothesis_leaves_lambda_unidentified():
    sample = batch(
        2000, 200, covariates="same", group_size=fixed(4), error={"variance": [1, 1.001]}
    )
    assert_size(Qmle(tests="equal_variances").estimate(sample).tests["equal_variances"].pvalue)
