"""The sampling distribution of each estimator of λ, which may have heavy tails and piles."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peersim.model.numerics.compiled import Floats
from peersim.notes import Note
from peersim.output import Text
from peersim.output.figures import (
    REFERENCE,
    add_footer,
    columns_for,
    label,
    new_figure,
    series_style,
    signed,
)
from peersim.output.numbers import percent
from peersim.parameters import PEER_EFFECT
from peersim.simulation.draws import Draws
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.summary import StudyResults, estimator_label
from peersim.studies.reports.curves import HUGE, estimator_styles, split_among_panels
from peersim.studies.reports.dimensions import Entry
from peersim.studies.reports.notes import caveats
from peersim.studies.reports.selection import Selection, dimensions_of
from peersim.studies.reports.specs import Spec
from peersim.wording import counted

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

    @property
    def piles(self) -> Floats:
        """Where the piles are, to two decimals."""
        return np.unique(self.piled.round(2))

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
    results: StudyResults, design: DesignRecord, draws: Mapping[int, Mapping[str, Draws]]
) -> Figure | None:
    """Draw a column of panels for each number of groups in `draws`, with a line by estimator."""
    styles = estimator_styles(results, [design])
    samples = {groups: found for groups in draws if (found := _usable(draws[groups]))}
    drawn = [name for name in styles if any(name in found for found in samples.values())]
    if not drawn:
        return None
    truth = design.true_lambda
    windows = {groups: _common_window(list(of.values()), truth) for groups, of in samples.items()}
    places = [(batch, groups) for batch in split_among_panels(drawn) for groups in samples]
    columns = len(samples) if len(samples) > 1 else columns_for(len(places))
    title = f"Sampling distribution of the estimates of λ: {design.name}"
    figure, grid = new_figure(title, len(places), columns)
    lines: dict[str, Artist] = {}
    for i, (axes, (batch, groups)) in enumerate(zip(grid, places, strict=True)):
        window = windows[groups]
        for name in batch:
            if name in samples[groups]:
                lines[name] = _draw(axes, samples[groups][name], window, name, styles[name])
        true_line = axes.axvline(truth, **REFERENCE)
        axes.set(xlim=window, ylim=(0, None))
        title = counted([groups], "group")
        label(axes, title=title, x="Estimate of λ", y="" if i % columns else "Density")

    legend = {estimator_label(name): lines[name] for name in drawn}
    legend[f"True λ = {signed(truth)}"] = true_line
    scales = Note.of("scales_differ") if len(samples) > 1 else ""
    add_footer(
        figure, legend, scales, *_caveats(results, design, samples), *_left_out(samples, windows)
    )
    return figure


def _caveats(results: StudyResults, design: DesignRecord, counts: Iterable[int]) -> list[Text]:
    """The notes that a plot of the estimates' medians would have, at these numbers of groups."""
    series = [one for one in results.series(design.name) if one.parameter == PEER_EFFECT.name]
    medians = [
        Entry(design, groups, one.estimator, one.parameter, "median")
        for groups, one in product(counts, series)
    ]
    return caveats(Selection(results, dimensions_of(results, [design]), Spec(), medians))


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
    piles = _within(distribution.piles, window)
    if len(piles):
        style |= {"linestyle": "none", "markersize": 6, "clip_on": False, "zorder": 3}
        axes.plot(piles, np.zeros(len(piles)), **style)
    return line


def _left_out(
    samples: Mapping[int, Mapping[str, _SamplingDistribution]], windows: Mapping[int, Window]
) -> Iterator[Note]:
    """Say what share of each estimator's estimates the densities do not show."""
    off_axis = defaultdict(list)
    piled = defaultdict(list)
    for groups, estimates in samples.items():
        for name, one in estimates.items():
            if outside := len(one.spread) - len(_within(one.spread, windows[groups])):
                share = percent(outside / one.count)
                off_axis[name].append(Note.of("share_left_out", share=share, at="", groups=groups))
            if len(one.piled):
                share = percent(len(one.piled) / one.count)
                ends = map(signed, np.unique(one.piles[[0, -1]]))
                at = (" or " if len(one.piles) < 3 else " to ").join(ends)
                piled[name].append(Note.of("share_left_out", share=share, at=at, groups=groups))
    if piled:
        yield Note.of("piles", estimators=_by_estimator(piled))
    if off_axis:
        yield Note.of("off_axis", estimators=_by_estimator(off_axis), has_piles=bool(piled))


def _by_estimator(shares: Mapping[str, Sequence[Note]]) -> list[Note]:
    return [
        Note.of("shares_of", name=estimator_label(name), shares=shares[name]) for name in shares
    ]
