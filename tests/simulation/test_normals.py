import numpy as np
from numpy.random import SFC64, Generator
from numpy.testing import assert_allclose
from scipy import stats

from peersim.simulation.processes.streams import fill_normal


def state_of(bits):
    return bits.state["state"]["state"]


def test_the_draws_and_the_final_states_are_numpys():
    streams = [SFC64(seed) for seed in range(3)]
    states = np.array([state_of(bits) for bits in streams])
    columns, bounds = np.empty((2, 500_007)), np.array([0, 500_000, 500_000, 500_007])
    fill_normal(states, columns, bounds)
    for b, bits in enumerate(streams):
        own = columns[:, bounds[b] : bounds[b + 1]]
        assert_allclose(own, Generator(bits).standard_normal(own.shape), rtol=1e-12)
        assert (states[b] == state_of(bits)).all()


def test_the_draws_are_normal_in_the_middle_and_in_the_tails():
    draws = np.empty((1, 2_000_000))
    fill_normal(state_of(SFC64(0))[None], draws, np.array([0, draws.size]))
    edges = np.r_[-np.inf, np.linspace(-4.2, 4.2, 43), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * draws.size
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 0.001
