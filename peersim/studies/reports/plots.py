"""Which plots a run has, and those of a statistic of λ against the groups or a swept key."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peersim.errors import PeersimWarning
from peersim.notes import Note
from peersim.output import Text, figures
from peersim.output.table import join
from peersim.parameters import PEER_EFFECT
from peersim.simulation.draws import DrawsByEstimator
from peersim.simulation.statistics import LEVEL, UNDEFINED, Scale, Statistic, statistics
from peersim.simulation.store.manifest import DesignRecord
from peersim.simulation.store.summary import Series, StudyResults, estimator_label, split_sweeps
from peersim.studies.reports.curves import (
    HUGE,
    LOG_FROM,
    Curve,
    SweptAxis,
    as_points,
    estimator_styles,
    groups_axis,
    log_ticks,
    rate_axis,
    split_among_panels,
)
from peersim.studies.reports.distribution import distribution_figure
from peersim.studies.reports.notes import under_plot
from peersim.studies.reports.published import published_figure
from peersim.wording import counted

_GROUPS = "Number of groups (log scale)"
_LONGEST_NAME = 30  # leaves room in a stem for the kind of plot
_MOST_SLICES = 6

_Subplot = tuple[str, Sequence[Curve]]  # a panel's title and its curves


def named_figures(
    results: StudyResults, draws: Callable[[str, int], DrawsByEstimator]
) -> Iterator[tuple[str, Figure | None]]:
    """Yield the name of each plot that the run may have, and the plot unless it has no data."""
    yield "published", published_figure(results)
    single, sweeps = split_sweeps(results.designs)
    warned = False
    for design in single:
        name = design.name[:_LONGEST_NAME]
        counts = _first_middle_last(results.groups(results.series(design.name)))
        found = {groups: draws(design.name, groups) for groups in counts}
        if not all(found.values()) and not warned:
            warned = True
            message = (
                "Sampling distributions are left out where the run has no single replications: its"
                " chunks/ folder is incomplete or was not copied."
            )
            warnings.warn(message, PeersimWarning, stacklevel=2)
        yield f"{name}_distribution", distribution_figure(results, design, found)
        del found  # These may be large, and the next design's are yet to be read.
        for measures in _measures([design]):
            yield f"{name}_{measures[0].name}", _groups_figure(results, design, measures)

    title = "Median bias of the estimates of λ"
    note = Note.of("median_bias")
    bias = _Measure(statistics()["median"], "bias", title, "Median bias", note, less_truth=True)
    for family, designs in sweeps.items():
        every = [bias, *(measure for measures in _measures(designs) for measure in measures)]
        for key in _varying_keys(designs) or list(designs[0].swept)[:1]:
            for measure in every:
                name = f"{family[:_LONGEST_NAME]}_{measure.own_name}_by_{key}"
                yield name, _sweep_figure(results, designs, key, measure)


@dataclass(frozen=True)
class _Measure:
    """A statistic of λ's estimates, with the words that a plot of it needs."""

    statistic: Statistic
    name: str  # in file names
    title: str
    axis: str
    note: Text
    less_truth: bool = False  # whether the true λ is subtracted from it
    is_power: bool = False  # whether it is the rejection rate of a false null

    @property
    def is_rate(self) -> bool:
        return self.statistic.scale is Scale.REJECTION

    @property
    def own_name(self) -> str:
        """Its name in a file that shows it alone, such as `spread` or `wald_power`."""
        if not self.is_rate:
            return self.name
        test = self.statistic.test or self.statistic.name
        return f"{test}_{'power' if self.is_power else 'rejection'}"

    def at(
        self, results: StudyResults, design: DesignRecord | None, estimator: str, groups: int
    ) -> tuple[float, float]:
        """Return the figure and its error, which are NaN where they are absent or infinite."""
        if design is None:
            return UNDEFINED
        series = Series(design.name, estimator, PEER_EFFECT.name)
        value, mcse = results.figures(series).get((groups, self.statistic.name), UNDEFINED)
        if not abs(value) < HUGE:
            return UNDEFINED
        origin = design.true_lambda if self.less_truth else 0
        return value - origin, mcse if mcse < HUGE else np.nan


