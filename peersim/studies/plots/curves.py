"""Lines with Monte Carlo bands, the grids of panels that hold them, and their axes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from peersim.model.numerics.compiled import Floats
from peersim.output.figures import (
    REFERENCE,
    add_footer,
    columns_for,
    label,
    name_ticks,
    new_figure,
    series_style,
)
from peersim.simulation.statistics import CRITICAL, LEVEL, Scale
from peersim.studies.plots.measures import Measure

BANDS = "Bands and bars are pointwise 95% Monte Carlo intervals."
GROUPS = "Number of groups (log scale)"
LOG_FROM = 6  # the ratio of spreads from which a log scale reads better
_MOST_LINES = 4
_MOST_MARKERS = 12

T = TypeVar("T")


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
        half_width = CRITICAL * error
        return cls(name, style, np.array(x, dtype=float), y, y - half_width, y + half_width)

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


def as_points(curves: Sequence[Curve]) -> list[Curve]:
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


class XAxis(NamedTuple):
    """The horizontal axis of a grid: its name, and what sets its scale and ticks."""

    name: str
    arrange: Callable[[Axes], None]


def grid_figure(
    title: str,
    panels: Sequence[Subplot],
    x: XAxis,
    measure: Measure,
    note: str,
    columns: int | None = None,
) -> Figure:
    """Draw panels, row by row, on common scales and with one legend."""
    columns = columns or columns_for(len(panels))
    figure, grid = new_figure(title, len(panels), columns, sharex=True, sharey=True)
    lowest = -np.inf if measure.statistic.scale is Scale.LOCATION else 0
    limits = (lowest, 1 if measure.statistic.is_share else np.inf)
    drawn = [curve for panel in panels for curve in panel.curves if not curve.empty]
    lines = {}
    for i, (axes, panel) in enumerate(zip(grid, panels, strict=True)):
        for curve in panel.curves:
            if not curve.empty:
                lines[curve.style, curve.name] = curve.draw(axes, limits)
        x.arrange(axes)
        vertical = _arrange_vertical(axes, measure, drawn)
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
        rate_axis(axes, 1 if measure.is_power else top)
    elif measure.statistic.scale is Scale.LOCATION:
        axes.axhline(0, **REFERENCE)
    elif least > 0 and np.nanmax(values) >= LOG_FROM * least:
        bottom = max(np.nanmin(ends), least / 2)
        axes.set_yscale("log")
        axes.set_ylim(bottom / 1.15, top * 1.15)
        log_ticks(axes.yaxis, bottom, top)
        return f"{measure.axis} (log scale)"
    else:
        axes.set_ylim(0, 1.06 * top or 1)
    return measure.axis


def first_middle_last(values: Sequence[T]) -> list[T]:
    """Return the first, the middle and the last of `values`."""
    return list(values) if len(values) <= 3 else [values[i] for i in (0, len(values) // 2, -1)]


def split_among_panels(series: Sequence[T]) -> list[Sequence[T]]:
    """Share series evenly among as few panels as stay legible."""
    size = math.ceil(len(series) / math.ceil(len(series) / _MOST_LINES))
    return [series[start : start + size] for start in range(0, len(series), size)]


def groups_axis(axes: Axes, groups: Sequence[int]) -> None:
    """Use a log scale, with ticks at those of the rising `groups` whose labels have room."""
    span = groups[-1] / groups[0]
    ticks = [groups[0]]
    for count in groups[1:]:
        if count / ticks[-1] >= span ** (len(f"{count:,}") / 28):
            ticks.append(count)
    margin = span**0.06 if span > 1 else 2
    axes.set_xscale("log")
    axes.set_xlim(groups[0] / margin, groups[-1] * margin)
    name_ticks(axes, {count: f"{count:,}" for count in ticks})


def one_place_axis(axes: Axes, place: int) -> None:
    axes.set_xlim(place - 0.5, place + 0.5)
    name_ticks(axes, {place: f"{place:,}"})


def rate_axis(axes: Axes, highest: float) -> None:
    """Show percentages from zero to just above `highest`, and the tests' nominal level."""
    axes.axhline(LEVEL, **REFERENCE)
    axes.set_ylim(0, min(max(1.06 * highest, 2 * LEVEL), 1.03))
    percent_ticks(axes.yaxis)


def percent_ticks(axis: Axis) -> None:
    axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def log_ticks(axis: Axis, low: float, high: float) -> None:
    """Label a log scale from `low` to `high` in plain numbers."""
    decades = np.log10(high / low)
    subs = (1, 2, 5) if decades < 2.2 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
