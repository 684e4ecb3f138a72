"""Lines with Monte Carlo bands, and grids of panels that hold them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peersim.model.numerics.compiled import Floats
from peersim.output.figures import (
    REFERENCE,
    add_footer,
    columns_for,
    label,
    new_figure,
    series_style,
)
from peersim.reporting.plots import scales
from peersim.reporting.plots.measures import Measure
from peersim.simulation.summary import CRITICAL

BANDS = "Bands and bars are pointwise 95% Monte Carlo intervals."

_MOST_MARKERS = 12


@dataclass(frozen=True, eq=False)
class Curve:
    """A named line and its band. NaN leaves a gap."""

    name: str
    style: int  # the argument of `series_style`
    x: Floats
    y: Floats
    low: Floats
    high: Floats
    joined: bool = True

    @classmethod
    def simulated(
        cls, name: str, style: int, x: Sequence[float], figures: Sequence[tuple[float, float]]
    ) -> Self:
        """Make a curve with a 95% band from pairs of a value and its Monte Carlo error."""
        y, error = np.array(figures, dtype=float).T
        reach = CRITICAL * error
        return cls(name, style, np.array(x, dtype=float), y, y - reach, y + reach)

    @property
    def empty(self) -> bool:
        return bool(np.isnan(self.y).all())

    def draw(self, axes: Axes, limits: tuple[float, float] = (-np.inf, np.inf)) -> Artist:
        """Draw the line, and its band within `limits`. A point with no neighbour gets a bar."""
        style = series_style(self.style)
        if not self.joined:
            style["linestyle"] = "none"
        low = self.low.clip(*limits)
        high = self.high.clip(*limits)
        known = np.pad(~np.isnan(low), 1)
        banded = known[1:-1] & (known[:-2] | known[2:]) & self.joined
        alone = known[1:-1] & ~banded
        if banded.any():
            axes.fill_between(
                self.x, low, high, banded.tolist(), color=style["color"], alpha=0.17, linewidth=0
            )
        if alone.any():
            axes.vlines(self.x[alone], low[alone], high[alone], style["color"], linewidth=1)
        step = -(-len(self.x) // _MOST_MARKERS) if self.joined and not alone.any() else 1
        return axes.plot(self.x, self.y, label=self.name, markevery=step, **style)[0]


def side_by_side(curves: Sequence[Curve]) -> list[Curve]:
    """Turn lines into points, a little apart so that their bars do not hide each other."""
    step = min(0.12, 0.7 / len(curves))
    middle = (len(curves) - 1) / 2
    return [
        replace(curve, x=curve.x + step * (i - middle), joined=False)
        for i, curve in enumerate(curves)
    ]


class Subplot(NamedTuple):
    title: str
    curves: Sequence[Curve]


class Horizontal(NamedTuple):
    """The horizontal axis of a grid: its name, and what sets its scale and ticks."""

    name: str
    arrange: Callable[[Axes], None]


def grid_figure(
    title: str,
    panels: Sequence[Subplot],
    x: Horizontal,
    measure: Measure,
    note: str,
    columns: int | None = None,
) -> Figure:
    """Draw panels, row by row, on common scales and with one legend."""
    columns = columns or columns_for(len(panels))
    figure, grid = new_figure(title, len(panels), columns, sharex=True, sharey=True)
    limits = (-np.inf if measure.kind == "bias" else 0, 1 if measure.is_rate else np.inf)
    shown = [curve for panel in panels for curve in panel.curves if not curve.empty]
    lines = {}
    for i, (axes, panel) in enumerate(zip(grid, panels, strict=True)):
        for curve in panel.curves:
            if not curve.empty:
                lines[curve.style, curve.name] = curve.draw(axes, limits)
        x.arrange(axes)
        vertical = _arrange_vertical(axes, measure, shown)
        label(
            axes,
            title=panel.title,
            x=x.name if i >= len(panels) - columns else "",
            y=vertical if i % columns == 0 else "",
        )
    add_footer(figure, {name: lines[style, name] for style, name in sorted(lines)}, note)
    return figure


def _arrange_vertical(axes: Axes, measure: Measure, curves: Sequence[Curve]) -> str:
    """Scale the vertical axis to hold `curves`, and return its name."""
    values = np.concatenate([curve.y for curve in curves])
    ends = np.concatenate([values, *(end for curve in curves for end in (curve.low, curve.high))])
    least = np.nanmin(values)
    top = np.nanmax(ends)
    if measure.is_rate:
        scales.rate_axis(axes, 1 if measure.kind == "power" else top)
    elif measure.kind == "bias":
        axes.axhline(0, **REFERENCE)
    elif least > 0 and np.nanmax(values) >= scales.LOG_FROM * least:
        bottom = max(np.nanmin(ends), least / 2)
        axes.set_yscale("log")
        axes.set_ylim(bottom / 1.15, top * 1.15)
        scales.log_ticks(axes.yaxis, bottom, top)
        return f"{measure.axis} (log scale)"
    else:
        axes.set_ylim(0, 1.06 * top or 1)
    return measure.axis
