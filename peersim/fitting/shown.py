"""Small pieces that every printed result shares."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from peersim.errors import ConfigError, offer
from peersim.output import FORMATS, Table, render
from peersim.output.numbers import decimals_showing
from peersim.settings import spelling
from peersim.wording import Caveat, option

FOR_PRINT, FOR_PROGRAMS = ("latex", "html", "markdown"), ("csv", "json")


class Shown(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    html: str | None = None
    advice: Sequence[str] = ()  # the notes that it leaves out, in whole or in part

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


def show(tables: Sequence[Table], format: str) -> Shown:
    return show_with(partial(render, tables), format)


def show_with(rendered: Callable[[str], str], format: str, advice: Sequence[str] = ()) -> Shown:
    """`rendered` gives the text in a format. A notebook shows the terminal's notes, in HTML."""
    shown = Shown(rendered(format))
    if format in ("text", "html"):
        shown.html = str(shown) if format == "html" else rendered("html")
    if format in FOR_PRINT:
        shown.advice = advice
    return shown


def on_folding(is_folded: bool) -> list[str]:
    return [f"Long runs of dummies are folded; {option('all_terms', True)} lists them."] * is_folded


def for_print(notes: Iterable[str]) -> list[str]:
    """What the reader of a paper needs of some notes."""
    return [note.fact for note in notes if isinstance(note, Caveat)]


def advice_in(notes: Iterable[str]) -> list[str]:
    """The notes that `for_print` does not give in full."""
    return [note for note in notes if for_print([note]) != [note]]


def checked_format(format: str, *others: str) -> str:
    if spelling(format) not in (choices := (*FORMATS, *others)):
        raise ConfigError(f"There is no format '{format}'. {offer(choices)}")
    return str(spelling(format))


def figures(values: Iterable[float], precision: float, decimals: int = 4) -> list[str]:
    """Write numbers alike, with the decimals that a standard error of `precision` calls for.

    NaN is blank.
    """
    values = list(values)
    scale = next((abs(x) for x in (precision, *values) if 0 < abs(x) < math.inf), 1.0)
    pattern = f"z.{max(decimals if scale < 10 else 2, decimals_showing(scale, 2))}f"
    if not 1e-6 <= scale < 1e7:
        pattern = ".3e"
    infinite = {math.inf: "∞", -math.inf: "-∞"}
    return [format(x, pattern) if math.isfinite(x) else infinite.get(x, "") for x in values]


def probability(pvalue: float) -> str:
    return "" if math.isnan(pvalue) else "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def level_text(level: float) -> str:
    return f"{100 * level:g}%"


def intervals_text(pieces: Iterable[tuple[float, float]]) -> str:
    """Write a union of intervals briefly, to fit a column. One that is undefined is blank."""
    ends = (figures(piece, piece[1] - piece[0], decimals=3) for piece in pieces)
    return " ∪ ".join(f"[{low}, {high}]" for low, high in ends if low and high)


def interval_label(name: str, kind: str, piece: int = 1, pieces: int = 1) -> str:
    return f"{name}, {kind}" + (f" (piece {piece} of {pieces})" if pieces > 1 else "")
