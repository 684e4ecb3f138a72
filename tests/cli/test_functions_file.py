"""Naming the functions of a file that is given with --functions."""

import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import peersim

FUNCTIONS = """
from os import system
from pathlib import Path

import pandas as pd
from neighbour import shift

__all__ = ["shift"]

def Middle(sample):
    import late_neighbour
    return shift(sample) + late_neighbour.STEP + 0.25

def failing(sample):
    raise ValueError(round(sample.y.sum(), 8))

def signs(rng, n):
    return rng.choice([-1, 1], n)

def teams(rng, groups):
    return pd.DataFrame({"team": pd.RangeIndex(groups).repeat(rng.integers(2, 6, groups))})

def normal(rng, n):
    return rng.standard_normal(n)

def _hidden(sample):
    return 0
"""
STUDY = "groups: 20\nreplications: 4\ndata: teams\nformula: y ~ 1\ngroup: team\nlambda: 0.3\n"
RUN = ("run", "s.yaml", "--functions", "my code/own.py", "--jobs", 1)


@pytest.fixture(autouse=True)
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    folder = Path("my code")
    folder.mkdir()
    (folder / "own.py").write_text(FUNCTIONS)
    (folder / "neighbour.py").write_text("def shift(sample):\n    return sample.y.mean()\n")
    (folder / "late_neighbour.py").write_text("STEP = 1\n")
    Path("s.yaml").write_text(f"{STUDY}error: signs\nestimators: [Middle, shift, failing]\n")
    yield folder / "own.py"
    for name in ("neighbour", "late_neighbour"):
        sys.modules.pop(name, None)


def test_a_failure_is_replayed_by_its_command_and_not_without_the_file(command):
    assert command(*RUN).status == 0
    failure = pd.read_csv("results/s/failures.csv").iloc[2]
    assert command(*shlex.split(failure.replay)[1:]).status == 0
    outcomes = pd.read_csv("sample.csv").y
    assert float(failure.message.split()[-1]) == pytest.approx(outcomes.sum())
    estimates = peersim.load("results/s").estimates().set_index(["estimator", "replication"])
    assert estimates.estimate["Middle", 2] == pytest.approx(outcomes.mean() + 1.25)

    refused = command("simulate", "results/s", "--out", "sample.csv")
    assert refused.status == 2
    assert "give that file with --functions" in refused.err


def test_an_edit_is_noticed(command, own):
    command(*RUN)
    assert command(*RUN, "--reps", 6).status == 0
    own.write_text(FUNCTIONS.replace("0.25", "0.75"))
    assert "the function of 'estimators.Middle' has changed" in command(*RUN, "--reps", 8).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimators: system", "cannot be 'system'"),
        ("estimators: Path", "cannot be 'Path'"),
        ("estimators: _hidden", "cannot be '_hidden'"),
        ("error: normal", "'normal' is a function of own.py, but is also built in"),
    ],
)
def test_names_that_are_refused(command, line, message):
    Path("s.yaml").write_text(STUDY + line)
    refused = command(*RUN)
    assert refused.status == 2
    assert "s.yaml, line 7" in refused.err
    assert message in refused.err


def test_a_config_alone_names_none_even_after_the_file_was_loaded(command, own):
    assert peersim.Experiment.load("s.yaml", functions=own).designs == ["s"]
    assert "line 3: 'data' cannot be 'teams'" in command("run", "s.yaml").err
    sizes = "groups: 20\ngroup_size: {distribution: fixed, size: 3}\nlambda: 0\n"
    Path("s.yaml").write_text(f"{sizes}estimators: Middle")
    with pytest.raises(peersim.ConfigError, match=r"line 4: .* cannot be 'Middle'.* --functions"):
        peersim.run("s.yaml")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\n1 / 0", "own.py, line 2: it cannot be run (ZeroDivisionError"),
        ("def f(:", "SyntaxError"),
        ("raise SystemExit(0)", "own.py, line 1: it cannot be run (SystemExit"),
        (None, "there is no such file"),
    ],
)
def test_a_file_that_cannot_be_run(command, own, source, message):
    own.unlink() if source is None else own.write_text(source)
    refused = command(*RUN)
    assert refused.status == 2
    assert message in refused.err


def test_power_takes_the_file(command, own):
    found = command("power", "s.yaml", "--functions", own, "--reps", 4, "--max-groups", 10)
    assert found.status == 0
    assert "Groups from teams" in " ".join(found.out.split())


@pytest.mark.slow
def test_workers_give_the_same_numbers(own):
    options = {"functions": own, "groups": [20, 30], "progress": False}
    here = peersim.run("s.yaml", jobs=1, **options).estimates()
    assert here.query("estimator == 'Middle'").estimate.notna().all()
    assert_frame_equal(peersim.run("s.yaml", jobs=2, **options).estimates(), here)
