"""A sweep's statistics against one of its keys, whose values may or may not be numbers."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peersim.output import numbers
from peersim.output.figures import name_ticks, signed
from peersim.simulation.store.record import DesignRecord
from peersim.simulation.summary import Results, estimator_label
from peersim.studies import notes
from peersim.studies.plots.curves import (
    BANDS,
    Curve,
    Subplot,
    XAxis,
    as_points,
    first_middle_last,
    grid_figure,
    log_ticks,
    split_among_panels,
)
from peersim.studies.plots.measures import Measure, estimators_of

_ROOM = 30  # characters of tick labels that fit under the narrowest panel
_MOST_LISTED = 20
_LOG_FROM = 50  # the ratio of values from which a log scale reads better, if most are small

_MOST_SLICES = 6

_Slice = dict[str, DesignRecord]  # designs that differ in one key alone, by its value


@dataclass(frozen=True)
class _SweptAxis:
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
        elif low > 0 and high >= _LOG_FROM * low and places[len(places) // 2] < high / 4:
            axes.set_xscale("log")
            log_ticks(axes.xaxis, low, high)
        elif self._names_fit and all(
            right - left >= (high - low) / 6 for left, right in pairwise(places)
        ):
            name_ticks(axes, {place: signed(place) for place in places})

    def note(self, key: str) -> str:
        """Explain the ticks, if numbers stand in for the values."""
        if self.numeric or self._names_fit:
            return ""
        if len(self.places) > _MOST_LISTED:
            return f"The values of {key} are numbered in the order of the sweep."
        listed = "; ".join(f"({place}) {value}" for value, place in self.places.items())
        return f"Values of {key}: {listed}."


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


@dataclass(frozen=True)
class _SlicedSweep:
    """One measure along one key, with the designs sliced by their other keys."""

    results: Results
    measure: Measure
    axis: _SweptAxis
    slices: dict[str, _Slice]

    def curves(self, estimator: str, groups: int) -> list[Curve]:
        """Return a curve for each slice."""

        def figure(design: DesignRecord | None) -> tuple[float, float]:
            if design is None:
                return np.nan, np.nan
            return self.measure.at(self.results, design, estimator, groups)

        x = list(self.axis.places.values())
        return [
            Curve.simulated(name, style, x, [figure(designs.get(v)) for v in self.axis.places])
            for style, (name, designs) in enumerate(self.slices.items())
        ]

    def has(self, estimator: str, groups: int) -> bool:
        return not all(curve.empty for curve in self.curves(estimator, groups))

    def overall(self, estimator: str, style: int, groups: int) -> Curve:
        """Return the only slice's curve, or else the median and the range over the slices."""
        curves = self.curves(estimator, groups)
        curve = replace(curves[0], name=estimator_label(estimator), style=style)
        if len(curves) == 1:
            return curve
        values = np.array([one.y for one in curves])
        known = ~np.isnan(values).all(axis=0)
        summary = np.full((3, len(known)), np.nan)
        summary[:, known] = np.nanquantile(values[:, known], [0, 0.5, 1], axis=0)
        return replace(curve, low=summary[0], y=summary[1], high=summary[2])


def varying_keys(designs: Sequence[DesignRecord]) -> list[str]:
    """Return the swept keys in which `designs` differ."""
    keys = dict.fromkeys(key for design in designs for key in design.swept)
    return [key for key in keys if len({design.swept.get(key) for design in designs}) > 1]


def sweep_figure(
    results: Results, designs: Sequence[DesignRecord], key: str, measure: Measure
) -> Figure | None:
    """Draw `measure` against `key`, with a column of panels for each of a few numbers of groups.

    If the other keys make a few slices, each is a line and each estimator has a row. Otherwise each
    estimator is a line.
    """
    others = [other for other in varying_keys(designs) if other != key]
    axis = _SweptAxis.of([design.swept.get(key, "") for design in designs])
    sweep = _SlicedSweep(results, measure, axis, _slices(designs, key, others))
    styles = {name: style for style, name in enumerate(estimators_of(results, designs))}
    every = results.groups(results.series(*(design.name for design in designs)))
    present = [(name, count) for name in styles for count in every if sweep.has(name, count)]
    if not present:
        return None
    estimators = list(dict.fromkeys(name for name, _ in present))
    groups = {
        n: numbers.counted([n], "group") for n in first_middle_last(sorted({n for _, n in present}))
    }

    if 1 < len(sweep.slices) <= _MOST_SLICES:
        panels = [
            Subplot(f"{estimator_label(name)}, {title}", sweep.curves(name, count))
            for name in estimators
            for count, title in groups.items()
        ]
    else:
        panels = [
            Subplot(title, [sweep.overall(name, styles[name], count) for name in batch])
            for batch in split_among_panels(estimators)
            for count, title in groups.items()
        ]
    bands = BANDS
    if len(sweep.slices) > _MOST_SLICES:
        bands = (
            f"Each point is the median over the {len(sweep.slices):,} settings of"
            f" {', '.join(others)}. Bands and bars show the range over those settings, and are not"
            " Monte Carlo intervals."
        )
    test = f" ({measure.statistic.label})" if measure.is_rate else ""
    return grid_figure(
        f"{measure.title}{test}: {designs[0].family}",
        [Subplot(title, own if axis.numeric else as_points(own)) for title, own in panels],
        XAxis(key, axis.arrange),
        measure,
        f"{measure.note} {bands} {notes.under_plot(results, designs)}\n{axis.note(key)}",
        columns=len(groups) if len(groups) > 1 else None,
    )


def _slices(designs: Sequence[DesignRecord], key: str, others: Sequence[str]) -> dict[str, _Slice]:
    slices: dict[str, _Slice] = defaultdict(dict)
    for design in designs:
        name = ", ".join(f"{other} = {design.swept.get(other, '')}" for other in others)
        slices[name][design.swept.get(key, "")] = design
    return slices
