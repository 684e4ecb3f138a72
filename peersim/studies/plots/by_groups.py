"""Plots against the number of groups: a design's spread and rejection rates, and a power curve."""

from collections.abc import Sequence
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from peersim.output import numbers
from peersim.output.figures import REFERENCE, THRESHOLD, add_footer, label, new_figure, series_style
from peersim.simulation.store.record import DesignRecord
from peersim.simulation.summary import Results, estimator_label
from peersim.studies import notes
from peersim.studies.plots.curves import (
    BANDS,
    GROUPS,
    Curve,
    Subplot,
    XAxis,
    as_points,
    grid_figure,
    groups_axis,
    one_place_axis,
    rate_axis,
    split_among_panels,
)
from peersim.studies.plots.measures import NOMINAL, Measure, estimators_of, power_title


def groups_figure(
    results: Results, design: DesignRecord, measures: Sequence[Measure]
) -> Figure | None:
    """Draw a panel for each of `measures` that has figures, with a line for each estimator."""
    groups = results.groups(results.series(design.name))
    x = XAxis(GROUPS, partial(groups_axis, groups=groups))
    if len(groups) == 1:  # as with the data's own groups: no lines, but points side by side
        x = XAxis("Number of groups", partial(one_place_axis, place=groups[0]))
    panels = []
    for measure in measures:
        curves = [
            Curve.simulated(
                estimator_label(estimator),
                style,
                groups,
                [measure.at(results, design, estimator, count) for count in groups],
            )
            for style, estimator in enumerate(estimators_of(results, [design]))
        ]
        curves = [curve for curve in curves if not curve.empty]
        if curves:
            title = measure.statistic.label if measure.is_rate else ""
            batches = split_among_panels(curves) if len(groups) > 1 else [as_points(curves)]
            panels += [Subplot(title, batch) for batch in batches]
    if not panels:
        return None
    first = measures[0]
    return grid_figure(
        f"{first.title}: {design.name}",
        panels,
        x,
        first,
        f"{first.note} {BANDS} {notes.under_plot(results, [design])}",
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
    groups_axis(axes, counts)
    rate_axis(axes, 1)
    label(axes, x=GROUPS, y="Power")
    add_footer(figure, legend, f"{NOMINAL} {BANDS}")
    return figure
