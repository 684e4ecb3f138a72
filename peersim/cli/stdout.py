"""Ending cleanly when standard output cannot be written: a full disk, or a reader that has left."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO, cast

_CLOSED_PIPE = 141  # what a shell reports for any program that SIGPIPE ends


class _WriteError(Exception):
    """Caused by an OSError of standard output, which it tells apart from those of other files."""


class _Watched:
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
def watching() -> Iterator[None]:
    """Write out all that the block prints, or else exit: quietly, if the reader has left."""
    if sys.stdout is None:  # The shell closed it, and Python prints nothing.
        yield
        return
    try:
        with redirect_stdout(cast(TextIO, _Watched(sys.stdout))):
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