def _measures(designs: Sequence[DesignRecord]) -> Iterator[list[_Measure]]:
    """Yield the measures that share a plot: one of the estimates, or the rates of like tests."""
    others = statistics(Scale.LOCATION, Scale.SPREAD, Scale.SHARE)
    own = [(one, one.name, one.label) for one in others.values() if one.has_own_plot]
    for one, name, heading in [(others["robust_sd"], "spread", "Spread"), *own]:
        yield [_Measure(one, name, f"{heading} of the estimates of λ", one.label, one.definition)]

    tests = statistics(Scale.REJECTION).values()
    of_lambda = [one for one in tests if one.of_lambda]
    rate = partial(_Measure, axis="Rejection rate", note=Note.of("nominal_level", level=LEVEL))
    truths = [design.true_lambda for design in designs]
    if all(design.null_lambda is None for design in designs):
        title = f"Rejection of the true λ{_common(truths)}"
        yield [rate(one, "rejection", title) for one in of_lambda]
    else:
        title = _power_title([design.tested_lambda for design in designs], truths)
        yield [rate(one, "power", title, axis="Power", is_power=True) for one in of_lambda]
    title = "Tests of the specification"
    yield [rate(one, "specification", title) for one in tests if not one.of_lambda]


def _power_title(nulls: Sequence[float], truths: Sequence[float]) -> str:
    """Name a power curve by the tested and the true λ, as far as each is the same throughout."""
    tested = f"λ{_common(nulls)}" if _common(nulls) else "the tested λ"
    return f"Power to reject {tested}" + (f" when λ{_common(truths)}" if _common(truths) else "")


def _common(values: Sequence[float]) -> str:
    return f" = {figures.signed(values[0])}" if len(set(values)) == 1 else ""


