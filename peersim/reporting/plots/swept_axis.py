"""An axis for a swept key, whose values may or may not be numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

from matplotlib import ticker
from matplotlib.axes import Axes

from peersim.output.figures import name_ticks, signed
from peersim.reporting.plots import scales
from peersim.reporting.plots.curves import Curve

_ROOM = 30  # characters of tick labels that fit under the narrowest panel
_MOST_LISTED = 20
_LOG_FROM = 50  # the ratio of values from which a log scale reads better, if most are small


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

    def spaced(self, curves: Sequence[Curve]) -> Sequence[Curve]:
        """Turn lines into points side by side, where nothing lies between the values."""
        if self.numeric:
            return curves
        step, middle = min(0.12, 0.7 / len(curves)), (len(curves) - 1) / 2
        return [
            replace(curve, x=curve.x + step * (i - middle), joined=False)
            for i, curve in enumerate(curves)
        ]

    def arrange(self, axes: Axes) -> None:
        """Set the scale and the ticks."""
        places = list(self.places.values())
        low, high = places[0], places[-1]
        if not self.numeric:
            axes.set_xlim(low - 0.5, high + 0.5)
            if self._names_fit:
                name_ticks(axes, {place: value for value, place in self.places.items()})
            else:
                axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
                axes.xaxis.set_major_formatter("({x:.0f})")
        elif low > 0 and high >= _LOG_FROM * low and places[len(places) // 2] < high / 4:
            axes.set_xscale("log")
            scales.log_ticks(axes.xaxis, low, high)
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
