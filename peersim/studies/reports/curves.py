"""What the plots share: lines with Monte Carlo bands, their panels, and their axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from peersim.model.numerics.compiled import Floats
from peersim.notes import Note
from peersim.output.figures import REFERENCE, name_ticks, series_style, signed
from peersim.simulation.statistics import CRITICAL, LEVEL
from peersim.simulation.store.manifest import DesignRecord
from peersim.simulation.store.summary import StudyResults
from peersim.studies.reports.notes import lambda_series

HUGE = 1e100  # Beyond this a number counts as infinite, since axes overflow in scaling it.
LOG_FROM = 6  # the ratio of spreads from which a log scale reads better
_SWEPT_LOG_FROM = 50  # the same for the values of a swept key, if most are small
_ROOM = 30  # characters of tick labels that fit under the narrowest panel
_MOST_LISTED = 20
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


def estimator_styles(results: StudyResults, designs: Sequence[DesignRecord]) -> dict[str, int]:
    """Number the estimators of λ in the run's order, so that each looks alike in every plot."""
    names = dict.fromkeys(one.estimator for one in lambda_series(results, designs))
    return {name: style for style, name in enumerate(names)}


def split_among_panels(series: Sequence[T]) -> list[Sequence[T]]:
    """Share series evenly among as few panels as stay legible."""
    size = math.ceil(len(series) / math.ceil(len(series) / _MOST_LINES))
    return [series[start : start + size] for start in range(0, len(series), size)]


@dataclass(frozen=True)
class SweptAxis:
    """Numbers lie at their own values. Other values lie at 1, 2, … in the order given."""

    places: dict[str, float]  # by value, from left to right
    numeric: bool

    @classmethod
    def of(cls, values: Sequence[str]) -> Self:
        distinct = list(dict.fromkeys(values))
        if all(_is_number(value) for value in distinct):
            return cls({value: float(value) for value in sorted(distinct, key=float)}, True)
        return cls({value: place for place, value in enumerate(distinct, start=1)}, False)

    @property
    def _names_fit(self) -> bool:
        return len(self.places) * (max(map(len, self.places)) + 1) <= _ROOM

    def arrange(self, axes: Axes) -> None:
        """Set the scale and the ticks."""
        places = list(self.places.values())
        low = places[0]
        high = places[-1]
        if not self.numeric:
            axes.set_xlim(low - 0.5, high + 0.5)
            if self._names_fit:
                name_ticks(axes, {place: value for value, place in self.places.items()})
            else:
                axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
                axes.xaxis.set_major_formatter("({x:.0f})")
        elif low > 0 and high >= _SWEPT_LOG_FROM * low and places[len(places) // 2] < high / 4:
            axes.set_xscale("log")
            log_ticks(axes.xaxis, low, high)
        elif self._names_fit and all(
            right - left >= (high - low) / 6 for left, right in pairwise(places)
        ):
            name_ticks(axes, {place: signed(place) for place in places})

    def note(self, key: str) -> Note | str:
        """Explain the ticks, if numbers stand in for the values."""
        if self.numeric or self._names_fit:
            return ""
        listed = [f"({place}) {value}" for value, place in self.places.items()]
        return Note.of(
            "numbered_ticks", key=key, values=[] if len(listed) > _MOST_LISTED else listed
        )


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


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
