import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import fixed, sampler, uniform, with_frame
from scipy import stats

from peersim.estimators import Cmle, Gmm, Graham, Qmle, Wald
from peersim.simulation.config.trials import lambda_variance


def structural_errors(frame, lam, beta, full=False):
    """α + ε from the model's equation, computed from the written columns alone."""

    def peer(name):
        grouped = frame.groupby("group")[name]
        total, size = grouped.transform("sum"), grouped.transform("size")
        return total / size if full else (total - frame[name]) / (size - 1)

    fitted = beta[0] + beta[1] * frame["x1"] + beta[2] * peer("x2") + beta[3] * frame["x3"]
    return frame["y"] - lam * peer("y") - fitted


@pytest.mark.parametrize("covariates", ["same", "distinct"])
@pytest.mark.parametrize("peer_mean", ["leave_out", "full"])
def test_samples_obey_the_structural_equation(covariates, peer_mean):
    beta = [2, -1, 3, 0.5]
    _, frame = with_frame(
        covariates=covariates,
        peer_mean=peer_mean,
        beta=beta,
        group_effect={"variance": 0},
        error={"variance": 1e-8},
        group_effect_on_x1=0.7,
    )
    errors = structural_errors(frame, 0.4, beta, full=peer_mean == "full")
    assert_allclose(errors, 0.7 * frame.groupby("group")["x1"].transform("mean"), atol=1e-3)
    assert frame["x1"].equals(frame["x2"]) == (covariates == "same")


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        ({}, stats.norm()),
        ({"distribution": "skew_normal", "shape": 3}, stats.skewnorm(3)),
        ({"distribution": "student_t", "df": 5}, stats.t(5)),
    ],
)
@pytest.mark.parametrize("key", ["error", "group_effect"])
def test_errors_follow_their_distribution_with_the_variance_asked_for(distribution, reference, key):
    silent = {"error": {"variance": 1e-8}, "group_effect": {"variance": 0}}
    _, frame = with_frame(20_000, **silent | {key: distribution | {"variance": 2}})
    errors = structural_errors(frame, 0.4, [1, 1, 1, 1])
    if key == "group_effect":
        errors = errors.groupby(frame["group"]).mean()
    draws = reference.mean() + errors / np.sqrt(2) * reference.std()
    assert stats.kstest(draws, reference.cdf).pvalue > 0.001


def test_sizes_categories_and_variances():
    sizes = {"distribution": "table", "sizes": [9, 3], "weights": [1, 3]}
    _, frame = with_frame(9001, group_size=sizes, error={"variance": [0.5, 1, 2]})
    groups = frame.groupby("group")["category"].agg(["size", "first"])
    assert groups["first"].value_counts().sort_index().tolist() == [3001, 3000, 3000]
    assert set(groups["size"]) == {3, 9}
    assert (groups["size"] == 3).mean() == pytest.approx(0.75, abs=0.02)
    variances = structural_errors(frame, 0.4, [1, 1, 1, 1]).groupby(frame["category"]).var()
    assert_allclose(variances, [0.75, 1.25, 2.25], rtol=0.05)
    assert_allclose(frame[["x1", "x2", "x3"]].cov(), np.eye(3), atol=0.05)

    _, frame = with_frame(200, group_size=uniform(13, 25), category_from_size=[18])
    assert (frame["category"] == 1).equals(frame.groupby("group")["y"].transform("size") < 18)


def test_replications_differ_and_are_uncorrelated():
    first = sampler(5, covariates="none", group_size=fixed(2), error={"variance": [1, 2]})
    means = pd.Series(first.draw(0, 20_000).means[0, ::5])
    assert means.is_unique
    assert abs(means.autocorr()) < 4 / np.sqrt(20_000)


@pytest.mark.parametrize(
    ("estimator", "covariates"),
    [
        (Qmle(tests=["score", "lr", "hausman", "equal_variances"]), "distinct"),
        (Qmle(se="cluster", categories=False), "same"),
        (Qmle(), "none"),
        (Cmle(), "distinct"),
        (Gmm(weights="optimal"), "same"),
        (Gmm(moments="within", se="cluster"), "distinct"),
        (Graham(), "distinct"),
        (Wald(bounds="free"), "none"),
    ],
)
def test_a_replication_is_the_same_to_the_bit_in_any_batch(estimator, covariates):
    source = sampler(90, covariates=covariates, error={"variance": [0.5, 1, 1.5]})
    together = estimator.estimate(source.draw(0, 9))
    for start, stop in [(0, 1), (1, 3), (3, 8), (8, 9)]:
        apart = estimator.estimate(source.draw(start, stop))
        assert_array_equal(apart.params, together.params[start:stop])
        assert_array_equal(apart.std_errors, together.std_errors[start:stop])
        for name, test in apart.tests.items():
            assert_array_equal(test.pvalue, together.tests[name].pvalue[start:stop])


@pytest.mark.parametrize("covariates", ["same", "distinct", "none"])
def test_the_population_information_is_a_large_samples(covariates):
    source = sampler(200_000, covariates=covariates, error={"variance": [0.5, 1.5]})
    found = Qmle(se="normal", tests=()).estimate(source.draw(0, 1))
    assert 200_000 * found.cov[0, 0, 0] == pytest.approx(
        lambda_variance(source.design.process, Qmle()), rel=0.05
    )
