import numpy as np
import pytest
from scipy import stats

from peersim.simulation.distributions import distribution_from, sizes_from


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        ("normal", stats.norm()),
        ({"distribution": "skew_normal", "shape": -4}, stats.skewnorm(-4)),
        ({"distribution": "student_t", "df": 5}, stats.t(5)),
    ],
)
def test_a_distribution_is_scipys_standardised(distribution, reference):
    rng = np.random.default_rng(1)
    draws = rng.standard_normal(100_000)
    distribution_from(distribution, 1).reshape(rng, draws)
    assert stats.kstest(reference.mean() + reference.std() * draws, reference.cdf).pvalue > 0.01


def test_a_table_of_sizes_is_sorted_and_scaled():
    sizes = sizes_from({"distribution": "table", "sizes": [9, 5, 3], "weights": [3, 0, 1]})
    assert [part.tolist() for part in sizes.table()] == [[3, 9], [0.25, 0.75]]
    assert sizes.describe() == "sizes 3 (25%), 9 (75%)"
