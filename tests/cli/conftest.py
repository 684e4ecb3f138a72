import os
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pytest

from peersim import cli

PATIENCE = 180  # seconds; enough to compile on a busy machine

# An installed package's functions. Files in the folder `control` steer `mean` without changing
# its results: it stops for good while `hold` exists, and its process dies if it can take `die`.
PLUGIN = """
import os, pathlib, signal, time

CONTROL = pathlib.Path(__file__).parents[1] / "control"

def mean(sample):
    if sample.group.max() == 40:
        (CONTROL / f"reached-{os.getpid()}").touch()
        while (CONTROL / "hold").exists():
            time.sleep(0.02)
        try:
            (CONTROL / "die").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        except FileNotFoundError:
            pass
    return sample.y.mean()

def picky(sample):
    raise ValueError(round(sample.y.sum(), 8))

def coin(rng, n):
    return rng.choice([-1, 1], n)

def pairs_or(rng, groups, size):
    return rng.choice([2, size], groups)

def rooms(rng, groups, most=5):
    import pandas
    room = pandas.RangeIndex(groups).repeat(rng.integers(2, most, groups))
    return pandas.DataFrame({"room": room})
"""
ENTRY_POINTS = """
[peersim.estimators]
mean = own_functions:mean
picky = own_functions:picky
broken = own_functions:absent
[peersim.error_laws]
coin = own_functions:coin
lognormal = own_functions:coin
normal = own_functions:coin
[peersim.size_distributions]
pairs_or = own_functions:pairs_or
[peersim.processes]
rooms = own_functions:rooms
"""
STUDY = """
groups: [20, 30, 40]
replications: 150
group_size: {distribution: uniform, low: 2, high: 6}
lambda: 0.5
estimators: [qmle, mean]
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A working folder with study.yaml, and with the package above installed."""
    site = tmp_path / "site"
    (info := site / "own_functions-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: own_functions\nVersion: 1\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    (site / "own_functions.py").write_text(PLUGIN)
    (tmp_path / "control").mkdir()
    (tmp_path / "study.yaml").write_text(STUDY)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    yield tmp_path
    sys.modules.pop("own_functions", None)


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line in this process. Return its status, `out` and `err`."""
    monkeypatch.setattr(cli, "stop_on_signals", lambda arguments: None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["peersim", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            cli.main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return call


@pytest.fixture
def expected_summary(project, command):
    """The summary.csv of an undisturbed run of study.yaml."""
    assert command("run", "study.yaml", "--jobs", 1, "--out", "undisturbed").status == 0
    for mark in project.glob("control/*"):
        mark.unlink()
    return (project / "undisturbed/summary.csv").read_bytes()


@pytest.fixture
def start():
    """Start Python with these arguments in a process group of its own, and end it afterwards."""
    started = []

    def python(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        started.append(
            psutil.Popen([sys.executable, *arguments], text=True, start_new_session=True, **options)
        )
        return started[-1]

    yield python
    for process in started:
        with suppress(psutil.NoSuchProcess):
            for member in [*process.children(recursive=True), process]:
                member.kill()
        process.wait(PATIENCE)


@pytest.fixture
def finish():
    """Return a process's standard error, once it and all that share its pipes have exited."""
    return lambda process: process.communicate(timeout=PATIENCE)[1]


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.01)

    return wait
