"""A peer mean of whole numbers is exact, so a threshold on it classifies every member rightly."""

import statistics
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(300), rng.integers(3, 12, 300))
    frame = pd.DataFrame({"group": group, "y": rng.normal(size=len(group))})
    return frame.assign(d=rng.integers(2, size=len(group)), age=rng.integers(9, 13, len(group)))


def of_peers(data, column, summary):
    """In exact arithmetic."""
    members = data.groupby("group")[column].agg(list)
    found = []
    for group, own in zip(data["group"], data[column], strict=True):
        others = list(map(Fraction, members[group]))
        others.remove(own)
        found.append(summary(others))
    return np.array(found)


@pytest.mark.parametrize(
    ("term", "column", "summary", "holds"),
    [
        ("I(peer(d) >= 0.5)", "d", statistics.mean, lambda mean: 2 * mean >= 1),
        ("I(peer(d) > 0.5)", "d", statistics.mean, lambda mean: 2 * mean > 1),
        ("I(peer(d) > 0)", "d", statistics.mean, lambda mean: mean > 0),
        ("I(peer(d) == 1)", "d", statistics.mean, lambda mean: mean == 1),
        ("I(peer(d) <= 1 / 3)", "d", statistics.mean, lambda mean: 3 * mean <= 1),
        ("I(peer(d == 0) >= 0.6)", "d", statistics.mean, lambda mean: 5 * mean <= 2),
        ("np.floor(peer(age))", "age", statistics.mean, lambda mean: mean // 1),
        ("I(peer_sd(d) >= 0.5)", "d", statistics.variance, lambda variance: 4 * variance >= 1),
        ("I(peer_sd(age) > 1)", "age", statistics.variance, lambda variance: variance > 1),
    ],
)
def test_a_threshold_equals_the_exact_one(fit, data, term, column, summary, holds):
    exact = holds(of_peers(data, column, summary)).astype(float)
    ours = fit(data, f"y ~ {column} + {term}", estimator="reduced_form")
    by_hand = fit(data.assign(exact=exact), f"y ~ {column} + exact", estimator="reduced_form")
    assert_allclose(ours.params, by_hand.params, rtol=1e-9)


def test_each_share_is_one_level(fit, data):
    fours = data.groupby("group").head(4).groupby("group").filter(lambda rows: len(rows) == 4)
    assert len(fit(fours, "y ~ C(peer(d))", estimator="reduced_form").params) == 4
