"""Plots against the number of groups: a design's spread and rejection rates, and a power curve."""

from collections.abc import Sequence
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from peersim.output import numbers
from peersim.output.figures import REFERENCE, THRESHOLD, add_footer, label, new_figure, series_style
from peersim.reporting import labels
from peersim.reporting.plots import scales
from peersim.reporting.plots.curves import (
    BANDS,
    Curve,
    Horizontal,
    Subplot,
    grid_figure,
    side_by_side,
)
from peersim.reporting.plots.measures import NOMINAL, Measure, basis, estimators_of, power_title
from peersim.reporting.results import Results
from peersim.simulation.store.record import DesignRecord


def groups_figure(
    results: Results, design: DesignRecord, measures: Sequence[Measure]
) -> Figure | None:
    """Draw a panel for each of `measures` that has figures, with a line for each estimator."""
    groups = results.groups(results.series(design.name))
    x = Horizontal(scales.GROUPS, partial(scales.groups_axis, groups=groups))
    if len(groups) == 1:  # as with the data's own groups: no lines, but points side by side
        x = Horizontal("Number of groups", partial(scales.one_place_axis, place=groups[0]))
    panels = []
    for measure in measures:
        curves = [
            Curve.simulated(
                labels.estimator_label(estimator),
                style,
                groups,
                [measure.at(results, design, estimator, count) for count in groups],
            )
            for style, estimator in enumerate(estimators_of(results, [design]))
        ]
        curves = [curve for curve in curves if not curve.empty]
        if curves:
            title = labels.STATISTICS[measure.statistic] if measure.is_rate else ""
            batches = scales.batches(curves) if len(groups) > 1 else [side_by_side(curves)]
            panels += [Subplot(title, batch) for batch in batches]
    if not panels:
        return None
    first = measures[0]
    return grid_figure(
        f"{first.title}: {design.name}",
        panels,
        x,
        first,
        f"{first.note} {BANDS} {basis(results, [design])}",
    )


def power_figure(
    curve: pd.DataFrame,
    target: float,
    groups: int | None,
    true_lambda: float,
    null_lambda: float,
    test: str,
) -> Figure:
    """Draw a test's simulated and asymptotic power, and the `groups` that reach `target`.

    `curve` has the columns groups, power, mcse and asymptotic.
    """
    curve = curve.sort_values("groups")
    counts = curve["groups"].tolist()
    figure, (axes,) = new_figure(f"{power_title([null_lambda], [true_lambda])} ({test})")
    simulated = Curve.simulated("Simulated", 0, counts, curve[["power", "mcse"]].to_numpy())
    style = series_style(1, zorder=1.8)
    legend = {
        simulated.name: simulated.draw(axes, limits=(0, 1)),
        "Asymptotic": axes.plot(counts, curve["asymptotic"], label="Asymptotic", **style)[0],
    }
    goal = f"Target of {100 * target:g}%" + (", not reached" if groups is None else "")
    legend[goal] = axes.axhline(target, **THRESHOLD)
    if groups is not None:
        needed = f"{numbers.counted([groups], 'group')} needed"
        legend[needed] = axes.axvline(groups, linestyle="-.", **REFERENCE)
    scales.groups_axis(axes, counts)
    scales.rate_axis(axes, 1)
    label(axes, x=scales.GROUPS, y="Power")
    add_footer(figure, legend, f"{NOMINAL} {BANDS}")
    return figure
