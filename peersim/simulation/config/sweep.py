"""An experiment's `sweep`: keys that take several values, in every combination."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NoReturn

from peersim.errors import ConfigError, suggest
from peersim.settings import KeyPath, key_spelling, listed
from peersim.simulation.config import limits
from peersim.simulation.config.design import process_kind
from peersim.simulation.config.document import Document
from peersim.simulation.processes.function import names_function
from peersim.user_code.plugins import function_name
from peersim.wording import named

_NOT_SWEPT = {
    "name": "the designs are named after their values",
    "groups": "give 'groups' a list instead",
    "estimators": "list them all under 'estimators' instead",
}
_SHORT_FOR = {"data": "process"}


class Sweep:
    """The checked sweep of a document. Without one, there is a single, empty combination."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self.base = {k: v for k, v in document.data.items() if key_spelling(k) != "sweep"}
        self.values: dict[str, list[Any]] = {}  # by dotted key
        given = next((v for k, v in document.data.items() if k not in self.base), None) or {}
        if not isinstance(given, Mapping):
            self.refuse("'sweep' must give each key a list of values, such as {lambda: [0, 0.5]}.")
        kind = process_kind({**dict.fromkeys(given), **self.base})
        self._keys = [key for key in kind.offered_keys() if key != "sweep"]
        for typed, values in given.items():
            self._add(".".join(_path(str(typed))), listed(values))
        count = math.prod(map(len, self.values.values()))
        if count > limits.DESIGNS:
            size = f"{count:,}" if count < 1e15 else "over 10^15"
            self.refuse(f"'sweep' makes {size} designs; the limit is {limits.DESIGNS:,}.")

    def _add(self, key: str, values: list[Any]) -> None:
        top = key.split(".")[0]
        if top not in self._keys:
            hint = suggest(top, (name for name in self._keys if name not in _NOT_SWEPT))
            self.refuse(f"'{key:.60}' is not a key that can be swept. {hint}", key)
        if top in _NOT_SWEPT:
            self.refuse(f"'{top}' cannot be swept: {_NOT_SWEPT[top]}.", key)
        if key.count(".") >= limits.CONFIG_DEPTH or not values:
            self.refuse(f"'{key:.60}' must be a design's key, with a list of values.", key)
        if len(set(self._texts(key, values))) < len(values):
            self.refuse(
                f"'{key}' must list each value once, and functions by distinct names.",
                key,
            )
        for earlier in self.values:
            if _is_within(earlier, key):
                self.refuse(f"'{key}' would undo '{earlier}': put it first.", key)
        self.values[key] = values

    def refuse(self, message: str, *key: str) -> NoReturn:
        raise ConfigError(f"{self._document.locate(('sweep', *key))}{message}")

    def combinations(self, overrides: Mapping[str, Any]) -> Iterator[tuple[Any, dict[str, str]]]:
        """Yield each design's keys, and its swept values as text."""
        for key in overrides.keys() & self.values.keys():
            self.refuse(f"{named(key)} is swept, so cannot be set as well.", key)
        choices = [
            list(zip(values, self._texts(key, values), strict=True))
            for key, values in self.values.items()
        ]
        for chosen in product(*choices):
            settings = dict(overrides)
            texts = {}
            for key, (value, text) in zip(self.values, chosen, strict=True):
                settings[key] = value
                texts[key] = text
            data = self.base
            for key, value in settings.items():
                data = _with(data, _path(key), value)
            yield data, texts

    def _texts(self, key: str, values: list[Any]) -> list[str]:
        """How the designs' names give a key's values. Rows of data go by their kind and place."""
        top, *inner = _path(key)
        is_column = len(inner) == 1 and inner[0] not in ("process", "options")
        texts = []
        for place, value in enumerate(values, start=1):
            is_table = isinstance(value, Mapping) or hasattr(value, "columns")
            is_rows = top == "data" and (is_column or (not inner and is_table))
            kind = function_name(value) if place == 1 else f"{function_name(value)} {place}"
            texts.append(kind if is_rows and not names_function(value) else _text(value))
        return texts

    def locate(self, path: KeyPath) -> str:
        """Say where a design's key got its value: in the sweep, or outside it."""
        dotted = ".".join(key_spelling(part) for part in path if isinstance(part, str))
        swept = [key for key in self.values if _is_within(dotted, key_spelling(key))]
        return self._document.locate(("sweep", swept[-1]) if swept else path)


def _path(key: str) -> list[str]:
    """The parts of a dotted key. What follows `beta.` is a term's name, and is kept as typed."""
    top, _, term = key.partition(".")
    if key_spelling(top) == "beta" and term:
        return ["beta", term.strip()]
    return key_spelling(key).split(".")


def _is_within(inner: str, outer: str) -> bool:
    return f"{inner}.".startswith(f"{outer}.")


def _with(data: Any, path: Sequence[str], value: Any, within: str = "") -> Any:
    """Return a copy of nested mappings with `value` at `path`."""
    if not path:
        return value
    if not isinstance(data, Mapping):  # the short form, as in `error: normal`
        data = {} if data is None else {_SHORT_FOR.get(within, "distribution"): data}
    key = path[0]
    if within != "beta":
        key = next((typed for typed in data if key_spelling(typed) == key), key)
    return {**data, key: _with(data.get(key), path[1:], value, path[0])}


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_text, value)) + "]"
    if isinstance(value, float):
        return str(float(f"{value:.12g}"))  # 3 × 0.1 is named 0.3.
    if callable(value) or hasattr(value, "columns"):  # A name must hold no rows of a frame.
        return function_name(value)
    return str(value)
