"""An experiment's conditions: each of its `cases`, at each point of its `sweep`.

Cases, the sweep and a command's arguments all set keys in one way. A value replaces the key's own
whole, a dotted key such as `error.variance` reaches inside, and null takes a key away.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, NoReturn

from peersim.errors import ConfigError, suggest
from peersim.plugins import function_name
from peersim.settings import KeyPath, key_spelling, listed, locating
from peersim.simulation import limits
from peersim.simulation.config.design import (
    NOT_OF_A_DESIGN,
    offered_keys,
    require_known_keys,
    standard_keys,
)
from peersim.simulation.config.document import Document, has_users_names, key_path, standard_path
from peersim.simulation.processes.function import names_function
from peersim.wording import named

CASE = "case"  # the column that holds a case's label
_NOT_SWEPT = {
    "name": "the designs are named after their values",
    "groups": "give 'groups' a list instead, or use 'cases'",
    "estimators": "list them all under 'estimators' instead, or use 'cases'",
}
_VARIABLES = "variables"


class _Setting(NamedTuple):
    """A value that takes the place of the experiment's own."""

    path: tuple[str, ...]
    value: Any
    source: KeyPath | None  # where the document has it, or None for an argument


@dataclass(frozen=True)
class _Case:
    """One case. An experiment without `cases` has a single one, with no label and no settings."""

    label: str = ""
    source: KeyPath = ()
    settings: Sequence[_Setting] = ()

    @property
    def in_order(self) -> list[_Setting]:
        """Its settings, with each key before those inside it."""
        return sorted(self.settings, key=lambda setting: len(setting.path))

    def applied_to(self, base: Mapping[str, Any]) -> dict[str, Any]:
        """The experiment's keys in this case."""
        keys = dict(base)
        for setting in self.in_order:
            keys = _with(keys, setting.path, setting.value)
        own = [path[1] for path, *_ in self.settings if path[0] == _VARIABLES and path[1:]]
        if own:
            before = standard_keys(base).get(_VARIABLES)
            after = standard_keys(keys)[_VARIABLES]
            order = _interleaved(list(before) if isinstance(before, Mapping) else [], own)
            names = [name for name in [*order, *after] if name in after]
            keys = _with(keys, (_VARIABLES,), {name: after[name] for name in names})
        return keys


def _interleaved(base: list[str], own: list[str]) -> list[str]:
    """Order the variables so that those of a case, its `own`, keep the order that it gives them."""
    order = []
    for name in base:
        order += own[: own.index(name) + 1] if name in own else [name]
    return order


@dataclass(frozen=True)
class Condition:
    """The keys of one design, before they are checked, and where each got its value."""

    keys: dict[str, Any]
    swept: dict[str, str]  # the case's label, and then each swept value, as text
    document: Document
    case: _Case
    settings: Sequence[_Setting]  # Of two for one key, the later holds.

    def locate(self, path: KeyPath) -> str:
        """'FILE, line N: ' for the key at `path`, or nothing if it is an argument."""
        path = standard_path(path)
        for setting in reversed(self.settings):
            if _starts_with(path, setting.path):
                inner = path[len(setting.path) :]
                return self.document.locate((*setting.source, *inner)) if setting.source else ""
        if path and path not in self.document.lines:  # It may be there only for a key inside it.
            for setting in reversed(self.settings):
                if setting.source and _starts_with(setting.path, path):
                    return self.document.locate(setting.source)
        return self.document.locate(path if path[:1] in self.document.lines else self.case.source)

    @property
    def in_case(self) -> str:
        """What to add to an error, since a case may be at fault in a key that it does not set."""
        if not self.case.label:
            return ""
        line = self.document.lines.get(self.case.source)
        return f" (In the case '{self.case.label}'{f', on line {line}' if line else ''}.)"


