"""A fit's figures: the profile likelihood of λ, and the intervals of its refits."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import interpolate, special

from peersim.fitting.estimation import LR, Estimation
from peersim.fitting.hypotheses import likelihood_to_profile, wald_table
from peersim.inference.registry import TESTS
from peersim.inference.sets import Intervals
from peersim.output import figures, numbers
from peersim.parameters import PEER_EFFECT
from peersim.printing import intervals_text, level_text

_Interval = tuple[float, float]

_FURTHEST = 5  # An estimate beyond this would leave the model's range too small to read.
_INCHES_FOR_A_ROW = 0.42


@np.errstate(all="ignore")
def plot_profile(fitted: Estimation, intervals: Mapping[str, Intervals], level: float) -> Figure:
    """The restricted profile, above Wald's interval and the `intervals`, which are by test."""
    fit = likelihood_to_profile(fitted).restricted
    lam = wald_table(fitted.estimates, level).loc[PEER_EFFECT.name]
    sets = {str(TESTS[test].interval): pieces for test, pieces in intervals.items()}
    sets["Wald interval"] = [(lam.lower, lam.upper)]
    inner_ends = [end for end in np.ravel(intervals[LR]) if abs(end) < 1]
    grid = np.union1d(fit.grid(), inner_ends)
    profile = pd.Series([fit.at(point).loglik[0] for point in grid.tolist()], grid)
    return profile_figure(profile, lam.estimate, sets, level, fit.inflation[0])


def profile_figure(
    profile: pd.Series,
    estimate: float,
    sets: Mapping[str, Intervals],
    level: float,
    inflation: float = 1.0,
) -> Figure:
    """Draw `profile`, the restricted log-likelihood by λ, above confidence sets by their names.

    It is divided by `inflation`, so that it crosses the cut-off at the LR interval's ends.
    """
    profile = profile[np.isfinite(profile)].sort_index()
    relative = (profile - profile.max()) / inflation
    cutoff = -float(special.chdtri(1, 1 - level)) / 2
    sets = {name: [p for p in pieces if not np.isnan(p).any()] for name, pieces in sets.items()}
    pieces = [piece for pieces in sets.values() for piece in pieces]
    window = _window(estimate, [*np.ravel(pieces), *relative.index[relative >= cutoff]])
    widths = [high - low for low, high in pieces if 0 < high - low < math.inf]
    format = f".{max(3, numbers.decimals_showing(min(widths, default=1), 2))}f"
    percent = level_text(level)

    figure, (axes, strip) = figures.new_figure(
        "Profile likelihood of λ", 2, columns=1, sharex=True, height_ratios=[10, len(sets)]
    )
    figure.set_figheight(figures.LONE_PANEL_HEIGHT)  # The strip is no second panel.
    curve = _smoothed(relative, window)
    axes.plot(curve.index, curve, color="black", linewidth=1.3, label="Profile")
    axes.set(xlim=window, ylim=_depth(curve, window, pieces, cutoff))
    ticks = [name[0].upper() + name.split()[0][1:] for name in sets]
    strip.set(ylim=(len(sets) - 0.3, -0.7), yticks=range(len(sets)), yticklabels=ticks)
    strip.tick_params(axis="y", length=0, pad=7)
    strip.ticklabel_format(axis="x", useOffset=False)
    figures.label(axes, y="(ln L − maximum) / κ")
    figures.label(strip, x="Peer effect λ")

    legend = {}
    for row, (name, own) in enumerate(sets.items()):
        key = f"{percent} {name}: {_written(own, format) or 'none'}"
        legend[key] = _draw_set(strip, name, own, row)
    off_axis = "" if window[0] < estimate < window[1] else " (off the axis)"
    strip.axvline(estimate, **figures.REFERENCE)
    legend |= {
        f"Estimate: {figures.signed(estimate, format)}{off_axis}": axes.axvline(
            estimate, **figures.REFERENCE
        ),
        f"{percent} cut-off": axes.axhline(cutoff, **figures.THRESHOLD),
    }
    for low, high in ((window[0], -1), (1, window[1])):
        for panel in (axes, strip) if low < high else ():
            shade = panel.axvspan(low, high, color="0.92", linewidth=0, zorder=0)
            legend["Outside the model's range"] = shade
    note = f"The restricted likelihood. κ = {inflation:.2f} allows for errors that are not normal."
    figures.add_footer(figure, legend, note)
    return figure


