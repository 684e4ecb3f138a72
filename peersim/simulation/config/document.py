"""An experiment as plain data of bounded size: from Python, or from YAML with each key's line."""

import re
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
import yaml

from peersim.errors import ConfigError
from peersim.notes import Note
from peersim.plugins import FunctionsFile
from peersim.settings import KeyPath, key_spelling
from peersim.simulation import limits
from peersim.simulation.processes.function import names_function
from peersim.simulation.processes.pilot import Pilot

_Part = TypeVar("_Part", bound=str | int)

# YAML 1.1 would read 1e-3 as text, 010 as 8, 1:30 as 90 and a name such as `no` as false.
_WHOLE = re.compile(r"[-+]?(0|[1-9][0-9_]{0,60})(?<!_)")
_DECIMAL = re.compile(r"[-+]?(\d+\.\d*|\.\d+|\d+(?=[eE]))([eE][-+]?\d+)?")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_OPENS = (yaml.MappingStartEvent, yaml.SequenceStartEvent)
_CLOSES = (yaml.MappingEndEvent, yaml.SequenceEndEvent)
# Word processors and web pages put these in place of spaces and quotes.
_TYPOGRAPHY = str.maketrans("\u00a0“”‘’", " \"\"''")
_REQUIRED = "at least groups, group_size and lambda, or else data, formula, group and lambda"
# The keys under these are the user's own names, in which x and X may differ.
_OF_TERMS = ("beta", "nulls", "truth")
_OF_NAMES = (*_OF_TERMS, "variables", "labels", "where")


def has_users_names(path: KeyPath) -> bool:
    """Whether the keys of the mapping at `path` are the user's names, which are kept as typed."""
    has_names = False
    for part in path:
        if isinstance(part, str):  # A variable may itself be called `beta`.
            has_names = not has_names and key_spelling(part) in _OF_NAMES
    return has_names


def standard_path(path: tuple[_Part, ...]) -> tuple[_Part, ...]:
    """The path with peersim's keys in their standard spelling."""
    return tuple(
        part if has_users_names(path[:depth]) else key_spelling(part)
        for depth, part in enumerate(path)
    )


def key_path(dotted: str) -> tuple[str, ...]:
    """The path of a key such as `error.variance`. A term's name may hold dots of its own."""
    top = key_spelling(dotted.partition(".")[0])
    parts = dotted.split(".", 1 if top in _OF_TERMS else limits.CONFIG_DEPTH)
    return standard_path(tuple(part.strip() for part in parts))


@dataclass
class Document:
    """An experiment's keys before they are checked, and where they came from."""

    name: str
    data: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    folder: Path = field(default_factory=Path.cwd)  # where its paths start
    functions: FunctionsFile | None = None  # those that it may name, from outside the document
    pilot: Pilot | None = None  # the fit that it was made from, which completes its keys
    cautions: tuple[Note, ...] = ()  # on how its samples differ from that fit's data

    def get(self, key: str) -> Any:
        """The value of one of its keys, however that is spelled, or else None."""
        return next((self.data[typed] for typed in self.data if key_spelling(typed) == key), None)

    def locate(self, path: KeyPath) -> str:
        """'FILE, line N: ' for the key at `path`, or for the nearest key above it."""
        known = standard_path(path)
        while known and known not in self.lines:
            known = known[:-1]
        return f"{self.name}, line {self.lines[known]}: " if known else f"{self.name}: "


@dataclass
class _Budget:
    """Counts the values of one experiment as they are read, and refuses it past the limits."""

    name: str
    values: int = 0

    def spend(self, depth: int) -> None:
        """Count a value that lies inside `depth` lists and mappings."""
        self.values += 1
        if self.values > limits.CONFIG_VALUES:
            raise ConfigError(f"{self.name}: the limit is {limits.CONFIG_VALUES:,} values.")
        if depth > limits.CONFIG_DEPTH:
            raise ConfigError(f"{self.name}: the limit is {limits.CONFIG_DEPTH} levels of nesting.")


