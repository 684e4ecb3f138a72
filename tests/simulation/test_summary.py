import numpy as np
import pytest

from peersim.estimators.estimates import Flag
from peersim.simulation import statistics
from peersim.simulation.draws import Draws
from peersim.simulation.store import summary


def summarised(estimates, errors, flags=0, tested=0.5, **pvalues):
    params = np.array(estimates, dtype=float)[:, None]
    draws = Draws(
        np.arange(len(params)),
        ("lambda",),
        params,
        np.array(errors, dtype=float)[:, None],
        np.broadcast_to(np.uint8(flags), len(params))[:, None],
        {name: np.array(values) for name, values in pvalues.items()},
    )
    return {row[1]: row[2] for row in summary.summarise(draws, {"lambda": 0.5}, tested)}


def test_failures_edges_and_missing_errors_enter_only_where_they_should():
    nan, inf = np.nan, np.inf
    found = summarised(
        [0.4, 0.9, -3.0, 0.6, nan],
        [0.1, 0.1, inf, nan, nan],
        [0, 0, Flag.AT_LIMIT, 0, 0],
        score=[0.5, 0.01, 0.02, nan, nan],
    )
    kept = np.array([0.4, 0.9, -3.0, 0.6])
    expected = {
        "median": 0.5,
        "robust_sd": np.subtract(*np.percentile(kept, [75, 25])) / 1.35,
        "sd": kept.std(ddof=1),
        "median_se": 0.1,
        "rejection": 1 / 3,
        "mean": -0.275,
        "bias": -0.775,
        "rmse": np.sqrt(np.mean((kept - 0.5) ** 2)),
        "coverage": 2 / 3,
        "failed": 0.2,
        "at_edge": 0.2,
        "no_se": 0.2,
        "score_rejection": 2 / 3,
        "score_undefined": 0.2,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_rejection_is_of_the_tested_value_and_coverage_of_the_true_one():
    found = summarised([0.45, 0.55], [0.1, 0.1], tested=0)
    assert (found["rejection"], found["coverage"]) == (1, 1)


def test_an_estimator_that_always_fails_is_still_counted():
    found = {row[1]: row[2] for row in summary.summarise(Draws.failed(0, "no"), {"lambda": 0}, 0)}
    assert found["failed"] == 1
    assert np.isnan(found["median"])


@pytest.mark.parametrize(
    "statistic", [statistics.median, statistics.robust_sd, statistics.sd, statistics.mean]
)
def test_monte_carlo_errors_are_the_spread_between_runs_of_a_skewed_law(statistic):
    runs = np.sort(np.random.default_rng(0).gamma(3, size=(1500, 1000)), axis=1)
    values, errors = np.array([statistic(run) for run in runs]).T
    assert errors.mean() == pytest.approx(values.std(), rel=0.07)
