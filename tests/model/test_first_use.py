"""A short job is interpreted and a long one compiled, with the same numbers."""

import os
import subprocess
import sys
from contextlib import suppress

import pytest
from pandas.testing import assert_frame_equal

import peersim
from peersim.model.numerics import compiled
from peersim.model.numerics.compiled import LONG_JOB

pytestmark = pytest.mark.slow

SMALL = {"groups": 20, "replications": 30, "lambda": 0.5, "covariates": "same"}
SMALL |= {"group_size": {"distribution": "uniform", "low": 2, "high": 5}}
TESTS = ["score", "robust_lr"]
DESIGNS = {
    "free": {"estimators": [{"method": "qmle", "bounds": "free", "se": "hessian"}, "cmle", "gmm"]},
    "pools": {
        "pools": {"groups": 4},
        "missing_outcomes": 0.2,
        "estimators": {"method": "qmle", "tests": TESTS, "error_variance": "size"},
    },
    "categories": {"groups": 42, "replications": 4, "error": {"variance": [1, 2, 3] * 7}},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_both_ways_give_the_same_bits(monkeypatch, design):
    def estimates(long_job):
        monkeypatch.setattr("peersim.simulation.execution.runner.LONG_JOB", long_job)
        return peersim.run(SMALL | DESIGNS[design], jobs=1, progress=False).estimates()

    monkeypatch.setattr(compiled, "_has_code", lambda *arguments: False)
    monkeypatch.setattr(compiled, "_PATIENCE_SECONDS", float("inf"))
    assert_frame_equal(estimates(LONG_JOB), estimates(1), check_exact=True)


def said_by_a_first_run(tmp_path, replications, at_terminal):
    """What a run on two workers, with nothing compiled, writes to standard error."""
    config = SMALL | {"groups": [20, 30], "replications": replications, "estimators": "cmle"}
    reading, writing = os.openpty() if at_terminal else os.pipe()
    process = subprocess.Popen(
        [sys.executable, "-c", f"import peersim; peersim.run({config}, jobs=2)"],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        stderr=writing,
    )
    os.close(writing)
    said = b""
    with os.fdopen(reading, "rb", 0) as stream, suppress(OSError):  # A terminal ends so.
        while piece := stream.read(4096):
            said += piece
    assert process.wait() == 0, said
    return said.decode()


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_short_job_compiles_only_the_loops_and_says_so_once(tmp_path):
    said = said_by_a_first_run(tmp_path, 100, at_terminal=True)
    assert said.count("Compiling") == said.count("Compiling peersim's numerical code") == 1
    assert list(tmp_path.rglob("gaussian.*"))
    assert not list(tmp_path.rglob("maximum.*"))


def test_a_long_job_compiles_the_search_and_tells_even_a_log(tmp_path):
    said = said_by_a_first_run(tmp_path, LONG_JOB // 2, at_terminal=False)
    assert said.count("Compiling") == said.count("Compiling the search") == 1
    assert list(tmp_path.rglob("maximum.*"))
