"""Words a message for its reader: who types arguments, who types flags, or who reads a table."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

# The flags that the running command was given, by the names of their settings. None in Python.
_flags: ContextVar[Mapping[str, str] | None] = ContextVar("_flags", default=None)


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


class Caveat(str):
    """A note whose `fact` belongs under a printed table. Other notes are for the analyst alone."""

    fact: str
    advice: str

    def __new__(cls, fact: str, advice: str = "") -> Self:
        note = super().__new__(cls, f"{fact} {advice}".strip())
        note.fact = fact
        note.advice = advice
        return note


class Alert(Caveat):
    """A caveat that puts the fit's conclusion in doubt. The analyst sees it before the others."""
