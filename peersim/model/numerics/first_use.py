"""When compiling the search pays, and telling the user why the work then pauses."""

import multiprocessing
import os
import sys
from contextvars import ContextVar
from typing import Any, NamedTuple

from numba.core import event

# The interpreter needs about as long for this many replications as Numba does for the search.
LONG_JOB = 2000

_LOOPS = "peersim's numerical code, which takes a few seconds"
_SEARCH = "the search for many samples at once, which takes some tens of seconds"
_STDERR = 2  # A progress bar puts a stand-in for sys.stderr, which may deny being a terminal.
_OVER_THE_BAR = "\r\x1b[K"


class Job(NamedTuple):
    """The whole of which some work is a part."""

    is_long: bool = False
    shows_progress: bool = False


current_job: ContextVar[Job] = ContextVar("current_job", default=Job())  # noqa: B039 (It is frozen.)


def _is_worker() -> bool:
    return multiprocessing.parent_process() is not None


class _Announcer(event.Listener):
    """Tells a terminal of any wait for the compiler, and a job's log of the long one."""

    def __init__(self) -> None:
        self.untold = {_LOOPS, _SEARCH}
        self.is_spokesman = False  # for the workers, which all compile the same

    def on_start(self, compiling: Any) -> None:
        function = compiling.data["dispatcher"].py_func
        at_terminal = os.isatty(_STDERR)
        if hasattr(function, "is_batched") and (at_terminal or current_job.get().shows_progress):
            self._tell(_SEARCH)
        elif function.__module__.startswith("peersim.") and at_terminal:
            self._tell(_LOOPS)

    def on_end(self, compiling: Any) -> None:
        pass

    def _tell(self, what: str) -> None:
        if what not in self.untold or (_is_worker() and not self.is_spokesman):
            return
        self.untold -= {what, _LOOPS}  # The search includes the loops.
        start = _OVER_THE_BAR if self.is_spokesman and os.isatty(_STDERR) else ""
        print(f"{start}Compiling {what}. This is done once.", file=sys.stderr)


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def untold() -> frozenset[str]:
    """The waits of which this process has not told the user."""
    return frozenset(_announcer.untold)


def speak_for_workers(waits: frozenset[str]) -> None:
    """Make this the worker that tells the user of these waits."""
    _announcer.is_spokesman = True
    _announcer.untold &= waits
