"""Axes for numbers of groups, rates and spreads, and how much goes on one."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from peersim.output.figures import REFERENCE, name_ticks
from peersim.simulation.summary import LEVEL

T = TypeVar("T")

GROUPS = "Number of groups (log scale)"
LOG_FROM = 6  # the ratio of spreads from which a log scale reads better
_MOST_LINES = 4


def few(values: Sequence[T]) -> list[T]:
    """Return the first, the middle and the last of `values`."""
    return list(values) if len(values) <= 3 else [values[i] for i in (0, len(values) // 2, -1)]


def batches(series: Sequence[T]) -> list[Sequence[T]]:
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
