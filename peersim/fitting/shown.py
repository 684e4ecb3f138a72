"""What every printed result shares: its audience, its string, and how it writes numbers."""

import math
from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto

from peersim.errors import ConfigError, offer
from peersim.output import FORMATS, Table, render
from peersim.output.encoding import Printable
from peersim.output.numbers import decimals_showing
from peersim.settings import spelling
from peersim.wording import Caveat


class Audience(Enum):
    ANALYST = auto()  # who made the fit, and gets every note
    READER = auto()  # of a paper, who gets the facts but no advice
    PROGRAM = auto()  # which gets every digit, under the names of `params`

    @classmethod
    def of(cls, format: str) -> "Audience":
        if format == "text":
            return cls.ANALYST
        return cls.PROGRAM if format in ("csv", "json") else cls.READER

    def reads(self, notes: Iterable[str]) -> list[str]:
        """What it is shown of some notes."""
        if self is Audience.READER:
            return [note.fact for note in notes if isinstance(note, Caveat)]
        return list(notes)

    def misses(self, notes: Iterable[str]) -> list[str]:
        """The notes that it is not shown in full."""
        return [note for note in notes if self.reads([note]) != [note]]


class Shown(Printable):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    html: str | None = None
    advice: Sequence[str] = ()  # the notes that it leaves out, in whole or in part

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


def show(
    tables: Sequence[Table] | Callable[[str], Sequence[Table]],
    format: str,
    advice: Sequence[str] = (),
) -> Shown:
    """Render `tables`, which are a function of the format if their names depend on it.

    Text is also rendered as HTML, for a notebook.
    """

    def rendered(format: str) -> str:
        return render(tables(format) if callable(tables) else tables, format)

    text = rendered(format)
    shown = Shown(text)
    shown.advice = advice
    if format == "html":
        shown.html = text
    elif format == "text":
        shown.html = rendered("html")
    return shown


def checked_format(format: str, *others: str) -> str:
    """Return the standard spelling of a table's format, or of one of `others`."""
    choices = (*FORMATS, *others)
    if spelling(format) not in choices:
        raise ConfigError(f"There is no format '{format}'. {offer(choices)}")
    return str(spelling(format))


def figures(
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
    ends = (figures((low, high), high - low, 3, digits) for low, high in pieces)
    return " ∪ ".join(f"[{low}, {high}]" for low, high in ends if low and high)


def interval_label(name: str, kind: str, piece: int = 1, pieces: int = 1) -> str:
    """Such as 'lambda, LR interval (piece 1 of 2)'."""
    which = f" (piece {piece} of {pieces})" if pieces > 1 else ""
    return f"{name}, {kind}{which}"
