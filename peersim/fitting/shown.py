"""Small pieces that every printed result shares."""

import math
from collections.abc import Sequence

from peersim.estimators.lambda_tests import Intervals
from peersim.output import Table, render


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


def figure(value: float) -> str:
    """Write a number of any scale with at least three significant digits; NaN is blank."""
    if not math.isfinite(value):
        return {math.inf: "∞", -math.inf: "-∞"}.get(value, "")
    if value and not 1e-3 <= abs(value) < 1e6:
        return f"{value:.3e}"
    return f"{value:z.{5 if 0 < abs(value) < 0.01 else 4 if abs(value) < 100 else 2}f}"


def probability(pvalue: float) -> str:
    return "" if math.isnan(pvalue) else f"{pvalue:.3f}"


def intervals(pieces: Intervals) -> str:
    return " and ".join(f"[{figure(low)}, {figure(high)}]" for low, high in pieces) or "empty"
