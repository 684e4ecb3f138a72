"""Words a message for its reader, who types arguments or flags, and fills templates with figures.

A template is written as for `str.format`, with these additions:

    {rows:count(row)}         "1 row", "2,000 rows", or for several counts "2 to 5 rows"
    {pools:if(A//B)}          A if the figure is true or not empty, and else B, which may be absent
    {terms:plural(is//are)}   "is" for a list of one, and "are" for any other
    {terms}                   "a, b, c"; or {terms:and()}, :or(), :join(; ) or :first(8)
    {name!p}, {name!t}        the name of a parameter, or of a term or column, for a table to write
    {--se}, {--se:cluster}    an option, as the reader types it
    {cli:if(A//B)}            A on the command line, and B in Python

A figure may itself be a `Phrase`, such as another note.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from string import Formatter
from typing import Any

# The flags that the running command was given, by the names of their settings. None in Python.
_flags: ContextVar[Mapping[str, str] | None] = ContextVar("_flags", default=None)
# In a template, the values of an option that are not words.
_OPTION_VALUES = {"": None, "True": True, "False": False}


@contextmanager
def on_command_line(flags: Mapping[str, str]) -> Iterator[None]:
    """Word messages for someone who typed these flags."""
    before = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(before)


def either(*, python: str, command: str) -> str:
    """Choose between two wordings. Call it when the message is made, never at import."""
    return python if _flags.get() is None else command


def flag_of(key: str) -> str | None:
    """Return the flag that gave a setting, if one did."""
    return (_flags.get() or {}).get(key)


def named(key: str) -> str:
    """Return a setting's name as the user typed it: `--reps`, or else `'replications'`."""
    return flag_of(key) or f"'{key}'"


def option(name: str, value: object = None) -> str:
    """Return `cluster_by=` or `--cluster-by`; with a value, `se="normal"` or `--se normal`."""
    flag = name.replace("_", "-")
    if value is None:
        return either(python=f"{name}=", command=f"--{flag}")
    if isinstance(value, bool):
        return either(python=f"{name}={value}", command=f"--{flag}" if value else f"--no-{flag}")
    typed = f'"{value}"' if isinstance(value, str) else value
    return either(python=f"{name}={typed}", command=f"--{flag} {value}")


def counted(counts: Collection[int], noun: str) -> str:
    """Write a count, or the range of several, before `noun` in the singular or the plural."""
    amount = " to ".join(f"{end:,}" for end in sorted({min(counts), max(counts)}))
    return f"{amount} {noun}{'' if max(counts) == 1 else 's'}"


@dataclass(frozen=True)
class Name:
    """The name of a parameter, a term or a column, which a table writes in its own naming."""

    text: str
    is_parameter: bool

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Phrase:
    """Words, with the names among them kept apart."""

    parts: tuple[str | Name, ...]

    def __str__(self) -> str:
        return "".join(map(str, self.parts))


def fill(template: str, figures: Mapping[str, Any]) -> Phrase:
    """Fill a template. Call it when the message is made, never at import."""
    return _phrase(_filled(template, {"cli": _flags.get() is not None, **figures}))


def joined(separator: str, phrases: Iterable[Phrase]) -> Phrase:
    return _phrase(_separated(separator, phrases))


@cache
def figures_in(template: str) -> frozenset[str]:
    """The names of the figures that a template takes, in any of its branches."""
    fields = [(field, spec or "") for _, field, spec, _ in Formatter().parse(template) if field]
    own = {field for field, _ in fields if field != "cli" and not field.startswith("--")}
    return frozenset(own.union(*(figures_in(spec) for _, spec in fields)))


def _phrase(parts: Iterable[str | Name]) -> Phrase:
    """Join each run of words into one string, which a renderer then escapes as a whole."""
    merged: list[str | Name] = []
    for is_name, run in groupby(filter(None, parts), key=lambda part: isinstance(part, Name)):
        pieces = list(run)
        merged += pieces if is_name else ["".join(map(str, pieces))]
    return Phrase(tuple(merged))


def _filled(template: str, figures: Mapping[str, Any]) -> Iterator[str | Name]:
    for words, field, spec, conversion in Formatter().parse(template):
        yield words
        if field is None:
            continue
        if field.startswith("--"):
            value = "".join(map(str, _filled(spec or "", figures)))
            yield option(field.removeprefix("--"), _OPTION_VALUES.get(value, value))
        else:
            yield from _field(_as_names(figures[field], conversion), spec or "", figures)


def _as_names(figure: Any, conversion: str | None) -> Any:
    if conversion is None:
        return figure
    if isinstance(figure, list | tuple):
        return [_as_names(name, conversion) for name in figure]
    return Name(str(figure), is_parameter={"p": True, "t": False}[conversion])


def _field(figure: Any, spec: str, figures: Mapping[str, Any]) -> Iterable[str | Name]:
    call = re.fullmatch(r"(\w+)\((.*)\)", spec)
    match call.groups() if call else ():
        case "if", branches:
            return _filled(_branch(branches, bool(figure)), figures)
        case "plural", branches:
            return _filled(_branch(branches, len(figure) == 1), figures)
        case "count", noun:
            return [counted(figure if isinstance(figure, list | tuple) else [figure], noun)]
        case "join", separator:
            return _separated(separator, figure)
        case ("and" | "or") as word, _:
            *others, last = figure
            return [*_separated(", ", others), f" {word} " if others else "", *_written(last)]
        case "first", most:
            rest = len(figure) - int(most)
            return [*_separated(", ", figure[: int(most)]), f" and {rest} more" if rest > 0 else ""]
    return _written(figure, spec)


def _branch(branches: str, is_first: bool) -> str:
    """Choose a side of the // that is in no inner field."""
    for divider in re.finditer("//", branches):
        first = branches[: divider.start()]
        if first.count("{") == first.count("}"):
            return first if is_first else branches[divider.end() :]
    return branches if is_first else ""


def _separated(separator: str, figures: Iterable[Any]) -> list[str | Name]:
    return [part for figure in figures for part in (separator, *_written(figure))][1:]


def _written(figure: Any, spec: str = "") -> Iterable[str | Name]:
    if isinstance(figure, list | tuple):
        return _separated(", ", figure)
    if isinstance(figure, Phrase):
        return figure.parts
    return [figure if isinstance(figure, Name) else format(figure, spec)]
