"""A real scheduler and real workers, on loopback."""

import json
import socket
import subprocess
import sys

import pytest

LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@pytest.fixture
def dask(project, start):
    """Start a part of a cluster in a working folder of its own."""

    def part(name, *arguments):
        (folder := project / name).mkdir()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return start("-m", "dask", *arguments, *LOOPBACK, cwd=folder, **quiet)

    return part


@pytest.fixture
def scheduler(project, dask, wait_until):
    process = dask("scheduler", "scheduler", "--port", "0", "--scheduler-file", "at.json")
    file = project / "scheduler/at.json"
    wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("\n}"))
    return process, json.loads(file.read_text())["address"]


def add_worker(dask, address, name):
    return dask(name, "worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", ".")


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_summary(
    project, command, expected_summary, dask, scheduler
):
    _, address = scheduler
    workers = [add_worker(dask, address, name) for name in ("first", "second")]
    (project / "control/die").touch()
    assert command("run", "study.yaml", "--out", "out", "--cluster", address).status == 0
    assert sorted(worker.poll() or 0 for worker in workers) == [-9, 0]
    assert (project / "out/summary.csv").read_bytes() == expected_summary


@pytest.mark.slow
def test_workers_need_no_data_file(project, command, dask, scheduler, start, finish, wait_until):
    _, address = scheduler
    command("simulate", "study.yaml", "--out", "rows.csv")
    (project / "own.yaml").write_text(
        "{data: rows.csv, formula: y ~ x1, group: group, lambda: 0.2, replications: 20}"
    )
    assert command("run", "own.yaml", "--out", "here", "--jobs", "1").status == 0
    run = start("-m", "peersim", "run", "own.yaml", "--out", "there", "--cluster", address)
    wait_until((project / "there/manifest.json").exists)
    (project / "rows.csv").unlink()
    add_worker(dask, address, "worker")
    finish(run)
    assert (project / "there/summary.csv").read_text() == (project / "here/summary.csv").read_text()


@pytest.mark.slow
def test_a_scheduler_that_dies_ends_the_run(project, dask, scheduler, start, finish, wait_until):
    process, address = scheduler
    add_worker(dask, address, "worker")
    (project / "control/hold").touch()
    run = start("-m", "peersim", "run", "study.yaml", "--out", "out", "--cluster", address)
    wait_until(lambda: any(project.glob("control/reached-*")))
    process.kill()
    err = finish(run)
    assert run.returncode == 2
    assert "Error: The cluster failed" in err
    assert "Traceback" not in err


def test_an_absent_scheduler_is_named(project, command, monkeypatch):
    monkeypatch.setattr("peersim.simulation.execution.workers._CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = command("run", "study.yaml", "--cluster", address)
    assert result.status == 2
    assert f"No Dask scheduler answers at {address}" in result.err
    assert not (project / "results").exists()


def test_the_advice_on_a_missing_dask_works_without_a_clone(project, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = command("run", "study.yaml", "--cluster", "never-reached")
    assert result.status == 2
    assert "pip install distributed" in result.err
