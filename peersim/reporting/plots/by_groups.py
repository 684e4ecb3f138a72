"""A design's spread or rejection rates, against the number of groups."""

from collections.abc import Sequence
from functools import partial

from matplotlib.figure import Figure

from peersim.reporting import labels
from peersim.reporting.plots import scales
from peersim.reporting.plots.curves import BANDS, Curve, Horizontal, Panel, grid_figure
from peersim.reporting.plots.measures import Measure, basis, estimators_of
from peersim.reporting.results import Results
from peersim.simulation.store.manifest import DesignRecord


def groups_figure(
    results: Results, design: DesignRecord, measures: Sequence[Measure]
) -> Figure | None:
    """Draw a panel for each of `measures` that has figures, with a line for each estimator."""
    groups = results.groups(results.series(design.name))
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
        if curves := [curve for curve in curves if not curve.empty]:
            title = labels.STATISTICS[measure.statistic] if measure.is_rate else ""
            panels += [Panel(title, batch) for batch in scales.batches(curves)]
    if not panels:
        return None
    first = measures[0]
    return grid_figure(
        f"{first.title}: {design.name}",
        panels,
        Horizontal(scales.GROUPS, partial(scales.groups_axis, groups=groups)),
        first,
        f"{first.note} {BANDS} {basis(results, [design])}",
    )