def _window(estimate: float, ends: Sequence[float]) -> _Interval:
    """Return a range around the estimate and `ends` that strays little beyond (−1, 1)."""
    anchor = [estimate] if abs(estimate) <= _FURTHEST else []
    least = min([-1, *anchor])
    most = max([1, *anchor])
    points = np.clip([*anchor, *ends] or [-1, 1], least, most)
    margin = 0.3 * np.ptp(points) or 0.05
    overhang = min(margin, 0.06 * (most - least))
    return max(points.min() - margin, least - overhang), min(points.max() + margin, most + overhang)


def _smoothed(relative: pd.Series, window: _Interval) -> pd.Series:
    """Add points within `window`, by an interpolation that cannot invent a peak."""
    if len(relative) < 2:
        return relative
    between = interpolate.PchipInterpolator(relative.index, relative, extrapolate=False)
    lambdas = np.union1d(relative.index, np.linspace(*window, 301))
    return pd.Series(between(lambdas), lambdas).dropna()


def _depth(relative: pd.Series, window: _Interval, pieces: Intervals, cutoff: float) -> _Interval:
    """Return vertical limits that show the cut-off and each piece's peak, but no plunge at ±1."""
    peaks = [relative.loc[low:high].max() for low, high in pieces]
    deepest = np.nanmin([4 * cutoff, *(1.5 * peak for peak in peaks)])
    seen = np.nanmin([1.3 * cutoff, 1.05 * relative.loc[window[0] : window[1]].min()])
    bottom = max(deepest, seen)
    return bottom, -0.06 * bottom


def _draw_set(strip: Axes, name: str, pieces: Intervals, row: int) -> Artist:
    """Draw a bar for each piece, with an arrow where it runs off the axis. Return its key."""
    left, right = strip.get_xlim()
    style = figures.series_style(row, marker="none", linewidth=2, solid_capstyle="butt")
    for piece in pieces:
        ends = np.clip(piece, left, right)
        strip.plot(ends, [row, row], label=name, **style)
        for end, drawn in zip(piece, ends, strict=True):
            marker = "<" if end < left else ">" if end > right else "|"
            size, edge = (8, 1.5) if marker == "|" else (6, 0)
            strip.plot(
                drawn, row, marker=marker, color=style["color"], ms=size, mew=edge, clip_on=False
            )
    return Line2D([], [], **style)


def _written(pieces: Intervals, format: str) -> str:
    """Write a union of intervals, which are open at infinity and at the model's bounds."""
    return " ∪ ".join(
        f"{'(' if low in (-1, -math.inf) else '['}{figures.signed(low, format)},"
        f" {figures.signed(high, format)}{')' if high in (1, math.inf) else ']'}"
        for low, high in pieces
    )


def sensitivity_figure(
    refits: pd.DataFrame, cautious: _Interval, joint: _Interval, level: float
) -> Figure:
    """Draw the refits' intervals one above another, over the cautious and joint intervals."""
    figure, (axes,) = figures.new_figure("What λ rests on")
    figure.set_size_inches(6.0, 1.0 + _INCHES_FOR_A_ROW * len(refits))
    colour = figures.series_style(0)["color"]
    legend: dict[str, Artist] = {}
    for place, row in enumerate(refits.itertuples()):
        ends = (row.lower, row.upper)
        if row.has_failed or not row.is_identified:
            axes.plot(ends, [place, place], color=figures.GREY, linewidth=1, linestyle=":")
            why = "could not be computed" if row.has_failed else "λ is not identified"
            axes.text(0, place - 0.1, why, color=figures.GREY, size=8, ha="center", va="bottom")
        else:
            (line,) = axes.plot(ends, [place, place], color=colour, linewidth=2)
            legend[f"{level_text(level)} LR interval"] = line
        if not math.isnan(row.estimate):
            (legend["Estimate"],) = axes.plot(row.estimate, place, "o", color="black", markersize=4)

    for name, ends, grey, layer in [
        ("Cautious", cautious, "0.84", 0),
        ("Joint", joint, "0.94", -1),
    ]:
        written = intervals_text([ends]).replace("-", "−")
        band = axes.axvspan(*ends, color=grey, linewidth=0, zorder=layer)
        legend[f"{name} interval: {written}"] = band
    axes.axvline(0, **figures.REFERENCE)
    names = [textwrap.fill(name, 26) for name in refits["label"]]
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0, pad=6)
    figures.label(axes, x="Peer effect λ")
    figures.add_footer(figure, legend, "Each row after the first refits a wider model.")
    return figure
