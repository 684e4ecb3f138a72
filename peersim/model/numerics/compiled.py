"""Compilation of the hot loops, and the array types that they share.

Numba takes far longer over the search, which calls everything else, than over the loops that do
the arithmetic. So a short job is searched by the interpreter, calling the `compiled` loops that it
needs, and the search itself is compiled only for a long one. Both ways run the same source, and
give the same bits. The user is told of each wait for the compiler.
"""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Numba compiles a function anew for each literal that it is called with, so pass np.int64(0).
Index = int | np.int64

_Function = TypeVar("_Function", bound=Callable[..., Any])


# After this long in the interpreter, a process is in a loop of fits that will repay compiling.
_PATIENCE_SECONDS = 20.0
_FEW_PARAMETERS = 12

# The interpreter needs about as long for this many replications as Numba does for the search.
LONG_JOB = 2000

_LOOPS = "peersim's numerical code, which takes a few seconds"
_SEARCH = "the search for many samples at once, which takes some tens of seconds"
_STDERR = 2  # A progress bar puts a stand-in for sys.stderr, which may deny being a terminal.
_OVER_THE_BAR = "\r\x1b[K"


class Job(NamedTuple):
    """The fit or run that the current work belongs to, which decides whether compiling pays."""

    is_long: bool = False
    shows_progress: bool = False


current_job: ContextVar[Job] = ContextVar("current_job", default=Job())  # noqa: B039 (It is frozen.)


def allocating(function: _Function) -> _Function:
    """Mark a function that makes an array or is given one back, so needs reference counts.

    The others have none: in the search's small loops, counting costs as much as the arithmetic.
    """
    vars(function)["jit_options"] = {"_nrt": True}
    return function


def inlined(function: _Function) -> _Function:
    """Mark a function so short that its compiled callers should hold a copy of it."""
    vars(function)["jit_options"] = {"forceinline": True}
    return function


def _jit(function: _Function, **options: Any) -> Any:
    # Left unsaid, these two would be taken from whichever caller is compiled first.
    options |= {"_nrt": False, "forceinline": False} | getattr(function, "jit_options", {})
    return numba.njit(function, error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options)


def _cached(function: _Function, **options: Any) -> Any:
    dispatcher = _jit(function, **options)
    # There may be no folder to write to, or Numba may have moved a name that the cache uses.
    with suppress(Exception):
        from peersim.model.numerics.cache import SourceCache

        dispatcher._cache = SourceCache(function)
    return dispatcher


def compiled(function: _Function) -> _Function:
    """Compile with Numba on first use, and keep the machine code on disk."""
    return _cached(function)


def vectorised(function: _Function) -> _Function:
    """Like `compiled`, but sums may be regrouped so that they use SIMD instructions.

    Call such a function from Python only. Inlined into a caller it could be regrouped in another
    way, and results would differ in the last bit from one process to the next.
    """
    return _cached(function, fastmath={"reassoc"})


def jittable(function: _Function) -> _Function:
    """Leave a function as it is for Python, and compile it into any compiled caller.

    To give the same bits both ways, it must square by multiplying. It must also not divide a
    Python float by zero.
    """
    dispatcher = _jit(function, no_cpython_wrapper=True)
    vars(function).update(dispatcher=dispatcher, _numba_type_=numba.types.Dispatcher(dispatcher))
    return function


def merged(function: _Function) -> _Function:
    """Like `jittable`, but its source is compiled as a part of each caller's.

    Numba optimises a function's callees anew with it, so every level above the likelihood takes
    seconds to compile. This saves a level, and suits a function that is called from few places.
    """
    vars(function).update(targetoptions={"inline": "always"}, py_func=function)
    return jittable(allocating(function))


def over_parameters(function: _Function) -> _Function:
    """For loops over parameters round `compiled` ones. The last argument has a row for each.

    It is `jittable` for a few parameters, and `compiled` for many.
    """
    dispatcher = _cached(function)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        return (function if len(arguments[-1]) <= _FEW_PARAMETERS else dispatcher)(*arguments)

    vars(run)["_numba_type_"] = numba.types.Dispatcher(dispatcher)
    return cast(_Function, run)


def batched(function: _Function) -> Callable[..., None]:
    """For a loop over the replications from its first argument up to its second.

    It is called with their number in place of those two. Machine code runs it in a long job, for a
    batch if the code is there already, and once the interpreter has spent long on it.
    """
    vars(function)["is_batched"] = True
    dispatcher = _cached(allocating(function))
    spent = 0.0

    @wraps(function)
    def run(count: int, *arguments: Any) -> None:
        nonlocal spent
        prefers_code = current_job.get().is_long or (
            count > 1 and _has_code(dispatcher, (0, count, *arguments))
        )
        for b in range(count):
            if prefers_code or spent > _PATIENCE_SECONDS:
                dispatcher(b, count, *arguments)
                return
            started = time.process_time()
            with np.errstate(all="ignore"):
                function(b, b + 1, *arguments)
            spent += time.process_time() - started

    return run


def _has_code(dispatcher: Any, arguments: tuple[Any, ...]) -> bool:
    """Whether a call with these arguments would need no compiling."""
    signature = tuple(map(numba.typeof, arguments))
    if signature in dispatcher.overloads:
        return True
    with suppress(Exception):  # As in `_cached`.
        return bool(dispatcher._cache.holds(signature, dispatcher.targetctx))
    return False


class _Announcer(event.Listener):
    """Tells a terminal of any wait for the compiler, and a job's log of the long one."""

    def __init__(self) -> None:
        self.untold = {_LOOPS, _SEARCH}
        self.speaks_for_workers = False  # They all compile the same, so only one says so.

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
        is_worker = multiprocessing.parent_process() is not None
        if what not in self.untold or (is_worker and not self.speaks_for_workers):
            return
        self.untold -= {what, _LOOPS}  # The search includes the loops.
        start = _OVER_THE_BAR if self.speaks_for_workers and os.isatty(_STDERR) else ""
        print(f"{start}Compiling {what}. This is done once.", file=sys.stderr)


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def untold() -> frozenset[str]:
    """The waits of which this process has not told the user."""
    return frozenset(_announcer.untold)


def speak_for_workers(waits: frozenset[str]) -> None:
    """Make this the worker that tells the user of these waits."""
    _announcer.speaks_for_workers = True
    _announcer.untold &= waits