class Conditions:
    """The checked cases and sweep of a document."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._base = {
            key: value
            for key, value in document.data.items()
            if key_spelling(key) not in NOT_OF_A_DESIGN
        }
        self._cases = self._read_cases()
        self._sweep: dict[str, dict[str, _Setting]] = {}  # by dotted key, and by the value's text
        self._read_sweep()

    def each(
        self, overrides: Mapping[str, Any], defaults: Mapping[str, Any]
    ) -> Iterator[Condition]:
        """Yield them all. `overrides` win even over a case, and `defaults` fill any gaps."""
        for key in overrides.keys() & self._sweep.keys():
            problem = f"{named(key)} is swept, so cannot be set as well."
            self._refuse(problem, ("sweep", *key_path(key)))
        arguments = [_Setting(key_path(key), value, None) for key, value in overrides.items()]
        for case, *texts in product(self._cases, *self._sweep.values()):
            swept = dict(zip(self._sweep, texts, strict=True))
            keys = case.applied_to(self._base)
            typed = standard_keys(keys)
            later = [_Setting((key,), defaults[key], None) for key in defaults if key not in typed]
            later += arguments
            later += [self._sweep[key][text] for key, text in swept.items()]
            for setting in later:
                keys = _with(keys, setting.path, setting.value)
            settings = case.in_order + later
            self._require_variables(settings)
            label = {CASE: case.label} if case.label else {}
            yield Condition(keys, label | swept, self._document, case, settings)

    def _require_variables(self, settings: Sequence[_Setting]) -> None:
        """Refuse to reach inside a variable that is not there: a slip would make an unused one."""
        variables = self._document.get(_VARIABLES)
        for path, value, source in settings:
            if path[0] != _VARIABLES:
                continue
            known = list(map(str, variables)) if isinstance(variables, Mapping) else []
            if path[2:] and path[1] not in known:
                hint = suggest(path[1], known) if known else f"Give it under '{_VARIABLES}'."
                problem = f"'{'.'.join(path):.60}' is inside '{path[1]:.60}', which is no variable."
                self._refuse(f"{problem} {hint}", source or ())
            variables = _with(variables, path[1:], value, (_VARIABLES,))

    def _refuse(self, message: str, path: KeyPath) -> NoReturn:
        raise ConfigError(f"{self._document.locate(path)}{message}")

    def _read_cases(self) -> list[_Case]:
        given = self._document.get("cases")
        if given is None:
            return [_Case()]
        entries = listed(given)
        if not 0 < len(entries) <= limits.CASES:
            problem = f"'cases' lists {len(entries):,}; it must list 1 to {limits.CASES:,}."
            self._refuse(problem, ("cases",))
        cases: dict[str, _Case] = {}
        for place, entry in enumerate(entries):
            source = ("cases", place) if isinstance(given, list) else ("cases",)
            label = self._label(entry, source)
            if label in cases:
                problem = f"Two cases have the label '{label}'. Give each its own."
                self._refuse(problem, (*source, "label"))
            cases[label] = _Case(label, source, self._settings(entry, source))
        return list(cases.values())

    def _label(self, entry: Any, source: KeyPath) -> str:
        label = standard_keys(entry).get("label") if isinstance(entry, Mapping) else None
        text = value_text(label).strip() if isinstance(label, str | int | float) else ""
        if not text:
            problem = "Each of 'cases' needs a 'label', as in {label: few groups, groups: 50}."
            self._refuse(problem, source)
        if len(text) > limits.LABEL_LENGTH or not text.isprintable():
            problem = f"'label' must be one line of at most {limits.LABEL_LENGTH} characters."
            self._refuse(problem, (*source, "label"))
        return text

    def _settings(self, entry: Mapping[Any, Any], source: KeyPath) -> list[_Setting]:
        """What a case sets. Its `variables` are set one by one, so the experiment's others stay."""
        values: dict[tuple[str, ...], Any] = {}
        for typed, value in entry.items():
            path = key_path(str(typed))
            if path == ("label",):
                continue
            self._check_case_key(path, source)
            by_path = {path: value}
            if path == (_VARIABLES,) and isinstance(value, Mapping):
                by_path = {(*path, name): one for name, one in value.items()}
            for repeated in by_path.keys() & values.keys():
                problem = f"'{'.'.join(repeated):.60}' is given twice: keep one."
                self._refuse(problem, (*source, *repeated))
            values |= by_path
        return [_Setting(path, value, (*source, *path)) for path, value in values.items()]

    def _check_case_key(self, path: tuple[str, ...], source: KeyPath) -> None:
        top, *inner = path
        where = (*source, *path)
        if top in ("name", *NOT_OF_A_DESIGN):
            self._refuse(f"'{top}' is for the whole experiment, so a case cannot set it.", where)
        with locating(lambda _: self._document.locate(where)):
            require_known_keys([top], self._base)
        if inner and top == "estimators":
            self._refuse("A case must give its 'estimators' whole, as a list.", where)
        if len(path) > limits.CONFIG_DEPTH:
            self._refuse(f"The limit is {limits.CONFIG_DEPTH} levels of nesting.", where)

    def _read_sweep(self) -> None:
        given = self._document.get("sweep") or {}
        if not isinstance(given, Mapping):
            problem = "'sweep' must give each key a list of values, such as {lambda: [0, 0.5]}."
            self._refuse(problem, ("sweep",))
        tops = dict.fromkeys(key_path(str(typed))[0] for typed in given)
        of_cases = (offered_keys(tops | case.applied_to(self._base)) for case in self._cases)
        offered = [key for keys in of_cases for key in keys if key not in NOT_OF_A_DESIGN]
        for typed, values in given.items():
            self._add_to_sweep(key_path(str(typed)), values, offered)
        count = len(self._cases) * math.prod(map(len, self._sweep.values()))
        if count > limits.DESIGNS:
            size = f"{count:,}" if count < 1e15 else "over 10^15"
            maker = "'sweep' makes" if len(self._cases) == 1 else "'cases' and 'sweep' make"
            self._refuse(f"{maker} {size} designs; the limit is {limits.DESIGNS:,}.", ("sweep",))

    def _add_to_sweep(self, path: tuple[str, ...], given: Any, offered: Sequence[str]) -> None:
        top = path[0]
        key = ".".join(path)
        where = ("sweep", *path)
        values = listed(given)
        if top not in offered:
            hint = suggest(top, (name for name in offered if name not in _NOT_SWEPT))
            self._refuse(f"'{key:.60}' is not a key that can be swept. {hint}", where)
        if top in _NOT_SWEPT:
            self._refuse(f"'{top}' cannot be swept: {_NOT_SWEPT[top]}.", where)
        if len(path) > limits.CONFIG_DEPTH or not values:
            self._refuse(f"'{key:.60}' must be a design's key, with a list of values.", where)
        texts = _texts(path, values)
        if len(set(texts)) < len(values):
            problem = f"'{key}' must list each value once, and functions by distinct names."
            self._refuse(problem, where)
        for earlier in self._sweep:
            if _starts_with(key_path(earlier), path):
                self._refuse(f"'{key}' would undo '{earlier}': put it first.", where)
        for case in self._cases:
            for setting in case.settings:
                if _sets(setting, path):
                    problem = f"'{key}' is swept, so the case '{case.label}' cannot set it as well."
                    self._refuse(problem, (*case.source, *max(setting.path, path, key=len)))
        is_list = isinstance(given, list)
        self._sweep[key] = {
            text: _Setting(path, value, (*where, place) if is_list else where)
            for place, (text, value) in enumerate(zip(texts, values, strict=True))
        }


