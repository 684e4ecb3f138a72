"""The sampling distribution of each estimator of λ, which may have heavy tails and piles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peersim.model.numerics.compiled import Floats
from peersim.output import numbers
from peersim.output.figures import (
    REFERENCE,
    add_footer,
    columns_for,
    label,
    new_figure,
    series_style,
    signed,
)
from peersim.parameters import PEER_EFFECT
from peersim.simulation.store.draws import Draws
from peersim.simulation.store.record import DesignRecord
from peersim.simulation.summary import Results, estimator_label
from peersim.studies import notes
from peersim.studies.plots.curves import split_among_panels
from peersim.studies.plots.measures import HUGE, estimators_of

Window = tuple[float, float]

_FENCE = 2.2  # interquartile ranges beyond the quartiles; 3.6 standard deviations if normal
_MOST_STRETCH = 8  # how much further than the tightest estimator another may take the axis
_MOST_BINS = 2000


@dataclass(frozen=True, eq=False)
class _SamplingDistribution:
    """One estimator's estimates of λ: those that are spread out, and those in piles."""

    spread: Floats
    piled: Floats  # at the edge of the parameter space, or at a value that recurs often

    @classmethod
    def of(cls, draws: Draws) -> Self:
        if PEER_EFFECT.name not in draws.names:
            return cls(np.empty(0), np.empty(0))
        column = draws.names.index(PEER_EFFECT.name)
        found = ~np.isnan(draws.params[:, column])
        values = draws.params[found, column].clip(-HUGE, HUGE)
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        piled = counts[which] >= max(5, 0.02 * len(values))
        piled |= draws.at_edge[found, column]
        piled &= np.abs(values) < HUGE
        return cls(values[~piled], values[piled])

    @property
    def count(self) -> int:
        return len(self.spread) + len(self.piled)

    @cached_property
    def bulk(self) -> Window | None:
        """The range of the finite estimates, without outliers or piles that hold a minority."""
        values = self.spread[np.abs(self.spread) < HUGE]
        if len(self.piled) > len(values):
            values = np.concatenate([values, self.piled])
        if not len(values):
            return None
        least, lower, upper, most = np.quantile(values, [0, 0.25, 0.75, 1])
        fence = _FENCE * (upper - lower)
        return max(lower - fence, least), min(upper + fence, most)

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


def _common_window(estimates: Sequence[_SamplingDistribution], truth: float) -> Window:
    """Return a range that holds the truth and each estimator's bulk, unless one dwarfs another."""
    bulks = [one.bulk for one in estimates if one.bulk]
    distances = [max(truth - low, high - truth) for low, high in bulks if low < high]
    limit = _MOST_STRETCH * min(distances, default=1e6)
    ends = np.clip([truth, *np.ravel(bulks)], truth - limit, truth + limit)
    margin = 0.04 * np.ptp(ends) if np.ptp(ends) > 1e-9 else 0.1
    return ends.min() - margin, ends.max() + margin


def _within(values: Floats, window: Window) -> Floats:
    return values[(window[0] <= values) & (values <= window[1])]


def distribution_figure(
    results: Results, design: DesignRecord, draws: Mapping[int, Mapping[str, Draws]]
) -> Figure | None:
    """Draw a column of panels for each number of groups in `draws`, with a line by estimator."""
    styles = {name: style for style, name in enumerate(estimators_of(results, [design]))}
    usable = {groups: _usable(draws[groups]) for groups in draws}
    samples = {groups: usable[groups] for groups in usable if usable[groups]}
    drawn = [name for name in styles if any(name in found for found in samples.values())]
    if not drawn:
        return None
    truth = design.true_lambda
    windows = {groups: _common_window(list(of.values()), truth) for groups, of in samples.items()}
    places = [(batch, groups) for batch in split_among_panels(drawn) for groups in samples]
    columns = len(samples) if len(samples) > 1 else columns_for(len(places))
    figure, grid = new_figure(
        f"Sampling distribution of the estimates of λ: {design.name}", len(places), columns
    )
    lines: dict[str, Artist] = {}
    for i, (axes, (batch, groups)) in enumerate(zip(grid, places, strict=True)):
        for name in batch:
            if name in samples[groups]:
                lines[name] = _draw(
                    axes, samples[groups][name], windows[groups], name, styles[name]
                )
        true_line = axes.axvline(truth, **REFERENCE)
        axes.set(xlim=windows[groups], ylim=(0, None))
        title = numbers.counted([groups], "group")
        label(axes, title=title, x="Estimate of λ", y="" if i % columns else "Density")

    legend = {estimator_label(name): lines[name] for name in drawn}
    note = [notes.under_plot(results, [design]), *_left_out(samples, windows)]
    if len(samples) > 1:
        note.insert(0, "The panels' scales differ.")
    add_footer(figure, legend | {f"True λ = {signed(truth)}": true_line}, " ".join(note))
    return figure


def _usable(draws: Mapping[str, Draws]) -> dict[str, _SamplingDistribution]:
    estimates = {name: _SamplingDistribution.of(one) for name, one in draws.items()}
    return {name: one for name, one in estimates.items() if one.bulk}


def _draw(
    axes: Axes, distribution: _SamplingDistribution, window: Window, name: str, index: int
) -> Artist:
    """Draw the density with a marker at its mode, and a marker on the axis at each pile."""
    style = series_style(index)
    x, density = distribution.polygon(window)
    mode = [int(density.argmax())] if len(density) else None
    (line,) = axes.plot(x, density, label=estimator_label(name), markevery=mode, **style)
    piles = [place for place in _places(distribution.piled) if window[0] <= place <= window[1]]
    if piles:
        style |= {"linestyle": "none", "markersize": 6, "clip_on": False, "zorder": 3}
        axes.plot(piles, np.zeros(len(piles)), **style)
    return line


def _places(piled: Floats) -> list[float]:
    return np.unique(piled.round(2)).tolist()


def _left_out(
    samples: Mapping[int, Mapping[str, _SamplingDistribution]], windows: Mapping[int, Window]
) -> list[str]:
    """Say what share of each estimator's estimates the densities do not show."""
    off_axis: dict[str, list[str]] = {}
    piled: dict[str, list[str]] = {}
    for groups, estimates in samples.items():
        where = f"with {numbers.counted([groups], 'group')}"
        for name, one in estimates.items():
            share = one.share_outside(windows[groups])
            if share:
                off_axis.setdefault(name, []).append(f"{numbers.percent(share)} {where}")
            places = _places(one.piled)
            if places:
                at = (" or " if len(places) < 3 else " to ").join(
                    signed(place) for place in sorted({places[0], places[-1]})
                )
                amount = numbers.percent(len(one.piled) / one.count)
                piled.setdefault(name, []).append(f"{amount} at {at} {where}")
    kinds = {
        "Piles, left out of the density and marked on the axis if in range": piled,
        "Other estimates off the axis" if piled else "Off the axis": off_axis,
    }
    return [
        f"{kind}: "
        + "; ".join(f"{estimator_label(name)} {', '.join(parts)}" for name, parts in shares.items())
        + "."
        for kind, shares in kinds.items()
        if shares
    ]
