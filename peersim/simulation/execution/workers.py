"""Packing chunks as tasks for other processes, and computing them on local cores or on Dask.

Workers must compute with the code that the sender has. Pickle sends a module's function as its
name, but a worker may have imported that module before an edit, or may import a file that was
edited after the sender loaded it. So each worker checks what it finds, and if that differs the
tasks are packed again, with the user's modules by value.
"""

import importlib
import logging
import multiprocessing.resource_tracker
import os
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
import psutil
from joblib import Parallel, delayed, parallel_config
from joblib.externals.loky.backend import resource_tracker
from joblib.externals.loky.process_executor import BrokenProcessPool

from peersim.errors import PeersimError, RunError
from peersim.fingerprints import deep_fingerprint, own_modules
from peersim.model.numerics import compiled
from peersim.plugins import describe_error, require_file
from peersim.signals import deferring_stops
from peersim.simulation.config.design import Design
from peersim.simulation.draws import DrawsByEstimator
from peersim.simulation.execution.chunks import Chunk, compute
from peersim.simulation.store.manifest import versions
from peersim.wording import option

Finished = Generator[tuple[Chunk, DrawsByEstimator], None, None]

_CONNECT_SECONDS = 5  # to wait for a Dask scheduler
_QUEUED_PER_THREAD = 4  # on a cluster

_imported_for: set[str] = set()  # the attempts for which this process has the user's modules
_importing = threading.Lock()


class CodeMismatchError(RunError):
    """A worker lacks one of the sender's functions, or has another version of it."""


class WorkerDiedError(Exception):
    """A worker was killed, or crashed. The chunks that had not finished can be tried again."""


@dataclass(frozen=True, eq=False)
class Task:
    """A chunk, packed to be computed in another process."""

    attempt: str  # A worker imports the user's modules anew for each.
    pickled_design: bytes
    fingerprints: list[str]  # of the design's functions, as the sender has them
    by_value: bool
    functions_file: Path | None
    extent: tuple[int, range, compiled.Job]  # the rest of the chunk

    def __call__(self) -> DrawsByEstimator:
        with _importing:
            if self.fingerprints and self.attempt not in _imported_for:
                _imported_for.add(self.attempt)
                _forget_own_modules()
            if self.functions_file:
                with suppress(Exception, SystemExit):  # Its functions are then sent by value.
                    require_file(self.functions_file)
            try:
                design = pickle.loads(self.pickled_design)
            except Exception as error:
                raise CodeMismatchError(
                    f"A worker cannot load your functions ({describe_error(error)}). Install the"
                    " modules that they need wherever the workers run."
                ) from error
        if _fingerprints(design, self.by_value) != self.fingerprints:
            raise CodeMismatchError(
                "A worker has another version of one of your functions, or of one that it calls."
                " If you edited a module, reload it or restart Python. On a cluster, give the"
                " workers the same files, and restart them."
            )
        return compute(Chunk(design, *self.extent))


def as_tasks(chunks: Iterable[Chunk], by_value: bool) -> Iterator[tuple[Chunk, Task]]:
    """Yield each chunk with its task. With `by_value`, the user's modules are sent whole."""
    attempt = uuid.uuid4().hex
    _imported_for.add(attempt)  # A worker that is a thread of this process shares its modules.
    design = None
    for chunk in chunks:
        if chunk.design is not design:
            design = chunk.design
            pickled = _pickled(design, by_value)
            fingerprints = _fingerprints(design, by_value)
        yield (
            chunk,
            Task(attempt, pickled, fingerprints, by_value, design.functions_file, chunk[1:]),
        )


def _pickled(design: Design, by_value: bool) -> bytes:
    if by_value:
        with suppress(Exception), ExitStack() as cleanup:  # If this fails, their names may do.
            for name in set(own_modules()) - cloudpickle.list_registry_pickle_by_value():
                module = sys.modules[name]
                if module.__name__ == name:
                    cloudpickle.register_pickle_by_value(module)
                    cleanup.callback(cloudpickle.unregister_pickle_by_value, module)
            return cloudpickle.dumps(design)
    try:
        return cloudpickle.dumps(design)
    except Exception as error:
        raise RunError(
            "One of your functions cannot be sent to a worker: it holds something such as an"
            f" open file or a lock. Create that inside the function, or run with"
            f" {option('jobs', 1)}."
        ) from error


def _fingerprints(design: Design, by_value: bool) -> list[str]:
    """Once modules go by value, only code is compared: a counter of calls would always differ."""
    return [deep_fingerprint(function, values=not by_value) for function in design.functions]


