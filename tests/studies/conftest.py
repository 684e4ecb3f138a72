import pytest

import peersim
from peersim.simulation.execution import workers


@pytest.fixture
def small():
    """An experiment that takes a few milliseconds."""
    sizes = {"distribution": "uniform", "low": 2, "high": 6}
    return {"name": "small", "groups": 30, "replications": 12, "group_size": sizes, "lambda": 0.5}


@pytest.fixture
def run_here():
    """Run quietly, and in this process unless `jobs` says otherwise."""
    return lambda config, **options: peersim.run(config, **{"jobs": 1, "progress": False} | options)


@pytest.fixture
def computed(monkeypatch):
    """The (groups, start, stop) of every chunk that this process computes."""
    seen, compute = [], workers.compute
    monkeypatch.setattr(workers, "compute", lambda chunk: seen.append(chunk[1:]) or compute(chunk))
    return seen
