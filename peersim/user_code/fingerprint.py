"""Telling whether a user's function is still the one that a stored run, or a sender, used."""

import hashlib
import inspect
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from peersim.user_code.reach import globals_read, is_own, reachable

_DEPTH = 8  # A function may hold itself.
_PLAIN = int | float | str | bytes | None
_CONSTANT = Number | str | bytes | tuple | slice | range | np.ndarray | np.generic


def fingerprint(function: Any) -> str:
    """Digest a function's bytecode and the constants bound to it, but not its globals.

    Source would not do: a prompt keeps none, and a lambda's is the whole line that it is on.
    """
    return _digest(_visible(function, _DEPTH))


def helper_fingerprints(functions: list[FunctionType]) -> dict[str, str]:
    """Digest, by name, the code and the defaults of each function."""
    return _by_name(
        (one.__qualname__, (one.__code__, one.__defaults__, *(one.__kwdefaults__ or {}).items()))
        for one in functions
    )


def constant_fingerprints(functions: list[FunctionType]) -> dict[str, str]:
    """Digest, by name, each global constant that the functions read."""
    found = globals_read(functions)
    return _by_name((name, value) for name, value in found if isinstance(value, _CONSTANT))


def _by_name(things: Iterable[tuple[str, Any]]) -> dict[str, str]:
    digests = defaultdict(set)  # Lambdas share a name, and so may the things of two modules.
    for name, thing in things:
        digests[name].add(fingerprint(thing))
    return {name: _digest(sorted(digests[name])) for name in sorted(digests)}


def _digest(data: Any) -> str:
    return hashlib.sha256(repr(data).encode()).hexdigest()[:16]


def deep_fingerprint(function: Any, *, values: bool) -> str:
    """Digest the code of a function and of the user's helpers, and maybe the values that they use.

    This compares two processes at one moment, so it may cover more than those that are stored.
    """
    found = set()
    for thing in reachable(function):
        if inspect.isfunction(thing):
            if thing is function or is_own(thing.__module__):
                found.add(repr(_visible(thing.__code__, _DEPTH)))
        elif values and isinstance(thing, _CONSTANT):
            found.add(repr(_visible(thing, 1)))
    return _digest(sorted(found))


def _visible(thing: Any, depth: int) -> Any:
    """What can be seen of `thing` that is the same in every process."""
    if isinstance(thing, _PLAIN):
        return thing
    if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
        return hashlib.sha256(thing.tobytes()).hexdigest()
    if isinstance(thing, frozenset):
        return sorted(map(repr, thing))
    if isinstance(thing, Number | slice | range):
        return repr(thing)
    if isinstance(thing, CodeType):
        return _of_code(thing)
    return [_visible(part, depth - 1) for part in _parts(thing)] if depth else None


def _of_code(constant: Any) -> Any:
    """Bytecode, or a constant in it. Each Python folds more kinds, so any other is its `repr`."""
    if isinstance(constant, CodeType):
        return _of_code((constant.co_code, constant.co_consts, constant.co_names))
    if isinstance(constant, tuple):
        return list(map(_of_code, constant))
    if isinstance(constant, _PLAIN | frozenset):
        return _visible(constant, 0)
    return [] if constant is Ellipsis else repr(constant)  # Stored digests have [] for `...`.


def _parts(thing: Any) -> list[Any]:
    """Lists and dicts have none: one that a function fills as it goes is no change to it."""
    if isinstance(thing, tuple):
        return list(thing)
    if isinstance(thing, partial):
        return [thing.func, thing.args, *thing.keywords.items()]
    if inspect.ismethod(thing):
        return [thing.__func__, *getattr(thing.__self__, "__dict__", {}).items()]
    if inspect.isfunction(thing):
        parts = [thing.__code__, thing.__defaults__, *(thing.__kwdefaults__ or {}).items()]
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # It is not assigned yet.
                parts.append(cell.cell_contents)
        return parts
    if hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__]
    return [thing.__call__] if callable(thing) and inspect.ismethod(thing.__call__) else []
