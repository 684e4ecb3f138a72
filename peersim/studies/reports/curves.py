"""What the plots share: lines with Monte Carlo bands, their panels, and their axes."""

import math
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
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
from peersim.output.table import plain
from peersim.parameters import PEER_EFFECT
from peersim.simulation.monte_carlo import CRITICAL
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.summary import StudyResults
from peersim.studies.reports.dimensions import Dimensions, number_in

HUGE = 1e100  # Beyond this a number counts as infinite, since axes overflow in scaling it.
LOG_FROM = 6  # the ratio of spreads from which a log scale reads better
_SWEPT_LOG_FROM = 50  # the same for the values of a swept key, if most are small
_ROOM = {1: 66, 2: 46, 3: 30}  # characters of tick labels that fit under a panel, by columns
_LONGEST_SLANTED = 32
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

    def draw(self, axes: Axes, limits: tuple[float, float]) -> Artist:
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
    """Number the estimators, those of λ first, so that each looks alike in every plot."""
    series = results.series(*(design.name for design in designs))
    series.sort(key=lambda one: one.parameter != PEER_EFFECT.name)
    names = dict.fromkeys(one.estimator for one in series)
    return {name: style for style, name in enumerate(names)}


def split_among_panels(series: Sequence[T]) -> list[Sequence[T]]:
    """Share series evenly among as few panels as stay legible."""
    size = math.ceil(len(series) / math.ceil(len(series) / _MOST_LINES))
    return [series[start : start + size] for start in range(0, len(series), size)]


@dataclass(frozen=True)
class Abscissa:
    """A horizontal axis. Numbers lie at their own values, and others at 1, 2, … in their order."""

    name: str
    places: dict[str, float]  # by value, from left to right
    words: list[str] | None  # the names of the ticks, unless they are numbers
    is_groups: bool
    room: int  # for the names of its ticks, in characters

    @classmethod
    def of(cls, dimensions: Dimensions, dimension: str, values: list[str], columns: int) -> Self:
        name = plain(dimensions.name(dimension))
        words = [plain(dimensions.words(dimension, value)) for value in values]
        are_numbers = all(
            number_in(value) is not None and not dimensions.is_labelled(dimension, value)
            for value in values
        )
        room = _ROOM[columns]
        if not (are_numbers and dimensions.needs_name(dimension) and len(values) > 1):
            places = {value: float(place) for place, value in enumerate(values, start=1)}
            return cls(name, places, words, False, room)
        places = {value: float(value) for value in sorted(values, key=float)}
        return cls(name, places, None, dimension == "groups", room)

    @property
    def label(self) -> str:
        return f"{self.name} (log scale)" if self.is_groups or self._is_skewed else self.name

    @property
    def _is_skewed(self) -> bool:
        """Whether most of its numbers are so small that they need a log scale."""
        places = list(self.places.values())
        low, middle, high = places[0], places[len(places) // 2], places[-1]
        return self.words is None and 0 < _SWEPT_LOG_FROM * low <= high and middle < high / 4

    @cached_property
    def _ticks(self) -> tuple[list[str], bool] | None:
        """The ticks' names, wrapped or else whole, and whether to slant them. None if too long."""
        words = self.words or []
        width = self.room // len(self.places) - 1
        wrapped = [textwrap.wrap(one, max(width, 1), break_long_words=False) for one in words]
        if all(len(own) <= 3 and max(map(len, own), default=0) <= width for own in wrapped):
            return ["\n".join(own) for own in wrapped], False
        can_slant = width >= 2 and max(map(len, words)) <= _LONGEST_SLANTED
        return (words, True) if can_slant else None

    def arrange(self, axes: Axes) -> None:
        """Set the scale and the ticks."""
        places = list(self.places.values())
        low = places[0]
        high = places[-1]
        if self.words is not None:
            axes.set_xlim(low - 0.5, high + 0.5)
            if self._ticks:
                names, are_slanted = self._ticks
                name_ticks(axes, dict(zip(places, names, strict=True)), slanted=are_slanted)
            else:
                axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
                axes.xaxis.set_major_formatter("({x:.0f})")
        elif self.is_groups:
            groups_axis(axes, list(map(int, places)))
        elif self._is_skewed:
            axes.set_xscale("log")
            log_ticks(axes.xaxis, low, high)
        else:
            names = [signed(place) for place in places]
            closest = min(right - left for left, right in pairwise(places))
            if closest * self.room >= (high - low) * (max(map(len, names)) + 2):
                name_ticks(axes, dict(zip(places, names, strict=True)))

    def note(self) -> Note | str:
        """Explain the ticks, if numbers stand in for the values."""
        if self.words is None or self._ticks:
            return ""
        listed = [f"({place}) {words}" for place, words in enumerate(self.words, start=1)]
        values = [] if len(listed) > _MOST_LISTED else listed
        return Note.of("numbered_ticks", key=self.name, values=values)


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


def rate_axis(axes: Axes, low: float, high: float, nominal: Collection[float]) -> None:
    """Show percentages from `low` to `high`, and a line at each nominal rate."""
    for rate in nominal:
        axes.axhline(rate, **REFERENCE)
    low, high = min([low, *nominal]), max([high, *nominal])
    margin = max(0.05 * (high - low), 0.005)
    axes.set_ylim(max(low - margin, 0), min(high, 1) + margin)
    percent_ticks(axes.yaxis)


def percent_ticks(axis: Axis) -> None:
    axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def log_ticks(axis: Axis, low: float, high: float) -> None:
    """Label a log scale from `low` to `high` in plain numbers."""
    decades = np.log10(high / low)
    is_horizontal = axis is axis.axes.xaxis  # Its labels lie end to end, so fewer have room.
    subs = (1, 2, 5) if decades < (1.4 if is_horizontal else 2.2) else (1,)
    most = 4 if is_horizontal and decades > 3 else 6
    axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=most))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
