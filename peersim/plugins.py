"""Users' own functions: finding one, checking how it is called, and wording its errors.

A function is passed from Python, registered by an installed package, or defined in a file that the
user gives beside a config. A config can name only those, and never a file or a module, so loading
it runs no code of its choosing.
"""

import inspect
import os
import sys
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from importlib import invalidate_caches
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, JsonValue, model_validator

from peersim.errors import ConfigError, suggest
from peersim.fingerprints import digest, fingerprint
from peersim.settings import InvalidKeyError, Settings, spelling
from peersim.wording import named

_Kind = TypeVar("_Kind", bound=Settings)
HOW_TO_NAME = "To name a function of your own, give its file with --functions, or functions=."


def is_function(setting: Any) -> bool:
    """Whether a part of a resolved config is that of a `UserFunction`."""
    return isinstance(setting, Mapping) and {"code", "options"} <= setting.keys()


class UserFunction(Settings):
    """Mixin for settings that hold a user's function and the keyword arguments to pass it."""

    function: Annotated[Callable[..., Any], Field(exclude=True)]
    registered: Annotated[bool, Field(exclude=True)]  # whether its name is enough to find it
    file: Annotated[Path | None, Field(exclude=True)] = None  # the `FunctionsFile` that has it
    code: str  # its fingerprint, so that an edit is seen as a change
    options: dict[str, JsonValue] = Field(default_factory=dict)

    @classmethod
    def offered_keys(cls) -> list[str]:
        found_by_choose = ("function", "registered", "file", "code")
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
    elif isinstance(settings, Settings):
        yield from user_functions(vars(settings))
    elif isinstance(settings, dict | tuple):
        for part in settings.values() if isinstance(settings, dict) else settings:
            yield from user_functions(part)


def function_name(function: Callable[..., Any]) -> str:
    inner = getattr(function, "func", function)  # functools.partial
    return getattr(inner, "__name__", type(inner).__name__)


@dataclass(frozen=True)
class FunctionsFile:
    """A Python file, and those of its functions that a config may name."""

    path: Path  # absolute
    functions: Mapping[str, Callable[..., Any]]
    is_for_stored_run: bool = False  # whose config spells out defaults, which are then no clash

    @classmethod
    def load(cls, given: str | os.PathLike[str]) -> Self:
        """Run the file. It offers the public functions that it defines, and those of `__all__`."""
        if not isinstance(given, str | os.PathLike) or Path(given).suffix != ".py":
            raise ConfigError(f"{named('functions')} must be the path of a file that ends in .py.")
        if not os.path.isfile(given):  # noqa: PTH113  (Path's own can raise.)
            raise ConfigError(f"{given}: there is no such file of functions.")
        path = Path(given).resolve()
        try:
            module = _import_file(path)
            exported = {name: getattr(module, name) for name in getattr(module, "__all__", ())}
        except (Exception, SystemExit) as error:
            steps = traceback.extract_tb(error.__traceback__)
            lines = [step.lineno for step in steps if step.filename == str(path)]
            where = f"{given}, line {lines[-1]}" if lines else given
            raise ConfigError(f"{where}: it cannot be run ({describe_error(error)}).") from error
        defined = {
            name: thing
            for name, thing in vars(module).items()
            if not name.startswith("_") and not inspect.isclass(thing)
            if getattr(thing, "__module__", None) == module.__name__
        }
        offered = defined | exported
        return cls(path, {name: thing for name, thing in offered.items() if callable(thing)})

    def claims(self, typed: str, group: str, built_in: Collection[str], key: str) -> str | None:
        """The name of its function that `typed` stands for, if any. `key` is blamed for a clash."""
        name = spelling(typed)
        alike = [own for own in self.functions if spelling(own) == name]
        if not alike or (self.is_for_stored_run and name in built_in):
            return None
        if name in built_in or name in _installed(group):
            other = "built in" if name in built_in else "registered by a package"
            problem = f"'{typed}' is a function of {self.path.name}, but is also {other}"
            raise InvalidKeyError(f"is ambiguous: {problem}. Rename yours.", key)
        if typed not in alike and len(alike) > 1:
            raise InvalidKeyError(f"is ambiguous: it may be {' or '.join(alike)}", key)
        return typed if typed in alike else alike[0]


