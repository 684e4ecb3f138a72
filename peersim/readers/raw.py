"""What every reader returns, and how every reader fails."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from textwrap import shorten
from typing import Any, NamedTuple

import pandas as pd

from peersim.errors import DataError
from peersim.notes import Note


class Header(NamedTuple):
    """A row that may hold the columns' names."""

    names: list[str]  # "" for a column without a name
    place: str | None = None  # where it is, if any other row stands above the data
    labels: Sequence[str] = ()  # the places of the rows between it and the data

    @classmethod
    def at(cls, position: int, cells: list[str], places: list[str]) -> "Header":
        """Return the header in one of the rows above the data, which are at `places`."""
        width = max(i for i, name in enumerate(cells) if name) + 1
        place = places[position] if len(places) > 1 else None
        return cls(cells[:width], place, places[position + 1 :])


@dataclass(frozen=True)
class RawData:
    """Columns as the source stores them, not yet interpreted."""

    headers: list[Header]  # the rows that may hold the names, with the likeliest first
    length: int
    column: Callable[[int], pd.Series]  # the column at a position
    where: Callable[[int], str]  # how a user finds the row at a position
    separator: str | None = None  # of a text file
    notes: tuple[Note, ...] = ()
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)  # by header
    undecoded: str | None = None  # what to do about text that holds U+FFFD for unreadable bytes


@contextmanager
def refuse_on_failure(problem: str) -> Iterator[None]:
    """Turn a library's failure into a DataError that states `problem` and the library's reason.

    Parsers raise almost any exception on damaged input, so no narrower net would do.
    """
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        reason = shorten(str(error), 120, placeholder=" ...").rstrip(".") or type(error).__name__
        raise DataError(f"{problem} ({reason}).") from error


@contextmanager
def errors_from(source: str) -> Iterator[None]:
    """Put the name of the source before the message of any DataError."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{source}: {error}") from error.__cause__
