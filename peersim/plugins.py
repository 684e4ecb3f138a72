"""Users' own functions: finding one, checking how it is called, and taking its fingerprint.

A function is passed from Python, or registered by an installed package. A config can name only a
registered one, so loading a config never imports code of its choosing.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from numbers import Number
from types import CodeType
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import Field, JsonValue, model_validator

from peersim.errors import suggest
from peersim.settings import InvalidKeyError, Settings, spelling

_Kind = TypeVar("_Kind", bound=Settings)
_DEPTH = 8  # A function may hold itself.
_PLAIN = int | float | str | bytes | None


class UserFunction(Settings):
    """Mixin for settings that hold a user's function and the keyword arguments to pass it."""

    function: Annotated[Callable[..., Any], Field(exclude=True)]
    registered: Annotated[bool, Field(exclude=True)]  # whether its name is enough to find it
    code: str  # its fingerprint, so that an edit is seen as a change
    options: dict[str, JsonValue] = Field(default_factory=dict)

    @classmethod
    def offered_keys(cls) -> list[str]:
        found_by_choose = ("function", "registered", "code")
        return [key for key in super().offered_keys() if key not in found_by_choose]

    @property
    def signature(self) -> inspect.Signature | None:
        try:
            return inspect.signature(self.function)
        except (TypeError, ValueError):  # Some built-in functions have none.
            return None

    def supplied(self) -> tuple[int, tuple[str, ...]]:
        """What it is called with besides the options: how many arguments, and which keywords."""
        return 2, ()

    @model_validator(mode="after")
    def _check_call(self) -> "UserFunction":
        count, keywords = self.supplied()
        try:
            if self.signature is not None:
                self.signature.bind(*range(count), **dict.fromkeys(keywords), **self.options)
        except TypeError as error:
            raise ValueError(
                f"cannot be called with {count} argument(s) and its 'options': {error}"
            ) from None
        return self


def user_functions(settings: Any) -> Iterator[UserFunction]:
    """Yield the users' functions among some settings, at any depth."""
    if isinstance(settings, UserFunction):
        yield settings
    elif isinstance(settings, Settings | tuple):
        for part in settings if isinstance(settings, tuple) else vars(settings).values():
            yield from user_functions(part)


def function_name(function: Callable[..., Any]) -> str:
    named = getattr(function, "func", function)  # functools.partial
    return getattr(named, "__name__", type(named).__name__)


def registered(group: str) -> dict[str, EntryPoint]:
    """The functions that installed packages offer, by name."""
    return {spelling(entry.name): entry for entry in entry_points(group=group)}


def choose(
    data: Any,
    key: str,
    built_in: Mapping[str, type[_Kind]],
    user_kind: type[_Kind],
    group: str,
    default: str | None = None,
) -> _Kind:
    """Check `data` as the kind that `data[key]` names: built in, registered, or a function.

    A bare name or function stands for `{key: data}`.
    """
    if isinstance(data, str) or callable(data):
        data = {key: data}
    if not isinstance(data, Mapping):
        example = next(iter(built_in))
        raise ValueError(f"must be 'key: value' pairs, such as {{{key}: {example}, ...}}")
    typed = next((typed for typed in data if spelling(typed) == key), key)
    choice = data.get(typed, default)
    rest = {name: value for name, value in data.items() if name != typed}
    if choice is None:
        choices = f"one of: {', '.join(built_in)}" if built_in else "a function"
        raise ValueError(f"needs the key '{key}', set to {choices}")
    name = function_name(choice) if callable(choice) else spelling(str(choice))
    if callable(choice):
        function = choice
    elif name in built_in:
        return built_in[name].model_validate({**rest, key: name})
    else:
        entries = registered(group)
        if name not in entries:
            known = [*built_in, *entries]
            hint = suggest(name, known) if known else f"No package registers any under {group}."
            raise InvalidKeyError(f"cannot be '{choice!s:.60}'. {hint}", typed)
        try:
            function = entries[name].load()
        except Exception as error:
            raise InvalidKeyError(
                f"names a function that fails to load: {describe_error(error)}", typed
            ) from None
    found = {
        "function": function,
        "registered": not callable(choice),
        "code": fingerprint(function),
    }
    return user_kind.model_validate({**rest, key: name, **found})


def printable(text: str) -> str:
    """Escape what UTF-8 cannot hold, such as the undecodable bytes of a file's name."""
    return text.encode(errors="backslashreplace").decode()


def describe_error(error: BaseException) -> str:
    """Word an error of a user's function, to be recorded or shown.

    A lack of memory is raised again. It says nothing about the sample, and may pass.
    """
    for cause in (error, error.__cause__):
        if isinstance(cause, MemoryError):
            raise cause
    try:
        text = str(error)
    except Exception:
        text = "its message cannot be shown"
    return printable(f"{type(error).__name__}: {text}")[:500]


def fingerprint(function: Any, depth: int = _DEPTH) -> str:
    """Digest a function's bytecode and the constants bound to it, but not its globals.

    Source would not do: a prompt keeps none, and a lambda's is the whole line that it is on. A
    function of peersim's counts only by its name, so that no release changes a user's fingerprint.
    """
    return short_digest(_stable_form(function, depth))


def holds_peersim_code(thing: Any, depth: int = _DEPTH) -> bool:
    """Whether the fingerprint of `thing` covers one of peersim's functions."""
    parts = _bound_parts(thing) if depth else []
    return _is_peersim_code(thing) or any(holds_peersim_code(part, depth - 1) for part in parts)


def _is_peersim_code(thing: Any) -> bool:
    function = thing.__func__ if inspect.ismethod(thing) else thing
    return inspect.isfunction(function) and is_peersim_module(function.__globals__.get("__name__"))


def is_peersim_module(name: str | None) -> bool:
    return str(name).partition(".")[0] == "peersim"


def short_digest(data: Any) -> str:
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
        parts = [thing.__code__, thing.__defaults__, *(thing.__kwdefaults__ or {}).items()]
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # It is not assigned yet.
                parts.append(cell.cell_contents)
        return parts
    if hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__]
    return [thing.__call__] if callable(thing) and inspect.ismethod(thing.__call__) else []
