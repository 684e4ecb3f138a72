"""What every reader returns, and how every reader fails."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from textwrap import shorten
from typing import Any, NamedTuple

import pandas as pd

from peersim.errors import DataError
from peersim.notes import Note
from peersim.wording import option


class Header(NamedTuple):
    """A row that may hold the columns' names."""

    names: list[str]  # "" for a column without a name
    place: str | None = None  # where it is, if any other row stands above the data
    labels: Sequence[str] = ()  # the places of the rows between it and the data


@dataclass(frozen=True)
class RawData:
    """Columns as the source stores them, not yet interpreted."""

    headers: list[Header]  # the rows that may hold the names, with the likeliest first
    length: int
    column: Callable[[int], pd.Series]  # the column at a position
    where: Callable[[int], str] = lambda position: f"row {position + 1}"  # how a user finds it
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


def encoding_remedy(encoding: str, hint: str = "") -> str:
    """Say what to do about text that `encoding` could not decode."""
    return (
        f"The text is not valid {encoding}. Name the file's encoding with {option('encoding')}"
        f"{hint}, or save all of it as UTF-8."
    )
