import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import peersim

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="session")
def expected():
    return json.loads((DATA / "expected.json").read_text())


@pytest.fixture(scope="session")
def reference():
    """Read one of the reference samples."""
    return lambda name: pd.read_csv(DATA / name)


@pytest.fixture(scope="session")
def script():
    return runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "project_star.py"))


@pytest.fixture(scope="session")
def star(script):
    return script["star_classes"]()


@pytest.fixture(scope="session")
def draw():
    """Draw from the model by solving each group's m equations, sharing no code with peersim."""

    def sample(groups=200, sizes=(2, 3, 4, 6), *, lam=0.3, effect=0.5, full_mean=False, seed=0):
        rng = np.random.default_rng(seed)
        parts = []
        for group in range(groups):
            m, category = sizes[group // 2 % len(sizes)], group % 2
            others = (np.ones((m, m)) - np.eye(m)) / (m - 1)
            x1, x2, noise = rng.standard_normal((3, m))
            x3, alpha = rng.standard_normal(2)
            rest = 1 + x1 - 0.5 * others @ x2 + x3 + effect * alpha + (1 + category) * noise
            peers = np.full((m, m), 1 / m) if full_mean else others
            y = np.linalg.solve(np.eye(m) - lam * peers, rest)
            described = np.tile([[group], [group // 4], [category], [m], [x3]], m)
            parts.append(np.vstack([described, y, x1, x2]).T)
        names = ["group", "school", "category", "size", "x3", "y", "x1", "x2"]
        data = pd.DataFrame(np.vstack(parts), columns=names).astype(dict.fromkeys(names[:4], int))
        return data.assign(kind=rng.choice(["a", "b", "c"], len(data)))

    return sample


@pytest.fixture(scope="session")
def shared_pupils(draw):
    return draw()


@pytest.fixture
def pupils(shared_pupils):
    return shared_pupils.copy()


@pytest.fixture(scope="session")
def fit():
    """`peersim.fit`, with the drawn samples' group column."""

    def run(data, formula="y ~ x1 + peer(x2) + x3", **options):
        return peersim.fit(formula, data, **{"group": "group", **options})

    return run


@pytest.fixture(scope="session")
def result(fit, shared_pupils):
    return fit(shared_pupils, category="category")
