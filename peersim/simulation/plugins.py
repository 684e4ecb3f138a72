"""Users' own functions: passed from Python, or registered by an installed package.

A config can name only a registered function, so loading one never imports code of its choosing.
"""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from typing import Annotated, Any, TypeVar

from pydantic import Field, JsonValue, model_validator

from peersim.errors import suggest
from peersim.settings import InvalidKeyError, Settings, spelling

_Kind = TypeVar("_Kind", bound=Settings)


class UserFunction(Settings):
    """Mixin for settings that hold a user's function and the keyword arguments to pass it."""

    function: Annotated[Callable[..., Any], Field(exclude=True)]
    code: str = ""  # a digest of the function's source, so that an edit is seen as a change
    options: dict[str, JsonValue] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_options(self) -> "UserFunction":
        try:
            signature = inspect.signature(self.function)
        except ValueError:  # Some built-in functions have none.
            return self
        try:
            signature.bind_partial(**self.options)
        except TypeError as error:
            raise InvalidKeyError(f"do not fit the function: {error}", "options") from None
        return self


def _digest(function: Callable[..., Any]) -> str:
    """Digest what can be seen of a function: its source, and the plain values bound to it."""
    target = getattr(function, "func", function)  # functools.partial
    try:
        source = inspect.getsource(target)
    except (OSError, TypeError):
        code = getattr(target, "__code__", None)
        source = "" if code is None else code.co_code.hex()
    bound = [
        *getattr(function, "args", ()),
        *getattr(function, "keywords", {}).values(),
        *(cell.cell_contents for cell in getattr(target, "__closure__", None) or ()),
    ]
    plain = [value for value in bound if isinstance(value, int | float | str)]
    return hashlib.sha256(repr((source, plain)).encode()).hexdigest()[:16]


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
        raise ValueError(f"needs the key '{key}', set to one of: {', '.join(built_in)}")
    if callable(choice):
        named = getattr(choice, "func", choice)
        name, function = getattr(named, "__name__", type(named).__name__), choice
    elif (name := spelling(str(choice))) in built_in:
        return built_in[name].model_validate({**rest, key: name})
    else:
        registered = {spelling(entry.name): entry for entry in entry_points(group=group)}
        if name not in registered:
            hint = suggest(name, [*built_in, *registered])
            raise InvalidKeyError(f"cannot be '{choice}'. {hint}", typed)
        try:
            function = registered[name].load()
        except Exception as error:
            raise InvalidKeyError(f"'{choice}' could not be loaded: {error!r}", typed) from None
    return user_kind.model_validate(
        {**rest, key: name, "function": function, "code": _digest(function)}
    )


def describe_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:500]