def _forget_own_modules() -> None:
    """Have the user's modules imported anew, even those that a function imports only as it runs."""
    for name in own_modules():
        package, _, last = name.rpartition(".")
        del sys.modules[name]
        if package in sys.modules:  # A folder with no __init__.py stays, and holds its modules.
            vars(sys.modules[package]).pop(last, None)
    importlib.invalidate_caches()


def compute_locally(chunks: Iterable[Chunk], by_value: bool, jobs: int) -> Finished:
    """Yield chunks as they finish. Closing the generator stops the workers."""
    if jobs == 1:
        yield from ((chunk, compute(chunk)) for chunk in chunks)
        return
    pending: dict[int, Chunk] = {}

    def calls() -> Iterator[object]:
        for number, (chunk, task) in enumerate(as_tasks(chunks, by_value)):
            pending[number] = chunk
            yield delayed(_numbered)(number, task, compiled.untold())

    with parallel_config(
        "loky", inner_max_num_threads=1, initializer=_start_worker, initargs=(os.getpid(),)
    ):
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    try:
        with _forgiving_cancelled_tasks(), ExitStack() as cleanup:
            with deferring_stops(), _masking_interrupts():
                results = pool(calls())
                cleanup.callback(_close_quietly, results)
            for number, outcome in results:
                yield pending.pop(number), outcome
    except BrokenProcessPool as error:
        raise WorkerDiedError(" ".join(str(error).split())) from None


def _numbered(number: int, task: Task, untold: frozenset[str]) -> tuple[int, DrawsByEstimator]:
    if number == 0:
        compiled.speak_for_workers(untold)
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


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a `distributed.Client`. Its log is muted: we report each failure once, in words."""
    log = logging.getLogger("distributed.client")
    was_disabled = log.disabled
    log.disabled = True
    try:
        with closing(_connect(address)) as client:
            yield client
    finally:
        log.disabled = was_disabled


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise RunError(
            f"{option('cluster')} needs Dask. Run `pip install distributed` or, in a clone of"
            " peersim, `pip install '.[cluster]'`."
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`,"
            " and give the address that it prints, such as tcp://HOST:8786."
        ) from None


def compute_on_cluster(
    client: Any, chunks: Iterable[Chunk], by_value: bool, tell: Callable[[str], None]
) -> Finished:
    """Yield chunks as they finish. Dask brings the results, and redoes a dead worker's chunks."""
    try:
        yield from _keep_busy(client, as_tasks(chunks, by_value), tell)
    except PeersimError:
        raise
    except Exception as error:  # Dask reports a lost scheduler or worker in many ways.
        raise RunError(
            f"The cluster failed ({describe_error(error)}). Check that its scheduler is up, and"
            " that the scheduler and the workers have peersim. The run then goes"
            " on from the finished work."
        ) from error


def _keep_busy(
    client: Any, tasks: Iterator[tuple[Chunk, Task]], tell: Callable[[str], None]
) -> Finished:
    """Keep a few chunks queued for each thread, as workers come and go."""
    wanted = versions()
    pending: dict[Any, Chunk] = {}
    finished: SimpleQueue[Any] = SimpleQueue()
    threads = None
    while True:
        if client.status != "running":
            raise ConnectionError("the connection to the scheduler was lost")
        before = threads
        threads = sum(client.nthreads().values())
        if threads == 0 and before != 0:
            tell("The cluster has no workers. Waiting for some; Ctrl-C stops the wait.")
        room = _QUEUED_PER_THREAD * max(threads, 1) - len(pending)
        for chunk, task in islice(tasks, max(room, 0)):
            checked = partial(_with_same_versions, task, wanted)
            future = client.submit(checked, key=f"peersim-{uuid.uuid4().hex}")
            pending[future] = chunk
            future.add_done_callback(finished.put)
        if not pending:
            return
        with suppress(Empty):
            future = finished.get(timeout=1)
            try:
                # If its worker has died since, the result is being computed again.
                outcome = future.result(timeout=_CONNECT_SECONDS)
            except TimeoutError:
                future.add_done_callback(finished.put)
            else:
                yield pending.pop(future), outcome


def _with_same_versions(task: Task, wanted: dict[str, str]) -> DrawsByEstimator:
    """Compute a chunk, provided that the worker's versions would give the client's numbers."""
    for package, own in versions().items():
        if package != "python" and own != wanted[package]:
            raise RunError(
                f"A worker has {package} {own} and this machine has {wanted[package]}, so their"
                " results could differ. Install the same versions on both."
            )
    return task()
