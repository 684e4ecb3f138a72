"""A result comes from the code that the calling process has, wherever it is computed."""

import importlib
import os
import sys
import threading
from functools import partial

import numpy as np
import pytest
from distributed import LocalCluster

import peersim
from peersim.fingerprints import holds_generator

pytestmark = pytest.mark.xdist_group("workers")

FILES = {
    "edited_helper": "def helper():\n    return {0}\n",
    "edited_folder.late": "VALUE = {0}\n",
    "edited": """
import edited_helper
SCALE = {0}

def own(sample):
    return {0}
def helped(sample):
    return edited_helper.helper()
def constant(sample):
    return SCALE
def late(sample):
    from edited_folder import late
    return late.VALUE
def sizes(rng, groups):
    return 2 + {0} * rng.integers(2, size=groups)
def errors(rng, n):
    return rng.standard_normal(n + {0})[{0}:]
""",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modules")
    (folder / "edited_folder").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        yield folder


@pytest.fixture(scope="module", params=["jobs", "cluster"])
def where(request, folder):
    if request.param == "jobs":
        yield {"jobs": 2}
        return
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        yield {"cluster": cluster.scheduler_address}


@pytest.fixture
def write(folder):
    def files(value, more=""):
        for name, source in FILES.items():
            (path := folder / f"{name.replace('.', '/')}.py").write_text(
                source.format(value) + more
            )
            os.utime(path, (value, value))  # Python goes by whole seconds.

    yield files
    for name in (*FILES, "edited_folder"):
        sys.modules.pop(name, None)


def load():
    return [importlib.reload(importlib.import_module(name)) for name in FILES][-1]


def estimates(module, names, **where):
    config = {
        "groups": [20, 30],
        "replications": 2,
        "lambda": 0.5,
        "group_size": module.sizes,
        "error": module.errors,
        "estimators": [getattr(module, name) for name in names] + [lambda s: s.y.mean()],
    }
    return peersim.run(config, progress=False, **where).estimates().estimate.tolist()


@pytest.mark.slow
def test_live_workers_follow_a_reload(write, where):
    names = "own", "helped", "constant", "late"
    for value in (1, 2):
        write(value)
        found = estimates(module := load(), names, **where)
        assert found[:8] == [value] * 8
        assert found == estimates(module, names, jobs=1)


@pytest.mark.slow
def test_workers_ignore_an_edit_that_was_not_reloaded(write, where):
    write(3)
    module, names = load(), ("own", "helped", "constant")
    write(4)
    found = estimates(module, names, **where)
    assert found[:6] == [3] * 6
    assert found == estimates(module, names, jobs=1)


@pytest.mark.slow
def test_code_that_differs_and_cannot_travel_is_refused(write, where):
    locked = "import threading\nLOCK = threading.Lock()\ndef locked(s):\n    with LOCK: return {}\n"
    write(5, locked.format(5))
    module = load()
    assert estimates(module, ["locked"], **where)[0] == 5
    write(6, locked.format(6))
    with pytest.raises(peersim.RunError, match="another version of one of your functions"):
        estimates(module, ["locked"], **where)


GENERATOR = np.random.default_rng(5)


class Holder:
    def __init__(self, held):
        self.held = held

    def __call__(self, sample):
        return self.held


def closure(held):
    return lambda sample: held


def helper():
    return [GENERATOR.normal() for _ in range(2)]


@pytest.mark.parametrize(
    "hold",
    [
        closure,
        Holder,
        lambda held: Holder(held).__call__,
        lambda held: closure({"nested": [held]}),
        lambda held: partial(max, key=held),
        lambda held: lambda sample, rng=held: rng,
    ],
)
def test_a_generator_is_found_however_it_is_held(hold):
    for held in (GENERATOR, GENERATOR.normal, np.random.RandomState(1), helper):
        assert holds_generator(hold(held))
    for held in (5, np.random, np.random.default_rng, threading.Lock(), lambda s: s.GENERATOR):
        assert not holds_generator(hold(held))
