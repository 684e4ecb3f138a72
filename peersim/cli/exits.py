"""Ending early and cleanly: on a signal, or when standard output cannot be written."""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from multiprocessing import active_children
from types import FrameType
from typing import Any, TextIO, cast

from peersim.signals import STOPS

_STDERR = 2  # Written to directly: the signal may arrive in the middle of a write to sys.stderr.
_SHOW_CURSOR = "\x1b[?25h"  # The progress bar hides it.

_CLOSED_PIPE = 141  # what a shell reports for any program that SIGPIPE ends


def stop_on_signals(arguments: Sequence[str]) -> None:
    """On Ctrl-C or a job scheduler's SIGTERM, stop the workers, say how to go on, and exit.

    A KeyboardInterrupt can be lost in a callback or turned into another error by an import. A run's
    folder is valid at every instant, so there is nothing to unwind, and the process simply exits.
    """
    message = f"{_SHOW_CURSOR if os.isatty(_STDERR) else ''}\n{_advice(arguments)}\n".encode()

    def stop(number: int, frame: FrameType | None) -> None:
        try:
            os.write(_STDERR, message)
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


class _WriteError(Exception):
    """Caused by an OSError of standard output, which it tells apart from those of other files."""


class _CheckedStream:
    """Standard output, whose failures, such as a full disk, are raised as `_WriteError`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return self._attempt(self._stream.write, text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @staticmethod
    def _attempt(action: Callable[..., Any], *arguments: str) -> Any:
        try:
            return action(*arguments)
        except OSError as error:
            raise _WriteError(error.strerror or error) from error


@contextmanager
def exit_if_stdout_fails() -> Iterator[None]:
    """Write out all that the block prints, or else exit: quietly, if the reader has left."""
    if sys.stdout is None:  # The shell closed it, and Python prints nothing.
        yield
        return
    try:
        with redirect_stdout(cast(TextIO, _CheckedStream(sys.stdout))):
            try:
                yield
            finally:
                sys.stdout.flush()
    except _WriteError as error:
        _discard(sys.stdout)
        if isinstance(error.__cause__, BrokenPipeError):
            sys.exit(_CLOSED_PIPE)
        try:
            print(f"Error: Cannot write to standard output: {error}.", file=sys.stderr)
        except OSError:  # Both go to the same full disk.
            _discard(sys.stderr)
        sys.exit(2)


def _discard(stream: TextIO) -> None:
    """Python flushes the stream again as it exits, and would report a second failure."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
