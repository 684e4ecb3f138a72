import numpy as np
import pytest

from peersim.estimators.estimates import Flag
from peersim.inference.sets import ConfidenceSets
from peersim.simulation import monte_carlo
from peersim.simulation.draws import Draws
from peersim.simulation.statistics import ParameterDraws
from peersim.simulation.store import summary


def summarised(estimates, errors, flags=0, tested=0.5, sets=None, **pvalues):
    params = np.array(estimates, dtype=float)[:, None]
    draws = Draws(
        np.arange(len(params)),
        ("lambda",),
        params,
        np.array(errors, dtype=float)[:, None],
        np.broadcast_to(np.uint8(flags), len(params))[:, None],
        {name: np.array(values) for name, values in pvalues.items()},
        intervals={} if sets is None else {"lr": {"lambda": ConfidenceSets.of(sets)}},
    )
    found = summary.of_parameters(draws, {"lambda": 0.5}, {"lambda": tested}, {}, 0.95)
    return {name: figure.value for name, figure in found["lambda"].items()}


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
    found = summary.of_parameters(Draws.failed(0, "no").named(), {"lambda": 0}, {}, {}, 0.95)
    assert found["lambda"]["failed"].value == 1
    assert np.isnan(found["lambda"]["median"].value)


def test_a_set_covers_only_with_a_piece_and_its_length_spans_its_gaps():
    around = [(0.0, 0.4), (0.6, 1.0)]
    unbounded = [(-np.inf, 0.0), (0.45, np.inf)]
    sets = [around, unbounded, [(0.4, 0.6)], [], [(0.0, 2.0)], None, None]
    found = summarised([0.5] * 6 + [np.nan], [0.1] * 7, sets=sets)
    assert (found["lr_coverage"], found["lr_length"], found["lr_missing"]) == (3 / 5, 1, 1 / 7)


def test_a_median_length_says_whether_it_could_have_been_infinite():
    def with_infinite(count):
        return monte_carlo.quantile(np.r_[np.arange(400.0 - count), [np.inf] * count], 0.5)

    assert with_infinite(170) == with_infinite(0)
    assert with_infinite(195) == (199.5, np.inf)
    assert with_infinite(300).value == np.inf
    assert np.isnan(with_infinite(300).mcse)


def test_size_adjusted_power_shares_out_ties_and_leaves_out_tests_with_no_value():
    null = np.r_[[0.0] * 88, [1.0] * 10, [np.inf] * 2, np.nan]
    evidence = np.r_[[0.0] * 20, [1.0] * 10, [np.inf] * 20, [np.nan] * 51]
    assert monte_carlo.adjusted_power(null, null, 0.05) == pytest.approx((0.05, 0))
    # Of the ten ties under the null, three are needed to make up the size.
    assert monte_carlo.adjusted_power(evidence, null, 0.05).value == pytest.approx((20 + 3) / 50)


def test_size_adjusted_power_is_undefined_where_p_values_of_zero_exceed_the_size():
    evidence = np.r_[[1.0] * 90, [np.inf] * 10]
    assert np.isnan(monte_carlo.adjusted_power(evidence, evidence, 0.05)).all()


def test_walds_evidence_keeps_its_order_where_its_p_value_is_zero():
    estimates = np.array([[0.0], [3.0], [50.0], [60.0], [1.0], [1.0]])
    errors = np.array([[0.0], [np.inf], [1.0], [1.0], [0.0], [np.nan]])
    draws = Draws(np.arange(6), ("lambda",), estimates, errors, np.zeros((6, 1), np.uint8))
    found = ParameterDraws(draws, "lambda", tested=0).evidence("wald")
    expected = np.array([0, 0, 50, 60, np.inf, np.nan]) / 1.959964
    assert found == pytest.approx(expected, nan_ok=True)
