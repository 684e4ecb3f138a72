"""Variances that move with size or differ by category, against one dense normal vector."""

from dataclasses import replace
from functools import partial

import dense
import dense_field
import numpy as np
import pandas as pd
import pytest
from noted import noted, only
from numpy.testing import assert_allclose
from scipy import optimize

import peersim

OPTIONS = [
    {"error_variance": "size"},
    {"group_variance": "size"},
    {"group_variance": "category"},
    {"error_variance": "size", "group_variance": "size"},
]


def frame_of(data):
    group = data.group
    columns = {"y": np.where(data.seen, data.y, np.nan), "x": data.z[:, 0], "w": data.z[:, 2]}
    school = 0 if data.pool is None else data.pool[group]
    return pd.DataFrame(columns).assign(group=group, kind=data.category[group], school=school)


def with_weights(data, error_variance="constant", group_variance="constant"):
    has_outcome = np.bincount(data.group, data.seen) > 0

    def trend(among):
        low, high = np.log(np.percentile(data.sizes[among & has_outcome], [0, 100]))
        share = np.clip((np.log(data.sizes) - low) / (high - low), 0, 1)
        return np.column_stack([1 - share, share]) * among[:, None]

    dummies = np.eye(data.category.max() + 1)[data.category]
    everyone = np.ones(len(dummies), dtype=bool)
    alpha = {"constant": 1.0 * everyone[:, None], "size": trend(everyone), "category": dummies}
    eps = {"constant": dummies, "size": np.hstack([trend(one > 0) for one in dummies.T])}
    return replace(data, alpha_weights=alpha[group_variance], eps_weights=eps[error_variance])


def fit_of(data, **options):
    formula = "y ~ x + peer(x) + w" + ("" if data.pool is None else " | school")
    return peersim.fit(
        formula, frame_of(data), group="group", category="kind", missing="model", **options
    )


def delta_of(result):
    """The dense likelihood has any constant last."""
    return result.params[sorted(result.params.index, key=lambda name: name == "Intercept")]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_the_likelihood_and_the_standard_errors_are_the_dense_ones(seed):
    options = OPTIONS[seed % 4]
    pools, missing, restricted = np.random.default_rng(seed).random(3) < 0.5
    data = dense_field.draw(seed, 40, per_pool=4 * pools, missing=0.2 * missing)
    result = fit_of(data, likelihood="restricted" if restricted else "full", se="normal", **options)
    data, delta = with_weights(data, **options), delta_of(result)

    loglik = partial(data.loglik, restricted=restricted)
    assert result.loglik == pytest.approx(loglik(delta.to_numpy()), abs=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(data.information(delta.to_numpy(), restricted))))
    assert_allclose(result.std_errors[delta.index], errors, rtol=1e-4)
    is_free = result.pvalues[delta.index].notna()
    assert_allclose((dense.jacobian(loglik, delta.to_numpy()) * errors)[is_free], 0, atol=1e-3)


def test_the_sandwich_is_made_of_the_groups_scores():
    data = dense_field.draw(3, 60, per_pool=0, missing=0)
    result = fit_of(data, **OPTIONS[3])
    data, delta = with_weights(data, **OPTIONS[3]), delta_of(result)

    def by_group(point):
        mean, cov = data.moments(point)
        rest = data.y - mean
        parts = [(rest[own], cov[np.ix_(own, own)]) for own in data.group == np.c_[:60]]
        return (
            np.array([-np.linalg.slogdet(v)[1] - u @ np.linalg.solve(v, u) for u, v in parts]) / 2
        )

    scores = dense.jacobian(by_group, delta.to_numpy())
    influence = scores @ np.linalg.inv(data.information(delta.to_numpy(), False))
    assert_allclose(result.std_errors[delta.index], np.linalg.norm(influence, axis=0), rtol=1e-4)


def best_of_random_starts(data, lam=None, starts=6):
    """By a general optimiser, with β by GLS. σ²ε's pairs are (low, high/low), in logs."""
    alphas = data.alpha_weights.shape[1]
    has_pairs = data.eps_weights.shape[1] == 4
    z = data.z

    def loss(point):
        logs = point[1 + alphas :]
        eps = np.exp(logs.reshape(2, 2).cumsum(axis=1).ravel() if has_pairs else logs)
        cov = data.moments(np.r_[point[: 1 + alphas], eps, np.zeros(z.shape[1])])[1]
        design = np.linalg.solve(np.eye(len(z)) - point[0] * data.weights, z)
        weighted = np.linalg.solve(cov, design)
        rest = data.y - design @ np.linalg.solve(weighted.T @ design, weighted.T @ data.y)
        return (np.linalg.slogdet(2 * np.pi * cov)[1] + rest @ np.linalg.solve(cov, rest)) / 2

    of_category = [(-4, 3), (-np.log(10), np.log(10))] if has_pairs else [(-4, 3)]
    of_lambda = (-0.99, 0.9) if lam is None else (lam, lam)
    bounds = np.array([of_lambda, *[(0, 8)] * alphas, *of_category * 2])
    points = np.random.default_rng(0).uniform(*bounds.T, (starts, len(bounds)))
    return -min(optimize.minimize(loss, point, bounds=bounds).fun for point in points)


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS)
def test_no_random_start_and_no_point_of_a_grid_beats_the_search(options):
    on_bounds = 0
    for seed in range(3):
        data = dense_field.draw(seed, 14, per_pool=0, missing=0, group_effect=False)
        result = fit_of(data, **options)
        data = with_weights(data, **options)
        assert result.loglik > best_of_random_starts(data) - 1e-5
        assert result.profile([0.0]).item() > best_of_random_starts(data, 0.0, starts=3) - 1e-5
        assert result.profile(np.linspace(-0.99, 0.99, 34)).max() < result.loglik + 1e-7
        on_bounds += result.pvalues.isna().sum()
    assert on_bounds > 1


