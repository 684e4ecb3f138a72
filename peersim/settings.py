"""Checked, frozen settings: generous about spelling, strict about meaning."""

import re
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from peersim.errors import ConfigError, suggest
from peersim.wording import flag_of

KeyPath = tuple[str | int, ...]
_Settings = TypeVar("_Settings", bound="Settings")
# Pydantic's errors that read better in other words.
_WORDING = {
    "greater_than": "must be above {gt:,}",
    "greater_than_equal": "must be at least {ge:,}",
    "less_than": "must be below {lt:,}",
    "less_than_equal": "must be at most {le:,}",
    "int_from_float": "must be a whole number",
    "int_parsing_size": "must be a whole number written in digits",
    "too_short": "must list at least {min_length:,}",
    "too_long": "must list at most {max_length:,}",
}


class _PlainRepr(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxstring = self.maxother = 60

    def repr1(self, x: Any, level: int) -> str:
        if isinstance(x, np.floating):
            return str(x)  # float32(0.3) is 0.3.
        is_numpy_like = hasattr(x, "tolist") and not isinstance(x, type)
        return super().repr1(x.tolist() if is_numpy_like else x, level)


def as_typed(value: Any) -> str:
    """Write a value for a message: briefly, and NumPy's numbers and arrays as plain ones."""
    return _PlainRepr().repr(value)


class InvalidKeyError(ValueError):
    """Raised in a validator to blame a key below the value that is being checked."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path = path


def spelling(word: Any) -> Any:
    """Return the standard form of a keyword: 'Student-t' gives 'student_t'."""
    return re.sub(r"[\s-]+", "_", word.strip().casefold()) if isinstance(word, str) else word


def key_spelling(key: Any) -> Any:
    """Return the standard form of a key. Python's `lambda_` stands for `lambda`."""
    return spelling(key).rstrip("_") if isinstance(key, str) else key


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    if isinstance(value, str):
        try:
            return float(value.replace("−", "-"))
        except ValueError:
            hint = ": write 0.5 and 5000, and a list as [50, 100]" if "," in value else ""
            raise ValueError(f"must be a number, not '{value:.60}'{hint}") from None
    return value.item() if isinstance(value, np.generic) else value


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else _number(value)


def listed(value: Any) -> Any:
    """Let one value stand for a list of one."""
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def _keywords(value: Any) -> list[Any]:
    words = re.split("_?,_?", value) if isinstance(value, str) else listed(value or [])
    return [spelling(word) for word in words if spelling(word) not in ("", "none")]


Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Listed = BeforeValidator(listed)
Keywords = BeforeValidator(_keywords)  # a list of keywords, or one text with commas


def _is_keyword(annotation: Any) -> bool:
    return get_origin(annotation) is Literal or any(map(_is_keyword, get_args(annotation)))


def unknown_key(typed: str, known: Iterable[str]) -> InvalidKeyError:
    if ":" in typed:  # YAML reads {low:2} as a key without a value,
        hint = "Put a space after the colon."
    elif typed.isdecimal():  # and {variance: 0,5} as two entries.
        hint = "Write 0.5 and 5000 without commas, and a list as [50, 100]."
    else:
        hint = suggest(typed, known)
    return InvalidKeyError(f"is not a key here. {hint}", typed)


class Settings(BaseModel):
    """Base of everything that users set by key: designs, distributions and options."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @classmethod
    def key_types(cls) -> dict[str, Any]:
        """The keys as users write them, with their types."""
        return {field.alias or name: field.annotation for name, field in cls.model_fields.items()}

    @classmethod
    def offered_keys(cls) -> list[str]:
        """The keys to offer in place of one that is unknown."""
        return list(cls.key_types())

    @model_validator(mode="before")
    @classmethod
    def _standardise_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        known = cls.key_types()
        standard = {}
        for typed, value in data.items():
            key = key_spelling(typed)
            if key not in known:
                raise unknown_key(str(typed), cls.offered_keys())
            if key in standard:
                raise InvalidKeyError("is given twice: keep one", typed)
            standard[key] = spelling(value) if _is_keyword(known[key]) else value
        return standard

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        """The keys with their values, as plain JSON data: all, or those not at their defaults."""
        return self.model_dump(
            mode="json", by_alias=True, serialize_as_any=True, exclude_defaults=not defaults
        )


def _explain(error: Mapping[str, Any]) -> tuple[KeyPath, str]:
    cause = error.get("ctx", {}).get("error")
    if cause is not None:
        return (*error["loc"], *getattr(cause, "path", ())), str(cause)
    if error["type"] == "missing":
        return error["loc"], "is required, but missing"
    if error["type"] == "model_type":
        return error["loc"], "must be a set of 'key: value' pairs"
    if error["type"] in _WORDING:
        message = re.sub(r"\.0$", "", _WORDING[error["type"]].format(**error.get("ctx", {})))
    else:
        message = re.sub(r"^\w+ should", "must", error["msg"])
    given = "empty" if error["input"] is None else as_typed(error["input"])
    return error["loc"], f"{message} (it is {given})"


def dotted(path: KeyPath) -> str:
    """('estimators', 0, 'se') gives 'estimators.se'."""
    return ".".join(part for part in path if part and isinstance(part, str)) or "".join(
        map(str, path)
    )


def parse(
    kind: type[_Settings], data: Any, locate: Callable[[KeyPath], str] = lambda path: ""
) -> _Settings:
    """Check `data`, or raise a ConfigError for its first fault. `locate` says where a key is."""
    try:
        return kind.model_validate(data)
    except ValidationError as invalid:
        raise _refusal(*_explain(invalid.errors()[0]), locate) from None


@contextmanager
def locating(locate: Callable[[KeyPath], str]) -> Iterator[None]:
    """Turn an InvalidKeyError in the block into a ConfigError, worded as those of `parse` are."""
    try:
        yield
    except InvalidKeyError as error:
        raise _refusal(error.path, str(error), locate) from None


def _refusal(path: KeyPath, message: str, locate: Callable[[KeyPath], str]) -> ConfigError:
    where = locate(path)
    ending = "" if message.endswith((".", "?")) else "."
    return ConfigError(f"{where}{_subject(path, where)}{message}{ending}")


def _subject(path: KeyPath, where: str) -> str:
    """How a message names the key at `path`: by its flag, unless it was found somewhere else."""
    if not path:
        return ""
    key, _, inner = dotted(path).partition(".")
    flag = None if where else flag_of(key)
    if flag is None:
        return f"'{dotted(path):.100}' "
    return f"{flag}'s {inner:.100} " if inner else f"{flag} "