def _first_middle_last(counts: list[int]) -> list[int]:
    return counts if len(counts) <= 3 else [counts[0], counts[len(counts) // 2], counts[-1]]


def _groups_figure(
    results: StudyResults, design: DesignRecord, measures: Sequence[_Measure]
) -> Figure | None:
    """Draw a panel for each of `measures` that has figures, with a line for each estimator."""
    groups = results.groups(results.series(design.name))
    panels: list[_Subplot] = []
    for measure in measures:
        lines = []
        for estimator, style in estimator_styles(results, [design]).items():
            points = [measure.at(results, design, estimator, count) for count in groups]
            lines.append(Curve.simulated(estimator_label(estimator), style, groups, points))
        if lines := [line for line in lines if not line.empty]:
            title = measure.statistic.label if measure.is_rate else ""
            batches = split_among_panels(lines) if len(groups) > 1 else [as_points(lines)]
            panels += [(title, batch) for batch in batches]
    if not panels:
        return None
    x = _GROUPS
    arrange: Callable[[Axes], None] = partial(groups_axis, groups=groups)
    if len(groups) == 1:  # as with the data's own groups: no lines, but points side by side
        x = "Number of groups"
        arrange = SweptAxis({f"{groups[0]:,}": groups[0]}, numeric=False).arrange
    first = measures[0]
    notes = join(" ", [first.note, Note.of("monte_carlo_bands"), *under_plot(results, [design])])
    return _grid_figure(f"{first.title}: {design.name}", panels, x, arrange, first, notes)


def _varying_keys(designs: Sequence[DesignRecord]) -> list[str]:
    keys = dict.fromkeys(key for design in designs for key in design.swept)
    return [key for key in keys if len({design.swept.get(key) for design in designs}) > 1]


def _sweep_figure(
    results: StudyResults, designs: Sequence[DesignRecord], key: str, measure: _Measure
) -> Figure | None:
    """Draw `measure` against `key`, with a column of panels for each of a few numbers of groups.

    A slice is the designs that differ in `key` alone. If there are a few, each is a line and each
    estimator has a row. Otherwise each estimator is a line.
    """
    others = [other for other in _varying_keys(designs) if other != key]
    axis = SweptAxis.of([design.swept.get(key, "") for design in designs])
    slices: dict[str, dict[str, DesignRecord]] = defaultdict(dict)  # then by the value of `key`
    for design in designs:
        name = ", ".join(f"{other} = {design.swept.get(other, '')}" for other in others)
        slices[name][design.swept.get(key, "")] = design

    styles = estimator_styles(results, designs)
    every = results.groups(results.series(*(design.name for design in designs)))
    lines = defaultdict(list)  # one for each slice, by estimator and number of groups
    for estimator, n, (style, name) in product(styles, every, enumerate(slices)):
        points = [measure.at(results, slices[name].get(v), estimator, n) for v in axis.places]
        lines[estimator, n].append(Curve.simulated(name, style, [*axis.places.values()], points))
    present = [pair for pair, own in lines.items() if not all(line.empty for line in own)]
    if not present:
        return None
    estimators = list(dict.fromkeys(name for name, _ in present))
    groups = {n: counted([n], "group") for n in _first_middle_last(sorted({n for _, n in present}))}

    if 1 < len(slices) <= _MOST_SLICES:
        panels = [
            (f"{estimator_label(name)}, {title}", lines[name, n])
            for name in estimators
            for n, title in groups.items()
        ]
    else:
        panels = [
            (title, [_overall(lines[name, n], name, styles[name]) for name in batch])
            for batch in split_among_panels(estimators)
            for n, title in groups.items()
        ]
    if not axis.numeric:
        panels = [(title, as_points(own)) for title, own in panels]
    bands = Note.of("monte_carlo_bands")
    if len(slices) > _MOST_SLICES:
        bands = Note.of("range_bands", settings=len(slices), keys=others)
    notes = join(" ", [measure.note, bands, *under_plot(results, designs)]), "\n", axis.note(key)
    test = f" ({measure.statistic.label})" if measure.is_rate else ""
    title = f"{measure.title}{test}: {designs[0].family}"
    columns = len(groups) if len(groups) > 1 else None
    return _grid_figure(title, panels, key, axis.arrange, measure, notes, columns)


def _overall(slices: Sequence[Curve], estimator: str, style: int) -> Curve:
    """Return the only slice's curve, or else the median and the range over the slices."""
    curve = replace(slices[0], name=estimator_label(estimator), style=style)
    if len(slices) == 1:
        return curve
    values = pd.DataFrame([one.y for one in slices])
    low, median, high = values.quantile([0, 0.5, 1]).to_numpy()
    return replace(curve, low=low, y=median, high=high)


def _grid_figure(
    title: str,
    panels: Sequence[_Subplot],
    x: str,
    arrange_x: Callable[[Axes], None],
    measure: _Measure,
    notes: Text,
    columns: int | None = None,
) -> Figure:
    """Draw panels, row by row, on common scales and with one legend."""
    columns = columns or figures.columns_for(len(panels))
    figure, grid = figures.new_figure(title, len(panels), columns, sharex=True, sharey=True)
    lowest = -np.inf if measure.statistic.scale is Scale.LOCATION else 0
    limits = (lowest, 1 if measure.statistic.is_share else np.inf)
    drawn = [curve for _, own in panels for curve in own if not curve.empty]
    lines = {}
    for i, (axes, (heading, own)) in enumerate(zip(grid, panels, strict=True)):
        for curve in own:
            if not curve.empty:
                lines[curve.style, curve.name] = curve.draw(axes, limits)
        arrange_x(axes)
        y = _arrange_y(axes, measure, drawn)
        is_lowest = i >= len(panels) - columns
        figures.label(axes, title=heading, x=x if is_lowest else "", y="" if i % columns else y)
    figures.add_footer(figure, {name: lines[style, name] for style, name in sorted(lines)}, notes)
    return figure


def _arrange_y(axes: Axes, measure: _Measure, drawn: Sequence[Curve]) -> str:
    """Scale the vertical axis to hold the curves, and return its name."""
    values = np.concatenate([curve.y for curve in drawn])
    ends = np.concatenate([values, *(end for curve in drawn for end in (curve.low, curve.high))])
    least = np.nanmin(values)
    top = np.nanmax(ends)
    if measure.is_rate:
        rate_axis(axes, 1 if measure.is_power else top)
    elif measure.statistic.scale is Scale.LOCATION:
        axes.axhline(0, **figures.REFERENCE)
    elif least > 0 and np.nanmax(values) >= LOG_FROM * least:
        bottom = max(np.nanmin(ends), least / 2)
        axes.set_yscale("log")
        axes.set_ylim(bottom / 1.15, top * 1.15)
        log_ticks(axes.yaxis, bottom, top)
        return f"{measure.axis} (log scale)"
    else:
        axes.set_ylim(0, 1.06 * top or 1)
    return measure.axis


def power_figure(
    curve: pd.DataFrame, target: float, groups: int | None, truth: float, null: float, test: str
) -> Figure:
    """Draw a test's simulated and asymptotic power, and the `groups` that reach `target`.

    `curve` has the columns groups, which rise, and power, mcse and asymptotic.
    """
    counts = curve["groups"].tolist()
    figure, (axes,) = figures.new_figure(f"{_power_title([null], [truth])} ({test})")
    simulated = Curve.simulated("Simulated", 0, counts, curve[["power", "mcse"]].to_numpy())
    style = figures.series_style(1, zorder=1.8)
    goal = f"Target of {100 * target:g}%" + (", not reached" if groups is None else "")
    legend = {
        simulated.name: simulated.draw(axes, limits=(0, 1)),
        "Asymptotic": axes.plot(counts, curve["asymptotic"], label="Asymptotic", **style)[0],
        goal: axes.axhline(target, **figures.THRESHOLD),
    }
    if groups is not None:
        needed = f"{counted([groups], 'group')} needed"
        legend[needed] = axes.axvline(groups, linestyle="-.", **figures.REFERENCE)
    groups_axis(axes, counts)
    rate_axis(axes, 1)
    figures.label(axes, x=_GROUPS, y="Power")
    notes = Note.of("nominal_level", level=LEVEL), Note.of("monte_carlo_bands")
    figures.add_footer(figure, legend, *notes)
    return figure