def test_the_components_are_named_by_category_and_size(fit, pupils):
    pupils = pupils[(pupils["category"] == 0) | (pupils["size"] == 4)]
    result = fit(pupils, category="category", error_variance="size", group_variance="size")
    assert list(result.params.index[1:6]) == [
        "sigma2_alpha[size 2]",
        "sigma2_alpha[size 6]",
        "sigma2_eps[0, size 2]",
        "sigma2_eps[0, size 6]",
        "sigma2_eps[1]",
    ]
    table = result.summary("markdown")
    assert "σ²α (size 2)" in table
    assert "σ²ε (category = 0, size 6)" in table


def test_two_components_of_the_error_variance_stay_within_a_factor_of_ten(fit, pupils):
    noise = np.random.default_rng(0).normal(size=len(pupils))
    result = fit(pupils.assign(y=noise * 20.0 ** (pupils["size"] > 2)), error_variance="size")
    low, high = result.params[["sigma2_eps[size 2]", "sigma2_eps[size 6]"]]
    assert high / low == pytest.approx(10)
    assert result.pvalues[["sigma2_eps[size 2]", "sigma2_eps[size 6]"]].isna().all()
    assert (True, 10) in [(note["is_ratio"], note["bound"]) for note in noted(result, "on_bound")]


def test_a_component_that_cannot_be_determined_leaves_the_rest_alone(fit, pupils):
    """The groups of one category are each alone in a pool, which absorbs their effect."""
    is_alone = pupils["category"] == 1
    pupils["pool"] = np.where(is_alone, -pupils["group"], pupils["group"] // 16)
    formula = "y ~ x1 + peer(x2) | pool"
    richer = fit(pupils, formula, category="category", group_variance="category")
    plain = fit(pupils, formula, category="category")
    assert "sigma2_alpha[1]" not in richer.params
    assert only(richer, "undetermined") == {"names": ["sigma2_alpha[1]"]}
    assert_allclose(richer.params, plain.params, rtol=1e-5)
    assert_allclose(richer.std_errors, plain.std_errors, rtol=1e-5)
    assert_allclose(richer.lr_interval(), plain.lr_interval(), atol=1e-5)


def test_variances_that_can_mimic_any_lambda_are_refused(fit, draw):
    with pytest.raises(peersim.IdentificationError, match="once the error variance may move"):
        fit(draw(sizes=(2, 5)), "y ~ 1", error_variance="size", group_variance="size")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"error_variance": "size", "bounds": "free"}, "the likelihood is infinite"),
        ({"group_variance": "category", "bounds": "free"}, "the likelihood is infinite"),
        ({"group_variance": "size", "group_effect": False}, "leaves out"),
        ({"group_variance": "size", "score_variance": "moments"}, "only for its own variances"),
        ({"error_variance": "size", "tests": "hausman"}, "does not move with size"),
        ({"error_variance": "size", "tests": "equal_variances"}, "gives each two"),
    ],
)
def test_options_that_cannot_work_together_say_why(fit, pupils, options, reason):
    with pytest.raises(peersim.ConfigError, match=reason):
        fit(pupils, category="category", **options)


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS)
def test_the_tests_and_the_check_work_with_pools_missing_outcomes_and_clusters(options):
    result = fit_of(dense_field.draw(0, 120, per_pool=4), cluster_by="school", **options)
    ((low, high),) = result.lr_interval()
    assert result.lr_test(high, robust=True).pvalue == pytest.approx(0.05, abs=1e-5)
    assert low < result.params["lambda"] < high
    assert result.score_test(low - 0.3).pvalue < 0.05
    check = result.check(60, progress=False)
    assert_allclose(check.table["true"], result.params)
    assert check.lr_coverage > 0.85
    variances = check.table.filter(like="sigma2_eps", axis=0)
    assert (variances["median_bias"].abs() < 0.6 * variances["sd"]).all()


def test_a_variance_by_category_without_categories_is_pointed_out(fit, pupils):
    assert noted(fit(pupils, group_variance="category"), "idle_group_variance")
    with_categories = fit(pupils, group_variance="category", category="category")
    assert not noted(with_categories, "idle_group_variance")
