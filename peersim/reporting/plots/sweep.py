"""A sweep's statistics, against one of its keys."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from peersim.output import numbers
from peersim.reporting import labels
from peersim.reporting.plots import scales
from peersim.reporting.plots.curves import BANDS, Curve, Horizontal, Panel, grid_figure
from peersim.reporting.plots.measures import Measure, basis, estimators_of, varying_keys
from peersim.reporting.plots.swept_axis import SweptAxis
from peersim.reporting.results import Results
from peersim.simulation.store.manifest import DesignRecord

_MOST_SLICES = 6

_Slice = dict[str, DesignRecord]  # designs that differ in one key alone, by its value


@dataclass(frozen=True)
class _Sweep:
    """One measure along one key, with the designs sliced by their other keys."""

    results: Results
    measure: Measure
    axis: SweptAxis
    slices: dict[str, _Slice]

    def curves(self, estimator: str, groups: int) -> list[Curve]:
        """Return a curve for each slice."""

        def figure(design: DesignRecord | None) -> tuple[float, float]:
            if design is None:
                return np.nan, np.nan
            return self.measure.at(self.results, design, estimator, groups)

        x = list(self.axis.places.values())
        return [
            Curve.simulated(name, style, x, [figure(designs.get(v)) for v in self.axis.places])
            for style, (name, designs) in enumerate(self.slices.items())
        ]

    def has(self, estimator: str, groups: int) -> bool:
        return not all(curve.empty for curve in self.curves(estimator, groups))

    def overall(self, estimator: str, style: int, groups: int) -> Curve:
        """Return the only slice's curve, or else the median and the range over the slices."""
        curves = self.curves(estimator, groups)
        curve = replace(curves[0], name=labels.estimator_label(estimator), style=style)
        if len(curves) == 1:
            return curve
        values = np.array([one.y for one in curves])
        known = ~np.isnan(values).all(axis=0)
        summary = np.full((3, len(known)), np.nan)
        summary[:, known] = np.nanquantile(values[:, known], [0, 0.5, 1], axis=0)
        return replace(curve, low=summary[0], y=summary[1], high=summary[2])


def sweep_figure(
    results: Results, designs: Sequence[DesignRecord], key: str, measure: Measure
) -> Figure | None:
    """Draw `measure` against `key`, with a column of panels for each of a few numbers of groups.

    If the other keys make a few slices, each is a line and each estimator has a row. Otherwise each
    estimator is a line.
    """
    others = [other for other in varying_keys(designs) if other != key]
    axis = SweptAxis.of([design.swept.get(key, "") for design in designs])
    sweep = _Sweep(results, measure, axis, _slices(designs, key, others))
    styles = {name: style for style, name in enumerate(estimators_of(results, designs))}
    every = results.groups([one for design in designs for one in results.series(design.name)])
    present = [(name, count) for name in styles for count in every if sweep.has(name, count)]
    if not present:
        return None
    estimators = list(dict.fromkeys(name for name, _ in present))
    groups = {n: numbers.counted([n], "group") for n in scales.few(sorted({n for _, n in present}))}

    if 1 < len(sweep.slices) <= _MOST_SLICES:
        panels = [
            Panel(f"{labels.estimator_label(name)}, {title}", sweep.curves(name, count))
            for name in estimators
            for count, title in groups.items()
        ]
    else:
        panels = [
            Panel(title, [sweep.overall(name, styles[name], count) for name in batch])
            for batch in scales.batches(estimators)
            for count, title in groups.items()
        ]
    bands = BANDS
    if len(sweep.slices) > _MOST_SLICES:
        bands = (
            f"Each point is the median over the {len(sweep.slices):,} settings of"
            f" {', '.join(others)}. Bands and bars show the range over those settings, and are not"
            " Monte Carlo intervals."
        )
    test = f" ({labels.STATISTICS[measure.statistic]})" if measure.is_rate else ""
    return grid_figure(
        f"{measure.title}{test}: {designs[0].family}",
        [Panel(title, axis.spaced(curves)) for title, curves in panels],
        Horizontal(key, axis.arrange),
        measure,
        f"{measure.note} {bands} {basis(results, designs)}\n{axis.note(key)}",
        columns=len(groups) if len(groups) > 1 else None,
    )


def _slices(designs: Sequence[DesignRecord], key: str, others: Sequence[str]) -> dict[str, _Slice]:
    slices: dict[str, _Slice] = defaultdict(dict)
    for design in designs:
        name = ", ".join(f"{other} = {design.swept.get(other, '')}" for other in others)
        slices[name][design.swept.get(key, "")] = design
    return slices
