"""Samples whose variances have several modes, against a search that shares no code with peersim."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import peersim

pytestmark = pytest.mark.slow

LAMBDA = 0.3


def frame_of(sizes, categories, x, disturbance):
    group = np.repeat(np.arange(len(sizes)), sizes)
    mean = (np.bincount(group, disturbance) / sizes)[group]
    y = mean / (1 - LAMBDA) + (disturbance - mean) / (1 + LAMBDA / (sizes[group] - 1))
    return pd.DataFrame({"group": group, "category": categories[group], "x": x, "y": y})


def one_huge_group(rng):
    sizes = np.r_[500, rng.integers(2, 5, 20)]
    x, error = rng.normal(size=(2, sizes.sum()))
    effect = np.repeat(rng.normal(size=21), sizes) / 2
    return frame_of(sizes, np.zeros(21, int), x, x + effect + error)


def effects_differ_within_and_between(rng):
    sizes = rng.integers(13, 26, 30)
    level = np.repeat(rng.normal(size=30), sizes) * 30
    x, error = rng.normal(size=(2, sizes.sum()))
    return frame_of(sizes, np.zeros(30, int), level + x, rng.uniform(0.6, 1.2) * x + error)


def effects_differ_by_category(rng):
    sizes, categories = rng.integers(2, 5, 30), np.arange(30) % 3
    x, error = rng.normal(size=(2, sizes.sum()))
    return frame_of(sizes, categories, x, 10 * np.repeat(categories, sizes) * x + error)


def local_maxima(frame, lam=None):
    """ln L at the ends of many climbs, on the data whitened group by group."""
    groups, categories = frame.groupby("group"), frame["category"].to_numpy()
    m = groups["y"].transform("size").to_numpy()
    means = groups[["y", "x"]].transform("mean").assign(one=1.0).to_numpy()
    deviations = frame[["y", "x"]].assign(one=1.0).to_numpy() - means

    def loss(point):
        a, b = 1 + point[0] / (m - 1), 1 - point[0]
        within = np.exp(point[2:])[categories]
        between = within + m * np.exp(point[1])
        own, shared = deviations / np.sqrt(within)[:, None], means / np.sqrt(between)[:, None]
        y, z = a * own[:, 0] + b * shared[:, 0], (own + shared)[:, 1:]
        residuals = y - z @ np.linalg.solve(z.T @ z, z.T @ y)
        logs = (m - 1) * np.log(a**2 / within) + np.log(b**2 / between)
        return (residuals**2 - logs / m + np.log(2 * np.pi)).sum() / 2

    rng, count = np.random.default_rng(0), categories.max() + 1
    bounds = [(-0.999, 0.999) if lam is None else (lam, lam), (-20, 12), *[(-5, 9)] * count]
    starts = [
        [lam or rng.uniform(-0.9, 0.9), effect, *rng.uniform(-1, 5, count)]
        for effect in np.tile([-20, -3, 1, 7], count)
    ]
    return -np.array([optimize.minimize(loss, start, bounds=bounds).fun for start in starts])


@pytest.mark.parametrize(
    "draw", [one_huge_group, effects_differ_within_and_between, effects_differ_by_category]
)
def test_the_estimate_and_the_profile_are_at_the_highest_mode(draw):
    several = 0
    for seed in range(8):
        frame = draw(np.random.default_rng(seed))
        result = peersim.fit("y ~ x", frame, group="group", category="category")
        assert result.loglik > local_maxima(frame).max() - 1e-4
        heights = local_maxima(frame, LAMBDA)
        at_truth, at_estimate = result.profile([LAMBDA, max(result.params["lambda"], -0.9999999)])
        assert at_truth == pytest.approx(heights.max(), abs=1e-3)
        assert at_estimate == pytest.approx(result.loglik, abs=1e-3)
        several += np.ptp(heights) > 0.1
    assert several


def test_of_many_categories_those_that_disagree_get_a_start(monkeypatch):
    def loglik(frame, most):
        monkeypatch.setattr("peersim.model.search.starts._MOST_CATEGORIES", most)
        return peersim.fit("y ~ x", frame, group="group", category="category").loglik

    gains = []
    for rng in map(np.random.default_rng, range(6)):
        sizes, categories = rng.integers(2, 5, 105), np.arange(105) % 15
        x, error = rng.normal(size=(2, sizes.sum()))
        slope = 30 * (np.repeat(categories, sizes) % 3)
        frame = frame_of(sizes, categories, x, slope * x + error)
        with_some, with_all, with_none = (loglik(frame, most) for most in (10, 15, 0))
        assert with_some == pytest.approx(with_all)
        gains.append(with_some - with_none)
    assert max(gains) > 1
