"""Digests of users' functions and of what they rest on, which show whether one was edited."""

import dis
import hashlib
import inspect
import json
import random
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, lru_cache, partial
from itertools import islice
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

ByName = Mapping[str, list[Any]]
_DEPTH = 8  # A function may hold itself.
_PLAIN = int | float | str | bytes | None
_GENERATORS = np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random
_STANDARD_LIBRARY = Path(inspect.__file__).resolve().parent  # Homebrew's is behind a link.
_CONSTANT = Number | str | bytes | tuple | slice | range | np.ndarray | np.generic
_MOST_ITEMS = 1000  # of one container. A longer one holds data.


def fingerprint(function: Any, depth: int = _DEPTH) -> str:
    """Digest a function's bytecode and the constants bound to it, but not its globals.

    Source would not do: a prompt keeps none, and a lambda's is the whole line that it is on. A
    function of peersim's counts only by its name, so that no release changes a user's fingerprint.
    """
    return _short_digest(_stable_form(function, depth))


def holds_peersim_code(thing: Any, depth: int = _DEPTH) -> bool:
    """Whether the fingerprint of `thing` covers one of peersim's functions."""
    parts = _bound_parts(thing) if depth else []
    return _is_peersim_code(thing) or any(holds_peersim_code(part, depth - 1) for part in parts)


def _is_peersim_code(thing: Any) -> bool:
    function = thing.__func__ if inspect.ismethod(thing) else thing
    return inspect.isfunction(function) and _is_peersim_module(function.__globals__.get("__name__"))


def _is_peersim_module(name: str | None) -> bool:
    return str(name).partition(".")[0] == "peersim"


def digest(data: Any) -> str:
    """The SHA-256 of plain JSON data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _short_digest(data: Any) -> str:
    return hashlib.sha256(repr(data).encode()).hexdigest()[:16]


def _stable_form(thing: Any, depth: int) -> Any:
    """Describe `thing` by plain data that are the same in every process."""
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
    if _is_peersim_code(thing):
        return f"peersim.{thing.__name__}"
    return [_stable_form(part, depth - 1) for part in _bound_parts(thing)] if depth else None


def _of_code(constant: Any) -> Any:
    """Bytecode, or a constant in it. Each Python folds more kinds, so any other is its `repr`."""
    if isinstance(constant, CodeType):
        return _of_code((constant.co_code, constant.co_consts, constant.co_names))
    if isinstance(constant, tuple):
        return list(map(_of_code, constant))
    if isinstance(constant, _PLAIN | frozenset):
        return _stable_form(constant, 0)
    return [] if constant is Ellipsis else repr(constant)  # Stored digests have [] for `...`.


def _bound_parts(thing: Any) -> list[Any]:
    """The code and the values that make up `thing`.

    Lists and dicts have none, since one that a function fills as it goes is no change to it.
    """
    if isinstance(thing, tuple):
        return list(thing)
    if isinstance(thing, partial):
        return [thing.func, thing.args, *thing.keywords.items()]
    if inspect.ismethod(thing):
        return [thing.__func__, *getattr(thing.__self__, "__dict__", {}).items()]
    if inspect.isfunction(thing):
        return [*_code_and_defaults(thing), *_closure(thing)]
    if hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__]
    return [thing.__call__] if callable(thing) and inspect.ismethod(thing.__call__) else []


def _code_and_defaults(function: FunctionType) -> tuple[Any, ...]:
    return function.__code__, function.__defaults__, *(function.__kwdefaults__ or {}).items()


def _closure(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is not assigned yet.
            yield cell.cell_contents


def _is_own(module: str | None) -> bool:
    """Whether a module is the user's to edit: a script, a prompt, or source outside a library."""
    if _is_peersim_module(module):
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


def helpers_and_constants(functions: Any) -> tuple[ByName, ByName]:
    """What some functions rest on, by name: the user's own code, and global constants.

    The code includes theirs, each with its defaults. The constants are those that the code reads,
    and never assigns. Lambdas share a name, and so may the things of two modules.
    """
    found = filter(inspect.isfunction, _dependencies(functions))
    own = [one for one in found if _is_own(one.__module__)]
    assigned = {name for one in own for name in _globals(one.__code__, "STORE_GLOBAL")}
    helpers = defaultdict(list)
    constants = defaultdict(list)
    for one in own:
        helpers[one.__qualname__].append(_code_and_defaults(one))
        for name in _globals(one.__code__, "LOAD_GLOBAL") - assigned:
            if isinstance(one.__globals__.get(name), _CONSTANT):
                constants[name].append(one.__globals__[name])
    return helpers, constants


def fingerprints_by_name(things: ByName) -> dict[str, str]:
    digests = {name: set(map(fingerprint, things[name])) for name in sorted(things)}
    return {name: _short_digest(sorted(own)) for name, own in digests.items()}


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
    return _short_digest(sorted(found))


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


def _bound_to(function: FunctionType) -> list[Any]:
    bound = [getattr(function, "__wrapped__", None)]
    if _is_own(function.__module__):
        names = {name for code in _nested(function.__code__) for name in code.co_names}
        bound += [function.__defaults__, function.__kwdefaults__]
        bound += map(function.__globals__.get, _globals(function.__code__, "LOAD_GLOBAL"))
        bound += _closure(function)
        for thing in bound:  # Of a module, only what the function names.
            if isinstance(thing, ModuleType) and _may_be_own(thing):
                parts = map(vars(thing).get, names)
                bound += [part for part in parts if not any(part is seen for seen in bound)]
    return bound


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