def from_python(keys: Mapping[str, Any], name: str = "the experiment") -> Document:
    """Copy a mapping, with lists and Python's numbers in place of arrays, ranges and the like."""
    budget = _Budget(name)

    def plain(value: Any, depth: int) -> Any:
        budget.spend(depth)
        if isinstance(value, Mapping):
            return {key: plain(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple | range | Set | Iterator) or _is_array(value):
            return [plain(item, depth + 1) for item in value]
        if isinstance(value, np.floating):
            return float(str(value))  # float32(0.3) means 0.3.
        return value.item() if isinstance(value, np.generic | np.ndarray) else value

    # Rows of data are no part of the budget.
    rows = {k: v for k, v in keys.items() if key_spelling(k) == "data" and not names_function(v)}
    copies = {
        key: data.copy() if isinstance(data, pd.DataFrame) else data for key, data in rows.items()
    }
    return Document(name, plain({key: keys[key] for key in keys if key not in rows}, 0) | copies)


def _is_array(value: Any) -> bool:
    """Whether it is a NumPy array or a pandas series or index, other than a scalar."""
    return hasattr(value, "tolist") and getattr(value, "ndim", 0) > 0


def from_file(path: Path, expected: str = _REQUIRED) -> Document:
    document = Document(str(path), folder=path.absolute().parent)
    text = "\n".join(map(_without_inner_tabs, _decode(path).translate(_TYPOGRAPHY).splitlines()))
    try:
        _check_size(text, _Budget(document.name))
        node = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise ConfigError(_explain(error, text, document.name)) from None
    if not isinstance(node, yaml.MappingNode):
        raise ConfigError(f"{path}: expected lines of 'key: value', with {expected}.")
    document.data = _Builder(document).build(node, (), 0)
    return document


def _decode(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(raw) > limits.CONFIG_BYTES:
        raise ConfigError(f"{path}: the limit for a config is {limits.CONFIG_BYTES:,} bytes.")
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        encodings = ["utf-32" if raw.startswith(b"\xff\xfe\0\0") else "utf-16"]
    elif b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return raw.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError:
            continue
    raise ConfigError(f"{path}: this is not text that peersim can read. Save it as UTF-8.")


def _without_inner_tabs(line: str) -> str:
    """Only in the indent of a key or a value could a tab mean something other than a space."""
    content = line.lstrip()
    indent = line[: len(line) - len(content)] if content and content[0] != "#" else ""
    return indent + content.replace("\t", " ")


def _check_size(text: str, budget: _Budget) -> None:
    """Look at the size and the depth before composing, which holds it all and recurses."""
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.NodeEvent):
            budget.spend(depth)
        depth += isinstance(event, _OPENS) - isinstance(event, _CLOSES)


def _explain(error: yaml.YAMLError, text: str, name: str) -> str:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return f"{name}: this is not a YAML text file ({getattr(error, 'reason', error)})."
    line = (text.split("\n")[mark.line :] or [""])[0]
    if "\t" in line:
        return f"{name}, line {mark.line + 1}: YAML cannot be indented with a tab. Use spaces."
    context = getattr(error, "context_mark", None)
    start = f" (in what starts on line {context.line + 1})" if context else ""
    return (
        f"{name}, line {mark.line + 1}: not valid YAML: {getattr(error, 'problem', '')}{start}."
        " Check the indentation, the brackets and the space after each colon."
    )


class _Builder:
    """Turns YAML nodes into dicts, lists and scalars. It constructs no other object."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.budget = _Budget(f"{document.name}, with its aliases expanded")

    def refuse(self, node: yaml.Node, message: str) -> NoReturn:
        raise ConfigError(f"{self.document.name}, line {node.start_mark.line + 1}: {message}")

    def build(self, node: yaml.Node, path: KeyPath, depth: int) -> Any:
        self.budget.spend(depth)
        if not re.fullmatch(r"tag:yaml\.org,2002:\w+", node.tag):
            self.refuse(node, f"the tag {node.tag} is not allowed. Write a plain value.")
        self.document.lines.setdefault(path, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*path, i), depth + 1) for i, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path, depth)
        is_label = _is_a_case(path[:-1]) and path[-1] == "label"  # It may be 0.50, or null.
        if getattr(node, "style", None) or is_label:
            return node.value
        if _WHOLE.fullmatch(node.value):
            return int(node.value.replace("_", ""))
        if _DECIMAL.fullmatch(node.value):
            return float(node.value)
        return _WORDS.get(node.value.casefold(), node.value)

    def _mapping(self, node: yaml.MappingNode, path: KeyPath, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        seen: dict[KeyPath, int] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                self.refuse(key, "a key must be a plain word.")
            may_be_dotted = path == ("sweep",) or _is_a_case(path)
            parts = key_path(key.value) if may_be_dotted else (key.value,)
            inner = standard_path((*path, *parts))
            if inner in seen:
                self.refuse(key, f"'{key.value}' is repeated from line {seen[inner]}. Keep one.")
            seen[inner] = self.document.lines[inner] = key.start_mark.line + 1
            sources = value.value if isinstance(value, yaml.SequenceNode) else [value]
            if key.value == "<<" and all(isinstance(one, yaml.MappingNode) for one in sources):
                for source in reversed(sources):  # In YAML's merge, the first that has a key wins.
                    merged |= self.build(source, path, depth + 1)
            else:
                own[key.value] = self.build(value, inner, depth + 1)
        return merged | own


def _is_a_case(path: KeyPath) -> bool:
    return len(path) == 2 and path[0] == "cases"
