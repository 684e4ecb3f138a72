"""Stopping at once on Ctrl-C, or on a job scheduler's SIGTERM.

A KeyboardInterrupt can be lost in a callback or turned into another error by an import. A run's
folder is valid at every instant, so there is nothing to unwind, and the process simply exits.
"""

import os
import signal
import time
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing import active_children
from types import FrameType

from peersim.signals import STOPS

_STDERR = 2  # Written to directly: the signal may arrive in the middle of a write to sys.stderr.
_SHOW_CURSOR = "\x1b[?25h"  # The progress bar hides it.


def stop_on_signals(arguments: Sequence[str]) -> None:
    """Make the command with these arguments stop its workers, say how to go on, and exit."""
    farewell = f"{_SHOW_CURSOR if os.isatty(_STDERR) else ''}\n{_advice(arguments)}\n".encode()

    def stop(number: int, frame: FrameType | None) -> None:
        try:
            os.write(_STDERR, farewell)
        finally:
            with suppress(Exception):  # Any worker that is missed exits when it sees that we have.
                _end_workers()
            os._exit(128 + number)

    for number in STOPS:
        signal.signal(number, stop)
    # joblib's helper process frees the workers' semaphores after such an exit, and would say so.
    filters = [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"]
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))


def _advice(arguments: Sequence[str]) -> str:
    if not arguments or arguments[0] not in ("run", "replicate"):
        return "Stopped."
    advice = "Stopped. Finished work is kept: run the same command again to resume."
    if arguments[0] == "run" and "--overwrite" in arguments:
        advice += " If the experiment uses your own functions, leave out --overwrite."
    return advice


def _end_workers() -> None:
    workers = active_children()
    for worker in workers:
        worker.terminate()
    deadline = time.monotonic() + 0.5
    for worker in workers:
        worker.join(max(deadline - time.monotonic(), 0))
