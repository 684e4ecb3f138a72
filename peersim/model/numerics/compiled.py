"""Compilation of the hot loops, and the array types that they share."""

import multiprocessing
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from peersim.model.numerics.cache import SourceCache

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Numba compiles a function anew for each literal that it is called with, so pass np.int64(0).
Index = int | np.int64

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _FirstUse(event.Listener):
    """Tells a person at a terminal why the first command pauses."""

    told = False

    def on_start(self, compiling: Any) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith("peersim.")
        if ours and not self.told and multiprocessing.parent_process() is None:
            self.told = True
            print("Compiling peersim's numerical code. This is done once.", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass


if sys.stderr is not None and sys.stderr.isatty():
    event.register("numba:compile", _FirstUse())


def _compile(function: _Function, **options: Any) -> _Function:
    dispatcher = numba.njit(function, error_model="numpy", nogil=True, **options)
    with suppress(RuntimeError, OSError):  # There is no folder to write to, or no source to read.
        dispatcher._cache = SourceCache(function)
    return dispatcher


def compiled(function: _Function) -> _Function:
    """Compile with Numba on first use, and keep the machine code on disk."""
    return _compile(function)


def inlined(function: _Function) -> _Function:
    """Like `compiled`, but copied into each compiled caller.

    That saves a call for a tiny helper. For a layer over a large function it saves compile time,
    as Numba optimises all that a function calls anew.
    """
    return _compile(function, inline="always")


def vectorised(function: _Function) -> _Function:
    """Like `compiled`, but sums may be regrouped so that they use SIMD instructions.

    Call such a function from Python only. Inlined into a caller it could be regrouped in another
    way, and results would differ in the last bit from one process to the next.
    """
    return _compile(function, fastmath={"reassoc"})
