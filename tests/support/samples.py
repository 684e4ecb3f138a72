"""Simulated samples for the tests of the numerical core."""

import dense

from peersim.simulation.config.experiment import designs_of
from peersim.simulation.processes.paper import PaperBatch


def uniform(low, high):
    return {"distribution": "uniform", "low": low, "high": high}


def fixed(size):
    return {"distribution": "fixed", "size": size}


class Sampler:
    def __init__(self, design):
        self.design = design

    def draw(self, start, stop):
        return self.design.draw(self.design.groups[0], range(start, stop)).whole

    def frames(self, sample):
        return (self.design.process.frame(PaperBatch(sample), b) for b in range(len(sample)))


def sampler(groups=60, **keys):
    config = {"groups": groups, "group_size": uniform(2, 6), "lambda": 0.4, **keys}
    return Sampler(designs_of(config)[0])


def batch(replications, groups=60, **keys):
    return sampler(groups, **keys).draw(0, replications)


def with_frame(groups=60, **keys):
    """One sample, and the same as a data frame."""
    source = sampler(groups, **keys)
    sample = source.draw(0, 1)
    return sample, next(source.frames(sample))


def with_dense(groups=60, **keys):
    """One sample, and the same as the dense formulas take it."""
    sample, frame = with_frame(groups, **keys)
    return sample, dense.groups_of(frame)
