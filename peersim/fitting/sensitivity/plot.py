"""The refits' intervals, one above another."""

import math
import textwrap

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from peersim.fitting import shown
from peersim.fitting.sensitivity.refits import Refits
from peersim.output.figures import GREY, REFERENCE, add_footer, label, new_figure, series_style

_INCHES_FOR_A_ROW = 0.42


def sensitivity_figure(refits: Refits) -> Figure:
    figure, (axes,) = new_figure("What λ rests on")
    figure.set_size_inches(6.0, 1.0 + _INCHES_FOR_A_ROW * len(refits.rows))
    level = shown.level_text(refits.level)
    colour = series_style(0)["color"]
    legend: dict[str, Artist] = {}
    for place, row in enumerate(refits.rows):
        if row.failure or not row.is_identified:
            axes.plot(row.interval, [place, place], color=GREY, linewidth=1, linestyle=":")
            why = "could not be computed" if row.failure else "λ is not identified"
            axes.text(0, place - 0.1, why, color=GREY, size=8, ha="center", va="bottom")
        else:
            (line,) = axes.plot(row.interval, [place, place], color=colour, linewidth=2)
            legend[f"{level} LR interval"] = line
        if not math.isnan(row.estimate):
            (legend["Estimate"],) = axes.plot(row.estimate, place, "o", color="black", markersize=4)

    cautious = shown.intervals_text([refits.interval]).replace("-", "−")
    band = axes.axvspan(*refits.interval, color="0.92", linewidth=0, zorder=0)
    legend[f"Cautious interval: {cautious}"] = band
    axes.axvline(0, **REFERENCE)
    names = [textwrap.fill(row.change.label, 26) for row in refits.rows]
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0, pad=6)
    label(axes, x="Peer effect λ")
    add_footer(figure, legend, "Each row after the first drops one assumption.")
    return figure
