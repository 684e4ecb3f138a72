"""Compilation of the hot loops, and the array types that they share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Numba compiles a function anew for each literal that it is called with, so pass np.int64(0).
Index = int | np.int64

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compile(function: _Function, **options: Any) -> _Function:
    options |= {"error_model": "numpy", "nogil": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # There is no folder that Numba may write its cache to.
        return numba.njit(function, **options)


def compiled(function: _Function) -> _Function:
    """Compile with Numba on first use, and keep the machine code on disk.

    Numba renews that code only when the function's own file changes. After editing a compiled
    function that another file's compiled function calls, run `make clean`.
    """
    return _compile(function)


def inlined(function: _Function) -> _Function:
    """Like `compiled`, for a helper so small that calling it would cost more than running it."""
    return _compile(function, inline="always")


def vectorised(function: _Function) -> _Function:
    """Like `compiled`, but sums may be regrouped so that they use SIMD instructions.

    Call such a function from Python only. Inlined into a caller it could be regrouped in another
    way, and results would differ in the last bit from one process to the next.
    """
    return _compile(function, fastmath={"reassoc"})
