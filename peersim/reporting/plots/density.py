"""The density of simulated estimates, which may have heavy tails and piles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from peersim.estimators.base import Flag
from peersim.model.numerics.compiled import Floats
from peersim.reporting.plots.measures import HUGE
from peersim.simulation.store.draws import Draws

Window = tuple[float, float]

_FENCE = 2.2  # interquartile ranges beyond the quartiles; 3.6 standard deviations if normal
_MOST_STRETCH = 8  # how much further than the tightest estimator another may take the axis
_MOST_BINS = 2000


@dataclass(frozen=True, eq=False)
class Estimated:
    """One estimator's estimates of λ: those that are spread out, and those in piles."""

    spread: Floats
    piled: Floats  # at the edge of the parameter space, or at a value that recurs often

    @classmethod
    def of(cls, draws: Draws) -> Self:
        if "lambda" not in draws.names:
            return cls(np.empty(0), np.empty(0))
        column = draws.names.index("lambda")
        found = ~np.isnan(draws.params[:, column])
        values = draws.params[found, column].clip(-HUGE, HUGE)
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        piled = counts[which] >= max(5, 0.02 * len(values))
        piled |= draws.flags[found, column] & (Flag.ON_BOUND | Flag.AT_LIMIT) > 0
        piled &= np.abs(values) < HUGE
        return cls(values[~piled], values[piled])

    @property
    def count(self) -> int:
        return len(self.spread) + len(self.piled)

    @property
    def bulk(self) -> Window | None:
        """The range of the finite estimates, without outliers or piles that hold a minority."""
        values = self.spread[np.abs(self.spread) < HUGE]
        if len(self.piled) > len(values):
            values = np.concatenate([values, self.piled])
        if not len(values):
            return None
        least, lower, upper, most = np.quantile(values, [0, 0.25, 0.75, 1])
        reach = _FENCE * (upper - lower)
        return max(lower - reach, least), min(upper + reach, most)

    def share_outside(self, window: Window) -> float:
        """Return the share of all estimates that lie outside `window` and in no pile."""
        return (len(self.spread) - len(_within(self.spread, window))) / self.count

    def polygon(self, window: Window) -> tuple[Floats, Floats]:
        """Return a frequency polygon over `window`, scaled by the number of all the estimates."""
        values = _within(self.spread, window)
        if not len(values):
            return values, values
        lower, upper = np.quantile(values, [0.25, 0.75])
        scale = (upper - lower) / 1.35 or (window[1] - window[0]) / 20
        width = 2.15 * scale * len(values) ** -0.2  # Scott's rule for frequency polygons
        width = max(width, (window[1] - window[0]) / _MOST_BINS)
        bins = math.floor(np.ptp(values) / width) + 3  # with an empty one at each end
        start = (values.min() + values.max() - bins * width) / 2
        edges = start + width * np.arange(bins + 1)
        # Counting every estimate keeps the line from dropping where the axis merely ends.
        counts, _ = np.histogram(self.spread, edges)
        return edges[:-1] + width / 2, counts / (self.count * width)


def common_window(estimates: Sequence[Estimated], truth: float) -> Window:
    """Return a range that holds the truth and each estimator's bulk, unless one dwarfs another."""
    bulks = [bulk for one in estimates if (bulk := one.bulk)]
    reaches = [max(truth - low, high - truth) for low, high in bulks if low < high]
    limit = _MOST_STRETCH * min(reaches, default=1e6)
    ends = np.clip([truth, *np.ravel(bulks)], truth - limit, truth + limit)
    margin = 0.04 * np.ptp(ends) if np.ptp(ends) > 1e-9 else 0.1
    return ends.min() - margin, ends.max() + margin


def _within(values: Floats, window: Window) -> Floats:
    return values[(window[0] <= values) & (values <= window[1])]
