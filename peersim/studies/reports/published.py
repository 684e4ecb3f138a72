"""A run's figures against the published ones."""

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peersim.notes import Note
from peersim.output.figures import REFERENCE, add_footer, label, new_figure, series_style
from peersim.paper.comparison import STANDARD_ERRORS, NothingToCompareError, compare
from peersim.simulation.statistics import Scale, Statistic, statistics
from peersim.simulation.store.summary import StudyResults
from peersim.studies.reports.curves import HUGE, LOG_FROM, log_ticks, percent_ticks

_AGREES = series_style(0, linestyle="none", markersize=2.5, markeredgewidth=0, alpha=0.6)
_VERDICTS = {True: ("Agrees", _AGREES), False: ("Differs", series_style(1, linestyle="none"))}


def published_figure(results: StudyResults) -> Figure | None:
    """Draw a panel for each statistic, with a point for each published figure of the run."""
    try:
        comparison = compare(results)
    except NothingToCompareError:
        return None
    figures = comparison.figures
    on_scale = (figures["value"] > 0) | ~figures["statistic"].isin(statistics(Scale.SPREAD))
    figures = figures[on_scale & (figures["value"].abs() < HUGE)]
    drawn = [one for one in statistics().values() if (figures["statistic"] == one.name).any()]
    if not drawn:
        return None

    figure, grid = new_figure(comparison.headline, len(drawn))
    legend: dict[str, Artist] = {}
    for axes, statistic in zip(grid, drawn, strict=True):
        legend |= _draw(axes, statistic, figures[figures["statistic"] == statistic.name])
    note = Note.of(
        "published_legend",
        errors=STANDARD_ERRORS,
        replications=comparison.replications,
        unfinished=comparison.unfinished,
        hidden=len(comparison.figures) - len(figures),
    )
    add_footer(figure, dict(sorted(legend.items())), note)
    return figure


def _draw(axes: Axes, statistic: Statistic, figures: pd.DataFrame) -> dict[str, Artist]:
    """Draw one statistic on equal scales, and return its legend."""
    legend: dict[str, Artist] = {}
    for agrees, (name, style) in _VERDICTS.items():
        part = figures[figures["agrees"] == agrees]
        if len(part):
            legend[name] = axes.plot(part["published"], part["value"], label=name, **style)[0]
    both = figures[["published", "value"]].to_numpy()
    ends = both.min(), both.max()
    axes.plot(ends, ends, **REFERENCE)
    title = statistic.label
    if statistic.scale is Scale.SPREAD and 0 < LOG_FROM * ends[0] <= ends[1]:
        axes.set(xscale="log", yscale="log")
        title += " (log scales)"
        for axis in (axes.xaxis, axes.yaxis):
            log_ticks(axis, *ends)
    elif statistic.scale is Scale.REJECTION:
        title += "'s rejection rate"
        for axis in (axes.xaxis, axes.yaxis):
            percent_ticks(axis)
    label(axes, title=title, x="Published", y="This run")
    return legend
