import numpy as np
import pytest
from scipy import stats

from peersim.simulation.distributions import DISTRIBUTIONS, distribution_from, sizes_from

# For each distribution, some keys and what they stand for.
REFERENCES = {
    "normal": ({}, stats.norm()),
    "skew_normal": ({"shape": -4}, stats.skewnorm(-4)),
    "student_t": ({"df": 5}, stats.t(5)),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_is_scipys_standardised(name):
    keys, reference = REFERENCES[name]

    def draw():
        rng = np.random.default_rng(1)
        draws = rng.standard_normal(100_000)
        distribution_from({"distribution": name, **keys}, 1).reshape(rng, draws)
        return draws

    draws = draw()
    assert (draws == draw()).all(), "It must draw from `rng` alone."
    assert stats.kstest(reference.mean() + reference.std() * draws, reference.cdf).pvalue > 0.01


def test_a_table_of_sizes_is_sorted_and_scaled():
    sizes = sizes_from({"distribution": "table", "sizes": [9, 5, 3], "weights": [3, 0, 1]})
    assert [part.tolist() for part in sizes.table()] == [[3, 9], [0.25, 0.75]]
    assert sizes.describe() == "sizes 3 (25%), 9 (75%)"
