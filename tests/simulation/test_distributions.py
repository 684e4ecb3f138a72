import numpy as np
import pytest
from scipy import stats

import peersim
from peersim.simulation.distributions import DISTRIBUTIONS, distribution_from, variable_from
from peersim.simulation.sizes import sizes_from


class TwoParts:
    """A quarter of N(3, 4), and the rest χ²(2)."""

    def cdf(self, x):
        return 0.25 * stats.norm(3, 2).cdf(x) + 0.75 * stats.chi2(2).cdf(x)

    def mean(self):
        return 0.25 * 3 + 0.75 * 2

    def std(self):
        return np.sqrt(0.25 * (4 + 9) + 0.75 * (4 + 4) - self.mean() ** 2)


DRAWS = 100_000
PARTS = [{"mean": 3, "variance": 4}, {"distribution": "chi_square", "df": 2}]
# For each distribution, some keys and what they stand for.
REFERENCES = {
    "normal": ({}, stats.norm()),
    "skew_normal": ({"shape": -4}, stats.skewnorm(-4)),
    "student_t": ({"df": 5}, stats.t(5)),
    "uniform": ({"low": -1, "high": 3}, stats.uniform(-1, 4)),
    "bernoulli": ({"p": 0.3}, stats.bernoulli(0.3)),
    "poisson": ({"mean": 2.5}, stats.poisson(2.5)),
    "chi_square": ({"df": 3}, stats.chi2(3)),
    "lognormal": ({"sigma": 0.7}, stats.lognorm(0.7)),
    "mixture": ({"parts": PARTS, "weights": [1, 3]}, TwoParts()),
    "lottery": ({"count": DRAWS // 5}, stats.bernoulli(0.2)),
}
SCALABLE = [name for name, kind in DISTRIBUTIONS.items() if kind.can_be_scaled]
CONFIG = {"groups": 50, "group_size": {"distribution": "uniform", "low": 2, "high": 6}, "lambda": 0}


def drawn(name, **more):
    rng = np.random.default_rng(1)
    keys = {"distribution": name, **REFERENCES[name][0], **more}
    return variable_from(keys).draw(rng, rng.standard_normal(DRAWS))


def assert_follows(draws, reference):
    """By the Dvoretzky–Kiefer–Wolfowitz bound, a right one fails less than once in 1,000."""
    values, counts = np.unique(draws, return_counts=True)
    distance = np.abs(counts.cumsum() / len(draws) - reference.cdf(values)).max()
    assert distance < np.sqrt(np.log(2 / 0.001) / (2 * len(draws)))


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_variable_has_scipys_distribution(name):
    draws = drawn(name)
    assert (draws == drawn(name)).all(), "It must draw from `rng` alone."
    assert_follows(draws, REFERENCES[name][1])


@pytest.mark.parametrize("name", SCALABLE)
def test_an_error_is_the_variable_standardised(name):
    keys, reference = REFERENCES[name]
    rng = np.random.default_rng(1)
    errors = rng.standard_normal(DRAWS)
    distribution_from({"distribution": name, **keys}, 1).reshape(rng, errors)
    np.testing.assert_allclose(reference.mean() + reference.std() * errors, drawn(name), atol=1e-9)


@pytest.mark.parametrize("name", SCALABLE)
def test_a_variance_rescales_a_variable_about_its_mean(name):
    reference = REFERENCES[name][1]
    expected = reference.mean() + 3 * (drawn(name) - reference.mean()) / reference.std()
    np.testing.assert_allclose(drawn(name, variance=9), expected, atol=1e-9)


def test_a_mean_shifts_a_variable_and_keeps_its_variance():
    np.testing.assert_allclose(drawn("chi_square", mean=-1), drawn("chi_square") - 4, atol=1e-9)


def test_a_lottery_has_exactly_its_count():
    assert drawn("lottery").sum() == DRAWS // 5


@pytest.mark.parametrize(
    ("error", "key"),
    [
        ({"distribution": "student_t", "df": 2}, "error.df"),
        ({"distribution": "bernoulli", "p": 1}, "error.p"),
        ({"distribution": "poisson", "mean": 0}, "error.mean"),
        ({"distribution": "uniform", "low": 1, "high": 1}, "error.high"),
        ({"distribution": "mixture", "parts": [{"variance": 0}] * 2}, "error.parts"),
        ({"distribution": "lottery", "count": 3}, "error.distribution"),
    ],
)
def test_a_distribution_with_no_variance_is_refused(error, key):
    with pytest.raises(peersim.ConfigError, match=f"'{key}' .* no variance"):
        peersim.Experiment(**CONFIG, error=error)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        ({"mean": 1}, "'error.mean' cannot be set"),
        ({"per": "group"}, "'error.per' is only for a variable"),
        ({"distribution": "mixture", "parts": PARTS, "weights": [1]}, "for each of 2 parts"),
    ],
)
def test_keys_that_an_error_cannot_have_are_refused(error, message):
    with pytest.raises(peersim.ConfigError, match=message):
        peersim.Experiment(**CONFIG, error=error)


def test_a_run_with_a_mixture_is_replayed_from_its_folder(tmp_path):
    config = CONFIG | {"error": {"distribution": "mixture", "parts": PARTS}}
    peersim.run(config, replications=2, jobs=1, progress=False, out=tmp_path)
    assert peersim.simulate(tmp_path, replication=1).equals(peersim.simulate(config, replication=1))


def test_a_table_of_sizes_is_sorted_and_scaled():
    sizes = sizes_from({"distribution": "table", "sizes": [9, 5, 3], "weights": [3, 0, 1]})
    assert [part.tolist() for part in sizes.table()] == [[3, 9], [0.25, 0.75]]
    assert sizes.describe() == "sizes 3 (25%), 9 (75%)"


def test_poisson_sizes_are_shifted_to_their_smallest():
    sizes = {"distribution": "poisson", "low": 3, "mean": 5}
    assert_follows(
        sizes_from(sizes).draw_each([np.random.default_rng(1)], DRAWS)[0], stats.poisson(2, loc=3)
    )
    sample = peersim.simulate(CONFIG | {"group_size": sizes, "groups": 20_000})
    assert_follows(sample["group"].value_counts(), stats.poisson(2, loc=3))