def _starts_with(path: KeyPath, start: KeyPath) -> bool:
    return path[: len(start)] == start


def _sets(setting: _Setting, path: tuple[str, ...]) -> bool:
    """Whether it gives a value to the key at `path`, or to one inside that."""
    if not _starts_with(path, setting.path):
        return _starts_with(setting.path, path)
    value = setting.value
    for depth in range(len(setting.path), len(path)):
        if not isinstance(value, Mapping):
            return False
        key = _as_typed_in(value, path[depth], path[:depth])
        if key not in value:
            return False
        value = value[key]
    return True


def _as_typed_in(data: Mapping[Any, Any], key: str, above: KeyPath) -> Any:
    """How the mapping at `above` spells a key."""
    if has_users_names(above):
        return key
    return next((typed for typed in data if key_spelling(typed) == key), key)


def _with(data: Any, path: Sequence[str], value: Any, above: KeyPath = ()) -> Any:
    """Return a copy of nested mappings with `value` at `path`, or for None without that key."""
    if not path:
        return value
    if not isinstance(data, Mapping):  # the short form, as in `error: normal`
        data = {} if data is None else {"process" if above == ("data",) else "distribution": data}
    key = _as_typed_in(data, path[0], above)
    if value is None and len(path) == 1 and "options" not in above:  # A function may want None.
        return {other: data[other] for other in data if other != key}
    return {**data, key: _with(data.get(key), path[1:], value, (*above, path[0]))}


def _texts(path: Sequence[str], values: list[Any]) -> list[str]:
    """How the designs' names give a key's values. Rows of data go by their kind and place."""
    top, *inner = path
    is_column = len(inner) == 1 and inner[0] not in ("process", "options")
    texts = []
    for place, value in enumerate(values, start=1):
        is_table = isinstance(value, Mapping) or hasattr(value, "columns")
        is_rows = top == "data" and (is_column or (not inner and is_table))
        kind = function_name(value) if place == 1 else f"{function_name(value)} {place}"
        texts.append(kind if is_rows and not names_function(value) else value_text(value))
    return texts


def value_text(value: Any) -> str:
    """A swept value as a design's name and the summary have it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {value_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(value_text, value)) + "]"
    if isinstance(value, float):
        return str(float(f"{value:.12g}"))  # 3 × 0.1 is named 0.3.
    if callable(value) or hasattr(value, "columns"):  # A name must hold no rows of a frame.
        return function_name(value)
    return str(value)
