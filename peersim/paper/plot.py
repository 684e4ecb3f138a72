"""A run's figures against the published ones."""

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peersim.output import numbers
from peersim.output.figures import REFERENCE, add_footer, label, new_figure, series_style
from peersim.paper import published
from peersim.paper.comparison import NothingToCompareError, compare
from peersim.reporting import labels
from peersim.reporting.plots import scales
from peersim.reporting.plots.measures import HUGE
from peersim.reporting.results import Results

_SPREADS = ("robust_sd", "sd", "median_se")
_VERDICTS = {
    True: (
        "Agrees",
        series_style(0, linestyle="none", markersize=2.5, markeredgewidth=0, alpha=0.6),
    ),
    False: ("Differs", series_style(1, linestyle="none")),
}


def published_figure(results: Results) -> Figure | None:
    """Draw a panel for each statistic, with a point for each published figure of the run."""
    try:
        comparison = compare(results)
    except NothingToCompareError:
        return None
    figures = comparison.figures
    on_scale = (figures["value"] > 0) | ~figures["statistic"].isin(_SPREADS)
    figures = figures[on_scale & (figures["value"].abs() < HUGE)]
    statistics = [name for name in labels.STATISTICS if (figures["statistic"] == name).any()]
    if not statistics:
        return None

    figure, grid = new_figure(comparison.headline, len(statistics))
    legend: dict[str, Artist] = {}
    for axes, statistic in zip(grid, statistics, strict=True):
        legend |= _draw(axes, statistic, figures[figures["statistic"] == statistic])
    note = [
        "Each point is one parameter, estimator, design and number of groups. The diagonal marks"
        f" equality. A figure agrees when it is within rounding and {published.STANDARD_ERRORS}"
        " Monte Carlo standard errors of the published one. Based on"
        f" {numbers.counted(comparison.replications, 'replication')}.",
        *comparison.remarks,
    ]
    hidden = comparison.total - len(figures)
    if hidden:
        note.append(f"Not shown: {numbers.counted([hidden], 'undefined or extreme figure')}.")
    add_footer(figure, dict(sorted(legend.items())), " ".join(note))
    return figure


def _draw(axes: Axes, statistic: str, figures: pd.DataFrame) -> dict[str, Artist]:
    """Draw one statistic on equal scales, and return its legend."""
    legend: dict[str, Artist] = {}
    for agrees, (name, style) in _VERDICTS.items():
        part = figures[figures["agrees"] == agrees]
        if len(part):
            legend[name] = axes.plot(part["published"], part["value"], label=name, **style)[0]
    both = figures[["published", "value"]].to_numpy()
    ends = both.min(), both.max()
    axes.plot(ends, ends, **REFERENCE)
    title = labels.STATISTICS[statistic]
    if statistic in _SPREADS and 0 < scales.LOG_FROM * ends[0] <= ends[1]:
        axes.set(xscale="log", yscale="log")
        title += " (log scales)"
        for axis in (axes.xaxis, axes.yaxis):
            scales.log_ticks(axis, *ends)
    elif statistic in labels.TESTS:
        title += "'s rejection rate"
        for axis in (axes.xaxis, axes.yaxis):
            scales.percent_ticks(axis)
    label(axes, title=title, x="Published", y="This run")
    return legend
