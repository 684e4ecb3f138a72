"""Putting off Ctrl-C, and a job scheduler's SIGTERM, during steps that belong together."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STOPS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def deferring_stops() -> Iterator[None]:
    """Act on either signal only once the block has ended. Other threads never get them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    # A handler that is not Python's reads as None, and could not be put back.
    handlers = {number: own for number in STOPS if (own := signal.getsignal(number)) is not None}
    try:
        for number in handlers:
            signal.signal(number, lambda number, frame: held.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in dict.fromkeys(held):
            signal.raise_signal(received)
