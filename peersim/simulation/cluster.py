"""Computing chunks on a Dask cluster. Results come back over the network, so no disk is shared."""

import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

from peersim.errors import RunError
from peersim.simulation.chunks import Chunk, Outcome, compute
from peersim.simulation.manifest import versions
from peersim.simulation.workers import Finished

_CONNECT_SECONDS = 5
_QUEUED_PER_THREAD = 4


def connect(address: str) -> Any:
    """Return a `distributed.Client`, which the caller must close."""
    try:
        from distributed import Client
    except ImportError:
        raise RunError(
            "--cluster needs Dask. Install peersim with its extra: pip install '.[cluster]'."
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, and"
            " give the address that it prints, such as tcp://HOST:8786."
        ) from None


def _compute_alike(chunk: Chunk, wanted: dict[str, str]) -> Outcome:
    own = versions()
    for package in ("peersim", "numpy"):
        if own[package] != wanted[package]:
            raise RunError(
                f"A worker has {package} {own[package]} and this machine has {wanted[package]}, so"
                " their results could differ. Install the same versions on both."
            )
    return compute(chunk)


def compute_on(client: Any, chunks: Iterable[Chunk], tell: Callable[[str], None]) -> Finished:
    """Yield chunks as they finish. Dask itself redoes the chunks of a worker that dies."""
    from distributed import KilledWorker, wait

    queue, wanted = iter(chunks), versions()
    pending: dict[Any, Chunk] = {}
    threads = None
    try:
        while True:
            before, threads = threads, sum(client.nthreads().values())
            if threads == 0 and before != 0:
                tell("The cluster has no workers. Waiting for some; Ctrl-C stops the wait.")
            room = _QUEUED_PER_THREAD * max(threads, 1) - len(pending)
            for chunk in islice(queue, max(room, 0)):
                key = f"peersim-{uuid.uuid4().hex}"
                pending[client.submit(_compute_alike, chunk, wanted, key=key)] = chunk
            if not pending:
                return
            try:
                finished = wait(list(pending), timeout=1, return_when="FIRST_COMPLETED").done
            except TimeoutError:
                continue
            for future in finished:
                yield pending.pop(future), future.result()
    except (OSError, CancelledError, KilledWorker, ImportError) as error:
        raise RunError(
            f"The cluster failed ({type(error).__name__}: {error}). Check that the scheduler is up"
            " and that its workers have peersim. Finished work is kept; the same command goes on."
        ) from None