def require_file(path: Path) -> None:
    """Import a file of functions, unless this process has it."""
    if _module_name(path) not in sys.modules:
        _import_file(path)


def _module_name(path: Path) -> str:
    """A name that hides no other module, and is the same in every process."""
    return f"functions_{digest(str(path))[:12]}"


def _import_file(path: Path) -> ModuleType:
    """Run a file as a module that can import its neighbours.

    Cached bytecode is not used, since that can miss an edit within the same second.
    """
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    invalidate_caches()
    module = ModuleType(_module_name(path))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except BaseException:
        del sys.modules[module.__name__]
        raise
    return module


_offered: ContextVar[FunctionsFile | None] = ContextVar("_offered", default=None)


@contextmanager
def offering(file: FunctionsFile | None) -> Iterator[None]:
    """Let the settings that are checked in the block name the file's functions."""
    before = _offered.set(file)
    try:
        yield
    finally:
        _offered.reset(before)


def registered(group: str) -> list[str]:
    """The names of the functions that installed packages offer, and of those of any file."""
    file = _offered.get()
    return [*_installed(group), *map(spelling, file.functions if file else ())]


def _installed(group: str) -> dict[str, EntryPoint]:
    return {spelling(entry.name): entry for entry in entry_points(group=group)}


@lru_cache  # Looking takes milliseconds, and each condition of a sweep asks again.
def _is_installed(name: str, group: str, path: tuple[str, ...]) -> bool:
    return name in _installed(group)


def _is_taken(name: str, group: str, reserved: Collection[str] | None) -> bool:
    """Whether a package keeps a name that is also built in."""
    if reserved is None or name in reserved:
        return False
    return _is_installed(name, group, tuple(sys.path))


def choose(
    data: Any,
    key: str,
    built_in: Mapping[str, type[_Kind]],
    user_kind: type[_Kind],
    group: str,
    reserved: Collection[str] | None = None,
    **defaults: Any,
) -> _Kind:
    """Check `data` as the kind that `data[key]` names: built in, registered, or a function.

    A bare name or function stands for `{key: data}`. `defaults` stand in for keys that it lacks.
    A package may have registered a name before it was built in. So it keeps any that is not among
    the `reserved`, which by default are all the built-in ones.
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

    def of_function(name: str, function: Any, **source: Any) -> _Kind:
        found = {key: name, "function": function, **source, "code": fingerprint(function)}
        return user_kind.model_validate(rest | found)

    if callable(choice):
        return of_function(function_name(choice), choice, registered=False, file=None)
    file = _offered.get() if typed in data else None  # A default is always the built-in one.
    if file and (in_file := file.claims(str(choice), group, built_in, typed)):
        return of_function(in_file, file.functions[in_file], file=file.path, registered=True)
    name = spelling(str(choice))
    if name in built_in and not _is_taken(name, group, reserved):
        return built_in[name].model_validate({**rest, key: name})
    return of_function(name, _load(str(choice), group, built_in, typed), file=None, registered=True)


def _load(typed: str, group: str, built_in: Collection[str], key: str) -> Any:
    """Return the function that a package registers. `key` is blamed if there is none."""
    name = spelling(typed)
    entries = _installed(group)
    if name not in entries:
        known = [*built_in, *registered(group)]
        hint = suggest(name, known) if known else f"No package registers any under {group}."
        file = _offered.get()
        remedy = HOW_TO_NAME
        if file:
            remedy = f"The file of --functions, {file.path.name}, defines no such public function."
        raise InvalidKeyError(f"cannot be '{typed:.60}'. {hint} {remedy}", key)
    try:
        return entries[name].load()
    except Exception as error:
        problem = f"names a function that fails to load: {describe_error(error)}"
        raise InvalidKeyError(problem, key) from None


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
