"""Small pieces that every printed result shares."""

import math
from collections.abc import Iterable, Sequence

from peersim.errors import ConfigError, offer
from peersim.output import FORMATS, Table, render
from peersim.output.numbers import decimals_showing
from peersim.settings import spelling


class Shown(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    html: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


def show(tables: Sequence[Table], format: str) -> Shown:
    shown = Shown(render(tables, format))
    if format in ("text", "html"):
        shown.html = render(tables, "html")
    return shown


def checked_format(format: str, *others: str) -> str:
    if spelling(format) not in (choices := (*FORMATS, *others)):
        raise ConfigError(f"There is no format '{format}'. {offer(choices)}")
    return str(spelling(format))


def figures(values: Iterable[float], precision: float) -> list[str]:
    """Write numbers alike, with the decimals that a standard error of `precision` calls for.

    NaN is blank.
    """
    values = list(values)
    scale = next((abs(x) for x in (precision, *values) if 0 < abs(x) < math.inf), 1.0)
    pattern = f"z.{max(4 if scale < 10 else 2, decimals_showing(scale, 2))}f"
    if not 1e-6 <= scale < 1e7:
        pattern = ".3e"
    infinite = {math.inf: "∞", -math.inf: "-∞"}
    return [format(x, pattern) if math.isfinite(x) else infinite.get(x, "") for x in values]


def probability(pvalue: float) -> str:
    return "" if math.isnan(pvalue) else "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def level_text(level: float) -> str:
    return f"{100 * level:g}%"


def score_set_label(name: str, piece: int = 1, pieces: int = 1) -> str:
    return f"{name}, score set" + (f" (piece {piece} of {pieces})" if pieces > 1 else "")
