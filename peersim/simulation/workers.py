"""Computing chunks on this machine's cores."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Generator, Iterable

from joblib import Parallel, delayed, parallel_config
from joblib.externals.loky.process_executor import BrokenProcessPool

from peersim.simulation.chunks import Chunk, Outcome, compute

Finished = Generator[tuple[Chunk, Outcome], None, None]


class WorkerDiedError(Exception):
    """A worker was killed, or crashed. The chunks that had not finished can be tried again."""


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it, even if it is killed outright."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _numbered(number: int, chunk: Chunk) -> tuple[int, Outcome]:
    return number, compute(chunk)


def compute_locally(chunks: Iterable[Chunk], jobs: int) -> Finished:
    """Yield chunks as they finish. Closing the generator stops the workers."""
    if jobs == 1:
        yield from ((chunk, compute(chunk)) for chunk in chunks)
        return
    pending: dict[int, Chunk] = {}
    tasks = (delayed(_numbered)(n, pending.setdefault(n, chunk)) for n, chunk in enumerate(chunks))
    with parallel_config(
        "loky", inner_max_num_threads=1, initializer=_start_worker, initargs=(os.getpid(),)
    ):
        results = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)(
            tasks
        )
    try:
        for number, outcome in results:
            yield pending.pop(number), outcome
    except BrokenProcessPool as error:
        raise WorkerDiedError(str(error)) from None
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns that stopping early cancels tasks.
            results.close()
