"""Wherever an overwrite is stopped, the folder holds a whole run: the old one, or the new."""

import errno
import itertools
import os
import shutil
import signal
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import peersim
from peersim import RunError

CHANGES = ("replace", "unlink", "rmdir", "mkdir")  # Every change to a folder is one of these.


class Killed(BaseException):
    """Stands for kill -9."""


@contextmanager
def stopping_at(number, error):
    """Make one change to the disk fail and, after a kill, all the later ones. Yield their list."""
    steps = []

    def guarded(change):
        def step(*arguments, **options):
            steps.append(change)
            if len(steps) == number or (len(steps) > number and isinstance(error, Killed)):
                raise error
            return change(*arguments, **options)

        return step

    with pytest.MonkeyPatch.context() as patch, suppress(Killed, RunError):
        for name in CHANGES:
            patch.setattr(os, name, guarded(getattr(os, name)))
        yield steps


def contents(folder):
    """The run's files but its manifest, which has the time."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name not in ("manifest.json", ".peersim.lock")
    }


@pytest.fixture
def old(small):
    return small | {"replications": 3, "covariates": "none", "estimators": "naive_ols"}


@pytest.fixture
def new(old):
    return old | {"name": "new", "groups": [20, 30]}


@pytest.fixture
def out(old, run_here, tmp_path):
    run_here(old, out=tmp_path / "out")
    return tmp_path / "out"


@contextmanager
def held_open(name):
    """Windows refuses to replace a file that Excel has open."""
    replace = Path.replace

    def refusing(source, target):
        if target.match(name):
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "replace", refusing)
        patch.setattr("peersim.simulation.store.folder._RETRY_SECONDS", (0,))
        yield


@pytest.mark.slow
@pytest.mark.parametrize("error", [Killed(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_whole_run_is_left_at_every_step(new, out, run_here, tmp_path, error):
    run_here(new, out=(fresh := tmp_path / "fresh"))
    estimates = {
        (folder / "summary.csv").read_bytes(): peersim.load(folder).estimates()
        for folder in (out, fresh)
    }
    is_old = []
    for number in itertools.count(1):
        folder = shutil.copytree(out, tmp_path / str(number))
        with stopping_at(number, error) as steps:
            run_here(new, out=folder, overwrite=True)
        if len(steps) < number:
            break
        summary = (folder / "summary.csv").read_bytes()
        assert peersim.load(folder).estimates().equals(estimates[summary])
        is_old.append(summary == (out / "summary.csv").read_bytes())
        if is_old[-1]:
            assert contents(out).items() <= contents(folder).items()
        run_here(new, out=folder, overwrite=True)
        assert reports(folder) == reports(fresh)
        assert len(list(folder.glob("chunks/*/*.npz"))) == 2
    assert set(is_old) == {True, False}


def reports(folder):
    return {name: text for name, text in contents(folder).items() if not name.startswith("chunks")}


@pytest.mark.parametrize("overwrite", [True, False])
@pytest.mark.parametrize("name", ["new", "small"])
def test_the_new_run_is_resumed(new, out, run_here, computed, overwrite, name):
    new |= {"name": name}
    with held_open("30_0_3.npz"), pytest.raises(RunError):
        run_here(new, out=out, overwrite=True)
    assert peersim.load(out).completeness == (3, 3)
    computed.clear()
    assert run_here(new, out=out, overwrite=overwrite).completeness == (6, 6)
    assert computed == [(30, 0, 3)]
    assert not (out / ".peersim.next").exists()


def test_the_old_run_can_go_on_and_another_can_replace_both(old, new, out, run_here, computed):
    with held_open("30_0_3.npz"), pytest.raises(RunError):
        run_here(new, out=out, overwrite=True)
    computed.clear()
    assert run_here(old, replications=4, out=out).completeness == (4, 4)
    assert computed == [(30, 3, 4)]
    run_here(old, seed=1, out=out, overwrite=True)
    assert len(list(out.glob("chunks/*/*"))) == 1


@pytest.mark.parametrize(("name", "done"), [("out/summary.csv", 3), ("out/tables.tex", 6)])
def test_a_file_that_is_open_elsewhere_costs_no_work(new, out, run_here, computed, name, done):
    with held_open(name), pytest.raises(RunError, match="such as Excel, has it open"):
        run_here(new, out=out, overwrite=True)
    assert peersim.load(out).completeness == (done, done)
    computed.clear()
    assert run_here(new, out=out, overwrite=True).completeness == (6, 6)
    assert computed == []


def test_ctrl_c_waits_for_the_files_to_change_places(new, out, run_here, tmp_path, monkeypatch):
    run_here(new, out=(fresh := tmp_path / "fresh"))
    replace = Path.replace

    def interrupted(source, target):
        if target == out / "tables.tex":
            signal.raise_signal(signal.SIGINT)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_here(new, out=out, overwrite=True)
    finally:
        signal.signal(signal.SIGINT, before)
    assert reports(out) == reports(fresh)
