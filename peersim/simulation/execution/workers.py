"""Computing chunks on this machine's cores."""

import multiprocessing.resource_tracker
import os
import signal
import threading
import time
import warnings
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import psutil
from joblib import Parallel, delayed, parallel_config
from joblib.externals.loky.backend import resource_tracker
from joblib.externals.loky.process_executor import BrokenProcessPool

from peersim.model.numerics import first_use
from peersim.signals import deferring_stops
from peersim.simulation.execution.chunks import Chunk, Outcome, Task, compute
from peersim.user_code.courier import Courier

Finished = Generator[tuple[Chunk, Outcome], None, None]


class WorkerDiedError(Exception):
    """A worker was killed, or crashed. The chunks that had not finished can be tried again."""


def compute_locally(chunks: Iterable[Chunk], courier: Courier, jobs: int) -> Finished:
    """Yield chunks as they finish. Closing the generator stops the workers."""
    if jobs == 1:
        yield from ((chunk, compute(chunk)) for chunk in chunks)
        return
    pending: dict[int, Chunk] = {}
    tasks = (
        delayed(_numbered)(n, Task(pending.setdefault(n, chunk), courier), first_use.untold())
        for n, chunk in enumerate(chunks)
    )
    with parallel_config(
        "loky", inner_max_num_threads=1, initializer=_start_worker, initargs=(os.getpid(),)
    ):
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    try:
        with _forgiving_cancelled_tasks(), ExitStack() as cleanup:
            with deferring_stops(), _masking_interrupts():
                results = pool(tasks)
                cleanup.callback(_close_quietly, results)
            for number, outcome in results:
                yield pending.pop(number), outcome
    except BrokenProcessPool as error:
        raise WorkerDiedError(" ".join(str(error).split())) from None


def _numbered(number: int, task: Task, untold: frozenset[str]) -> tuple[int, Outcome]:
    if number == 0:
        first_use.speak_for_workers(untold)
    return number, task()


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it, even if it is killed outright."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)  # It can tell another process that gets the number.
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _masking_interrupts() -> Iterator[None]:
    """Workers that are started in the block inherit a mask that blocks Ctrl-C.

    Otherwise a worker that is still importing its libraries would die with a traceback.
    """
    if os.name != "posix":
        yield
        return
    for tracker in (resource_tracker, multiprocessing.resource_tracker):
        tracker.ensure_running()  # Starting one clears the mask, so they go first.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _forgiving_cancelled_tasks() -> Iterator[None]:
    """If loky is stopped before it has queued its tasks, its thread dies of a KeyError.

    Close its queues for it. Left open, they race with Python's exit, which then warns of a leak.
    """
    standard = threading.excepthook

    def hook(error: threading.ExceptHookArgs) -> None:
        close_queues = getattr(error.thread, "join_executor_internals", None)
        if close_queues is not None and error.exc_type is KeyError:
            close_queues()
        else:
            standard(error)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = standard


def _close_quietly(results: Generator[object, None, None]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # joblib warns that stopping early cancels tasks.
        results.close()
