"""Computing chunks on a Dask cluster. Results come back over the network, so no disk is shared."""

import logging
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from peersim.errors import PeersimError, RunError
from peersim.plugins import describe_error
from peersim.simulation.execution.chunks import Chunk
from peersim.simulation.execution.workers import Finished, Task, as_tasks
from peersim.simulation.store.draws import DrawsByEstimator
from peersim.simulation.store.manifest import versions
from peersim.wording import option

_CONNECT_SECONDS = 5
_QUEUED_PER_THREAD = 4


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


def compute_on(
    client: Any, chunks: Iterable[Chunk], by_value: bool, tell: Callable[[str], None]
) -> Finished:
    """Yield chunks as they finish. Dask itself redoes the chunks of a worker that dies."""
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
    own = versions()
    for package in ("peersim", "numpy", "scipy", "numba"):
        if own[package] != wanted[package]:
            raise RunError(
                f"A worker has {package} {own[package]} and this machine has {wanted[package]}, so"
                " their results could differ. Install the same versions on both."
            )
    return task()
