"""Users' own functions: finding one, checking how it is called, and wording its errors.

A function is passed from Python, or registered by an installed package. A config can name only a
registered one, so loading a config never imports code of its choosing.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Annotated, Any, TypeVar

from pydantic import Field, JsonValue, model_validator

from peersim.errors import suggest
from peersim.fingerprints import fingerprint
from peersim.settings import InvalidKeyError, Settings, spelling

_Kind = TypeVar("_Kind", bound=Settings)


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
    **defaults: Any,
) -> _Kind:
    """Check `data` as the kind that `data[key]` names: built in, registered, or a function.

    A bare name or function stands for `{key: data}`. `defaults` stand in for keys that it lacks.
    """
    if isinstance(data, str) or callable(data):
        data = {key: data}
    if not isinstance(data, Mapping):
        example = next(iter(built_in))
        raise ValueError(f"must be 'key: value' pairs, such as {{{key}: {example}, ...}}")
    lacking = {name: value for name, value in defaults.items() if name not in map(spelling, data)}
    rest = {**lacking, **data}
    typed = next((typed for typed in data if spelling(typed) == key), key)
    choice = rest.pop(typed, None)
    if choice is None:
        choices = f"one of: {', '.join(built_in)}" if built_in else "a function"
        raise ValueError(f"needs the key '{key}', set to {choices}")
    if callable(choice):
        name = function_name(choice)
        function = choice
    else:
        name = spelling(str(choice))
        if name in built_in:
            return built_in[name].model_validate({**rest, key: name})
        entries = registered(group)
        if name not in entries:
            known = [*built_in, *entries]
            hint = suggest(name, known) if known else f"No package registers any under {group}."
            raise InvalidKeyError(f"cannot be '{choice!s:.60}'. {hint}", typed)
        try:
            function = entries[name].load()
        except Exception as error:
            problem = f"names a function that fails to load: {describe_error(error)}"
            raise InvalidKeyError(problem, typed) from None
    found = {key: name, "function": function, "code": fingerprint(function)}
    return user_kind.model_validate({**rest, **found, "registered": not callable(choice)})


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
