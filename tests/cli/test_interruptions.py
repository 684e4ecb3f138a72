"""Real processes and signals. Workers share their parent's pipes, so `finish` awaits them too."""

import os
import signal
from contextlib import suppress

import psutil
import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals"),
]

RUN = "run", "study.yaml", "--out", "out"
ADVICE = "Stopped. Finished work is kept: run the same command again to resume."
SCRIPT = """
import signal
import peersim

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.

def own(sample):
    return sample.y.mean()

try:
    peersim.run("study.yaml", jobs=2, progress=False)
except KeyboardInterrupt:
    config = {"groups": [20, 30], "lambda": 0, "group_size": {"distribution": "fixed", "size": 3}}
    study = peersim.run(config | {"estimators": own}, replications=5, jobs=2, progress=False)
    raise SystemExit(f"{study.completeness} with {len(study.failures())} failures")
"""
# As on a busy machine, where a task can still be on its way to the queue when loky is stopped.
LATE_TASK = """
import signal
import threading
import peersim
from joblib.externals.loky.process_executor import _ExecutorManagerThread as Manager

signal.signal(signal.SIGINT, signal.default_int_handler)
shut_down = Manager.flag_executor_shutting_down

def with_a_late_task(manager):
    shut_down(manager)
    manager.work_ids_queue.put(-1)
    manager.add_call_item_to_queue()

Manager.flag_executor_shutting_down = with_a_late_task
try:
    peersim.run("study.yaml", jobs=2, progress=False)
except KeyboardInterrupt:
    others = set(threading.enumerate()) - {threading.current_thread()}
    for thread in others:
        thread.join(30)
    raise SystemExit(f"{threading.active_count()} thread")
"""


def has_workers(process):
    with suppress(psutil.Error):  # A library may start a helper that ends at once.
        return any("popen_loky" in " ".join(child.cmdline()) for child in process.children())
    return False


@pytest.mark.parametrize(
    ("send", "number", "jobs", "status", "said"),
    [
        (os.killpg, signal.SIGINT, "2", 130, [ADVICE]),
        (os.kill, signal.SIGINT, "2", 130, [ADVICE]),
        (os.kill, signal.SIGTERM, "1", 143, [ADVICE]),
        (os.kill, signal.SIGKILL, "2", -9, []),
    ],
    ids=["ctrl-c", "parent alone", "sigterm", "kill -9"],
)
def test_a_stopped_run_resumes(
    project, command, expected_summary, start, finish, wait_until, send, number, jobs, status, said
):
    (hold := project / "control/hold").touch()
    process = start("-m", "peersim", *RUN, "--jobs", jobs)
    wait_until(lambda: len(list(project.glob("out/chunks/*/*"))) == 4)
    assert "Another run is writing to out" in command(*RUN, "--overwrite").err
    assert "unfinished: 300 of 450" in command("report", "out").err

    send(process.pid, number)
    lines = [line for line in finish(process).splitlines()[1:] if line and "% done" not in line]
    assert (process.returncode, lines) == (status, said)

    hold.unlink()
    resumed = command(*RUN, "--jobs", 1)
    assert "300 of 450 replications are already done.\nRunning 150 " in resumed.err
    assert (project / "out/summary.csv").read_bytes() == expected_summary


@pytest.mark.parametrize(
    "moment",
    [lambda process: any("numpy" in one.path for one in process.memory_maps()), has_workers],
    ids=["importing", "starting workers"],
)
def test_ctrl_c_during_start_up(project, start, finish, wait_until, moment):
    (project / "control/hold").touch()
    process = start("-m", "peersim", *RUN, "--jobs", "2")
    wait_until(lambda: moment(process))
    os.killpg(process.pid, signal.SIGINT)
    err = finish(process)
    assert (process.returncode, err.splitlines()[-1]) == (130, ADVICE)
    assert "Traceback" not in err


def test_a_script_gets_keyboard_interrupt_and_can_run_again(project, start, finish, wait_until):
    (project / "control/hold").touch()
    process = start("-c", SCRIPT)
    wait_until(lambda: has_workers(process))
    os.killpg(process.pid, signal.SIGINT)
    assert finish(process) == "(10, 10) with 0 failures\n"


def test_a_stop_with_a_task_unqueued_leaves_no_thread(project, start, finish, wait_until):
    (project / "control/hold").touch()
    process = start("-c", LATE_TASK)
    wait_until(lambda: list(project.glob("control/reached-*")))
    os.killpg(process.pid, signal.SIGINT)
    assert finish(process) == "1 thread\n"


def test_a_killed_worker_is_replaced(project, expected_summary, start, finish):
    (project / "control/die").touch()
    process = start("-m", "peersim", *RUN, "--jobs", "2")
    err = finish(process)
    assert "A worker died." in err
    assert "Traceback" not in err
    assert (project / "out/summary.csv").read_bytes() == expected_summary


def test_workers_end_where_their_parents_number_never_changes(project, start, finish, wait_until):
    """So it is on Windows."""
    (project / "site/sitecustomize.py").write_text(
        "import os\nparent = os.getppid()\nos.getppid = lambda: parent\n"
    )
    (project / "control/hold").touch()
    process = start("-m", "peersim", *RUN, "--jobs", "2")
    wait_until(lambda: list(project.glob("control/reached-*")))
    process.kill()
    finish(process)
    assert process.returncode == -signal.SIGKILL
