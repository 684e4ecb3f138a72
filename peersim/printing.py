"""The base of every result: its formats, its audience, its printout and how it writes numbers."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

from peersim.errors import ConfigError, offer
from peersim.inference.sets import Intervals
from peersim.notes import Note, Readers
from peersim.output import FORMATS, Table, render
from peersim.output.encoding import Printable, spelt_out
from peersim.output.numbers import decimals_showing
from peersim.settings import spelling


class Audience(Enum):
    ANALYST = auto()  # who made the fit, and gets advice too
    READER = auto()  # of a paper, who gets the facts but no advice
    PROGRAM = auto()  # which gets every digit, under the names of `params`

    @classmethod
    def of(cls, format: str) -> "Audience":
        if format == "text":
            return cls.ANALYST
        return cls.PROGRAM if format in ("csv", "json") else cls.READER

    def reads(self, notes: Iterable[Note]) -> list[Note]:
        """The notes that this audience gets. A reader gets them without their advice."""
        if self is Audience.READER:
            return [note.without_advice() for note in notes if note.readers is Readers.ALL]
        return list(notes)

    def misses(self, notes: Iterable[Note]) -> list[Note]:
        """The notes that this audience does not get in full."""
        if self is Audience.READER:
            return [note for note in notes if note.has_advice or note.readers is not Readers.ALL]
        return []


class Printout(Printable):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    html: str | None = None
    advice: Sequence[str] = ()  # the notes that it leaves out, in whole or in part
    _notes: Sequence[Note] = ()  # those that it prints

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


class Page(NamedTuple):
    """Tables in no format yet. If their names depend on the audience, they are a function of it."""

    tables: Sequence[Table] | Callable[[Audience], Sequence[Table]]
    notes: Sequence[Note] = ()  # that the tables print
    advice: Sequence[Note] = ()  # that they leave out, in whole or in part

    def printout(self, format: str) -> Printout:
        """Text is also rendered as HTML, for a notebook."""
        text = self._rendered(format)
        printout = Printout(text)
        printout._notes = self.notes
        printout.advice = list(map(str, self.advice))
        if format == "html":
            printout.html = text
        elif format == "text":
            printout.html = self._rendered("html")
        return printout

    def _rendered(self, format: str) -> str:
        tables = self.tables(Audience.of(format)) if callable(self.tables) else self.tables
        return render(tables, format)


class PrintedTest(ABC):
    """The base of every test's result, which prints as one line."""

    @property
    @abstractmethod
    def _line(self) -> Note: ...

    @property
    def line(self) -> str:
        return str(self._line)

    def __str__(self) -> str:
        return spelt_out(self.line)


class Result(ABC):
    """Checks a format, renders, prints, and shows in a notebook.

    A subclass lays out its `_page`, and documents a `summary` that returns `_printout(format)`. It
    lists in `_exports` the formats that its `_export` writes as data, and not as a table.
    """

    _exports: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def summary(self, format: str = "text") -> Printout:
        """The result as a table."""

    @abstractmethod
    def _page(self, audience: Audience, *options: Any, **keywords: Any) -> Page:
        """Lay out the result for people."""

    def _export(self, format: str, *options: Any, **keywords: Any) -> Printout:
        """Write the result in one of its `_exports`."""
        raise NotImplementedError

    def _printout(self, format: str, *options: Any) -> Printout:
        """Any `options` are passed on to `_page` or to `_export`."""
        format = checked_format(format, *self._exports)
        if format in self._exports:
            return self._export(format, *options)
        return self._page(Audience.of(format), *options).printout(format)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary().html


def json_printout(data: Any) -> Printout:
    return Printout(json.dumps(data, indent=2, allow_nan=False) + "\n")


def checked_format(format: str, *others: str) -> str:
    """Return the standard spelling of a table's format, or of one of `others`."""
    choices = dict.fromkeys([*FORMATS, *others])
    if spelling(format) not in choices:
        raise ConfigError(f"There is no format '{format}'. {offer(choices)}")
    return str(spelling(format))


def numbers_text(
    values: Iterable[float], precision: float, decimals: int = 4, digits: int | None = None
) -> list[str]:
    """Write numbers alike, with the decimals that a standard error of `precision` calls for.

    They have exactly `digits` decimals, if that is given. NaN is blank.
    """
    values = list(values)
    scale = next((abs(x) for x in (precision, *values) if 0 < abs(x) < math.inf), 1.0)
    if digits is not None:
        pattern = f"z.{digits}f"
    elif 1e-6 <= scale < 1e7:
        usual = decimals if scale < 10 else 2
        pattern = f"z.{max(usual, decimals_showing(scale, 2))}f"
    else:
        pattern = ".3e"
    infinite = {math.inf: "∞", -math.inf: "-∞"}
    return [format(x, pattern) if math.isfinite(x) else infinite.get(x, "") for x in values]


def probability(pvalue: float) -> str:
    if math.isnan(pvalue):
        return ""
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def p_equals(pvalue: float) -> str:
    """Such as 'p = 0.031' or 'p < 0.001'."""
    text = probability(pvalue)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def level_text(level: float) -> str:
    return f"{100 * level:g}%"


def intervals_text(pieces: Iterable[tuple[float, float]], digits: int | None = None) -> str:
    """Write a union of intervals briefly, to fit a column. One that is undefined is blank."""
    ends = (numbers_text((low, high), high - low, 3, digits) for low, high in pieces)
    return " ∪ ".join(f"[{low}, {high}]" for low, high in ends if low and high)


def labelled_pieces(sets: Mapping[str, Intervals]) -> Iterator[tuple[str, tuple[float, float]]]:
    """Yield each piece of some sets, after words such as ', LR interval (piece 1 of 2)'."""
    for kind, pieces in sets.items():
        for number, piece in enumerate(pieces, 1):
            which = f" (piece {number} of {len(pieces)})" if len(pieces) > 1 else ""
            yield f", {kind}{which}", piece
