"""The helpers and values that a user's function refers to, and digests that show their edits."""

import dis
import inspect
import random
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from itertools import islice
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from peersim.plugins import fingerprint, is_peersim_module, short_digest

_GENERATORS = np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random
_STANDARD_LIBRARY = Path(inspect.__file__).resolve().parent  # Homebrew's is behind a link.
_CONSTANT = Number | str | bytes | tuple | slice | range | np.ndarray | np.generic
_MOST_ITEMS = 1000  # of one container. A longer one holds data.


def _is_own(module: str | None) -> bool:
    """Whether a module is the user's to edit: a script, a prompt, or source outside a library."""
    if is_peersim_module(module):
        return False
    found = sys.modules.get(module or "__main__")
    if found is None or module == "__main__":
        return True
    file = getattr(found, "__dict__", {}).get("__file__")
    return isinstance(file, str) and file.endswith(".py") and not _is_installed(Path(file).parent)


@cache
def _is_installed(folder: Path) -> bool:
    if folder.name in ("site-packages", "dist-packages"):
        return True
    if folder.resolve().is_relative_to(_STANDARD_LIBRARY):
        return True
    if str(folder) in sys.path:
        return any(folder.glob("*.dist-info/RECORD"))
    return folder.parent != folder and _is_installed(folder.parent)


def own_modules() -> list[str]:
    """The user's modules that are loaded, and that can be imported by name."""
    return [
        name
        for name, module in list(sys.modules.items())
        if module is not None and not name.startswith("__") and _is_own(name)
    ]


def _dependencies(function: Any) -> list[Any]:
    """The function and all that it refers to. Libraries' code is listed, but not followed."""
    found = {id(function): function}
    unvisited = [function]
    while unvisited:
        for part in _referents(unvisited.pop()):
            if id(part) not in found:
                found[id(part)] = part
                unvisited.append(part)
    return list(found.values())


def own_functions(function: Any) -> list[FunctionType]:
    """The user's functions among those that it refers to, itself included."""
    found = _dependencies(function)
    return [one for one in found if inspect.isfunction(one) and _is_own(one.__module__)]


def helper_code(functions: list[FunctionType]) -> Iterator[tuple[str, Any]]:
    """Yield each function's name, with its code and its defaults."""
    for one in functions:
        yield (
            one.__qualname__,
            (one.__code__, one.__defaults__, *(one.__kwdefaults__ or {}).items()),
        )


def global_constants(functions: list[FunctionType]) -> Iterator[tuple[str, Any]]:
    """Yield the global constants that the functions read and none of them assigns, by name."""
    assigned = {name for one in functions for name in _globals(one.__code__, "STORE_GLOBAL")}
    for one in functions:
        for name in one.__globals__.keys() & (_globals(one.__code__, "LOAD_GLOBAL") - assigned):
            if isinstance(one.__globals__[name], _CONSTANT):
                yield name, one.__globals__[name]


def fingerprints_by_name(things: Iterable[tuple[str, Any]]) -> dict[str, str]:
    digests = defaultdict(set)  # Lambdas share a name, and so may the things of two modules.
    for name, thing in things:
        digests[name].add(fingerprint(thing))
    return {name: short_digest(sorted(digests[name])) for name in sorted(digests)}


def deep_fingerprint(function: Any, *, values: bool) -> str:
    """Digest the code of a function and of the user's helpers, and maybe the values that they use.

    This compares two processes at one moment, so it may cover more than those that are stored.
    """
    found = set()
    for thing in _dependencies(function):
        if inspect.isfunction(thing):
            if thing is function or _is_own(thing.__module__):
                found.add(fingerprint(thing.__code__))
        elif values and isinstance(thing, _CONSTANT):
            found.add(fingerprint(thing, depth=1))
    return short_digest(sorted(found))


def holds_generator(function: Any) -> bool:
    """Whether the function has random numbers of its own, which carry on from call to call."""
    return any(issubclass(type(thing), _GENERATORS) for thing in _dependencies(function))


def _referents(thing: Any) -> Iterator[Any]:
    if isinstance(thing, tuple | list | dict):
        yield from islice(thing.values() if isinstance(thing, dict) else thing, _MOST_ITEMS)
    elif isinstance(thing, partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, FunctionType):
        yield from _bound_to(thing)
    elif inspect.ismethod(thing) or inspect.isbuiltin(thing):
        yield from (thing.__self__, getattr(thing, "__func__", None))
    elif isinstance(thing, property):
        yield thing.fget
    elif isinstance(thing, type):
        if _is_own(thing.__module__):
            yield from thing.__bases__
            yield from (v for k, v in vars(thing).items() if callable(v) or not k.startswith("__"))
    elif isinstance(thing, SimpleNamespace) or _is_own(type(thing).__module__):
        yield from (type(thing), getattr(thing, "__dict__", None))
    elif callable(thing):
        yield getattr(thing, "__dict__", {}).get("__wrapped__")


def _bound_to(function: FunctionType) -> Iterator[Any]:
    bound = [getattr(function, "__wrapped__", None)]
    if _is_own(function.__module__):
        names = {name for code in _nested(function.__code__) for name in code.co_names}
        bound += [function.__defaults__, function.__kwdefaults__]
        bound += map(function.__globals__.get, _globals(function.__code__, "LOAD_GLOBAL"))
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # It is not assigned yet.
                bound.append(cell.cell_contents)
        for thing in bound:  # Of a module, only what the function names.
            if isinstance(thing, ModuleType) and _may_be_own(thing):
                bound += [
                    part
                    for part in map(vars(thing).get, names)
                    if not any(part is earlier for earlier in bound)
                ]
    yield from bound


def _may_be_own(module: ModuleType) -> bool:
    return getattr(module, "__file__", None) is None or _is_own(module.__name__)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _nested(inner)


@lru_cache(maxsize=1024)
def _globals(code: CodeType, operation: str) -> frozenset[str]:
    """The names on which the code performs this operation of Python's bytecode."""
    steps = (step for inner in _nested(code) for step in dis.get_instructions(inner))
    names = (step.argval for step in steps if step.opname == operation)
    return frozenset(name for name in names if not name.startswith("__"))
