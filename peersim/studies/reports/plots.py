"""From the figures that a spec selects to a plot, and the curve of a plan for power."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peersim.notes import Note
from peersim.output import Text, figures
from peersim.output.table import join, plain
from peersim.simulation.statistics import Scale, level_text, size_of
from peersim.studies.reports import notes
from peersim.studies.reports.curves import (
    HUGE,
    LOG_FROM,
    Abscissa,
    Curve,
    as_points,
    estimator_styles,
    groups_axis,
    log_ticks,
    rate_axis,
    split_among_panels,
)
from peersim.studies.reports.dimensions import GROUPS, Entry
from peersim.studies.reports.selection import Selection, hypothesis_of
from peersim.studies.reports.specs import PlotSpec
from peersim.wording import counted


class _Panel(NamedTuple):
    values: tuple[str, ...]  # of the dimensions in `panels`
    entries: list[Entry]


def draw(selection: Selection[PlotSpec], *, splits_lines: bool = False) -> Figure | None:
    """Draw a selection, if it has a finite figure. `splits_lines` shares many among panels."""
    spec = selection.spec
    panels = _panels(selection, splits_lines)
    if not panels:
        return None
    columns = _columns(panels)
    drawn = [entry for panel in panels for entry in panel.entries]
    values = [value for (value,) in selection.by(spec.x, drawn)]
    abscissa = Abscissa.of(selection.dimensions, spec.x[0], values, columns)
    styles = _styles(selection)
    curves = [_curves(selection, panel.entries, abscissa, styles) for panel in panels]

    alike = defaultdict(list)  # the panels that show the same thing, and so have one scale
    for index, panel in enumerate(panels):
        alike[frozenset(_unit(selection, entry) for entry in panel.entries)].append(index)
    is_shared = len(alike) == 1
    figure, grid = figures.new_figure(
        spec.caption, len(panels), columns, sharex=True, sharey=is_shared
    )
    lines = {}
    nominal: set[float] = set()
    for indices in alike.values():
        entries = [entry for index in indices for entry in panels[index].entries]
        ordinate = _Ordinate(selection, entries, [one for i in indices for one in curves[i]])
        nominal |= ordinate.nominal
        for index in indices:
            axes = grid[index]
            for curve in curves[index]:
                lines[curve.style, curve.name] = curve.draw(axes, ordinate.limits)
            abscissa.arrange(axes)
            y = ordinate.arrange(axes, panels[index].entries)
            figures.label(
                axes,
                title=plain(selection.title(spec.panels, panels[index].values)),
                x=abscissa.label if index >= len(panels) - columns else "",
                y="" if is_shared and index % columns else y,
            )
    legend = {name: lines[style, name] for style, name in sorted(lines) if name}
    footer = join(" ", notes.under_plot(selection, _legend(selection, nominal)))
    figures.add_footer(figure, legend, (footer, "\n", abscissa.note()))
    return figure


def _is_finite(entry: Entry) -> bool:
    return abs(entry.value) < HUGE


def _panels(selection: Selection[PlotSpec], splits_lines: bool) -> list[_Panel]:
    """The panels that have something to draw, row by row."""
    spec = selection.spec
    lines = list(selection.by(spec.lines, filter(_is_finite, selection.entries)))
    panels: list[_Panel] = []
    for batch in split_among_panels(lines) if splits_lines and lines else [lines]:
        own = (entry for entry in selection.entries if entry.along(spec.lines) in batch)
        panels += map(_Panel._make, selection.by(spec.panels, own).items())
    if "groups" not in spec.panels:  # Those have a column each. Other panels keep their parts near.
        order = list(selection.by(spec.panels))
        panels.sort(key=lambda panel: order.index(panel.values))
    return [panel for panel in panels if any(map(_is_finite, panel.entries))]


def _columns(panels: Sequence[_Panel]) -> int:
    """A column for each value of the panels' last dimension, if they make such a grid."""
    last = [panel.values[-1:] for panel in panels]
    count = len(set(last))
    is_grid = count in (2, 3) and last == last[:count] * (len(last) // count)
    return count if is_grid else figures.columns_for(len(panels))


def _styles(selection: Selection[PlotSpec]) -> dict[tuple[str, ...], int]:
    """Number the lines. An estimator keeps its style from plot to plot."""
    lines = selection.by(selection.spec.lines)
    if selection.spec.lines == ("estimator",):
        styles = estimator_styles(selection.results, selection.dimensions.designs)
        return {line: styles[line[0]] for line in lines}
    return {line: style for style, line in enumerate(lines)}


def _curves(
    selection: Selection[PlotSpec],
    entries: Sequence[Entry],
    abscissa: Abscissa,
    styles: dict[tuple[str, ...], int],
) -> list[Curve]:
    """The lines of a panel. Over values that are no numbers, they are points side by side."""
    spec = selection.spec
    curves = []
    for line, own in selection.by(spec.lines, entries).items():
        points = {abscissa.places[x]: found for (x,), found in selection.by(spec.x, own).items()}
        places = sorted(points)
        name = plain(selection.title(spec.lines, line))
        if spec.range_over:
            values = pd.DataFrame([[_point(one)[0] for one in points[x]] for x in places])
            low, median, high = values.quantile([0, 0.5, 1], axis="columns").to_numpy()
            curve = Curve(name, styles[line], np.array(places), median, low, high)
        else:
            pairs = [_point(points[x][0], spec.mcse) for x in places]
            curve = Curve.simulated(name, styles[line], places, pairs)
        if not np.isnan(curve.y).all():
            curves.append(curve)
    return curves if abscissa.words is None else as_points(curves)


def _point(entry: Entry, has_error: bool = True) -> tuple[float, float]:
    """A figure and its error, which are NaN where they are infinite."""
    if not _is_finite(entry):
        return np.nan, np.nan
    return entry.value, entry.mcse if has_error and entry.mcse < HUGE else np.nan


def _unit(selection: Selection[PlotSpec], entry: Entry) -> tuple[str, ...]:
    """Figures with the same unit belong on the same scale."""
    statistic = selection.known[entry.statistic]
    if statistic.is_share:
        return (statistic.scale.name,)
    return entry.statistic, entry.parameter


class _Ordinate:
    """The vertical axis of some panels, which is made to hold all their curves."""

    def __init__(
        self, selection: Selection[PlotSpec], entries: Sequence[Entry], curves: Sequence[Curve]
    ) -> None:
        self._selection = selection
        self._entries = entries
        self._curves = curves
        self._shown = [selection.known[name] for (name,) in selection.by(["statistic"], entries)]
        self._scales = {one.scale for one in self._shown}
        self._are_shares = all(one.is_share for one in self._shown)
        lowest = -np.inf if Scale.LOCATION in self._scales else 0
        self.limits = (lowest, 1 if self._are_shares else np.inf)  # that a band cannot pass
        self.nominal = self._nominal_of(entries)  # Every panel's axis holds them all.

    def _nominal_of(self, entries: Sequence[Entry]) -> set[float]:
        """The rates that these tests and intervals should have."""
        rates = set()
        for entry in entries:
            statistic = self._selection.known[entry.statistic]
            if statistic.scale is Scale.REJECTION:
                rates.add(size_of(entry.design.level))
            elif statistic.scale is Scale.COVERAGE:
                rates.add(entry.design.level)
        return rates if self._are_shares else set()

    @property
    def _is_power(self) -> bool:
        known = self._selection.known
        found = (hypothesis_of(self._selection.results, entry) for entry in self._entries)
        of_values = all(known[entry.statistic].of_lambda for entry in self._entries)
        return of_values and not any(one.is_true or one.truth is None for one in found)

    @property
    def _name(self) -> str:
        dimensions = self._selection.dimensions
        first = self._shown[0].name
        is_alone = len(self._shown) == 1
        words = plain(dimensions.words("statistic", first))
        if is_alone and dimensions.is_labelled("statistic", first):
            return words
        if self._scales == {Scale.REJECTION}:
            rate = "Power" if self._is_power else "Rejection rate"
            return rate if "statistic" in self._selection.spec.placed else f"{rate}: {words}"
        if is_alone:
            return words
        if self._scales == {Scale.COVERAGE}:
            return "Coverage"
        return "Share of replications" if self._are_shares else ""

    def arrange(self, axes: Axes, entries: Sequence[Entry]) -> str:
        """Scale the axis of the panel that has these figures, and return its name."""
        own_nominal = self._nominal_of(entries)
        values = np.concatenate([curve.y for curve in self._curves])
        bands = [end for curve in self._curves for end in (curve.low, curve.high)]
        ends = np.concatenate([values, *bands]).clip(*self.limits)
        least, bottom, top = np.nanmin(values), np.nanmin(ends), np.nanmax(ends)
        if Scale.REJECTION in self._scales and self._are_shares:
            highest = 1 if self._is_power else max(top, 2 * min(self.nominal))
            rate_axis(axes, 0, max(highest, *self.nominal), own_nominal)
        elif self._are_shares:
            rate_axis(axes, min([bottom, *self.nominal]), max([top, *self.nominal]), own_nominal)
        elif self._scales & {Scale.LOCATION, Scale.RATIO}:
            reference = 1 if self._scales == {Scale.RATIO} else 0
            axes.axhline(reference, **figures.REFERENCE)
            bottom, top = min(bottom, reference), max(top, reference)
            margin = 0.05 * (top - bottom) or 0.05
            axes.set_ylim(bottom - margin, top + margin)
        elif least > 0 and np.nanmax(values) >= LOG_FROM * least:
            bottom = max(bottom, least / 2)
            axes.set_yscale("log")
            axes.set_ylim(bottom / 1.15, top * 1.15)
            log_ticks(axes.yaxis, bottom, top)
            return f"{self._name} (log scale)".strip()
        else:
            axes.set_ylim(0, 1.06 * top or 1)
        return self._name


def _legend(selection: Selection[PlotSpec], nominal: Collection[float]) -> list[Text]:
    legend: list[Text] = [_nominal_note(nominal)] if nominal else []
    if selection.spec.range_over:
        legend.append(Note.of("range_bands", **notes.range_of(selection)))
    elif selection.spec.mcse:
        legend.append(Note.of("monte_carlo_bands"))
    if count := sum(not _is_finite(entry) for entry in selection.entries):
        legend.append(Note.of("not_drawn", count=count))
    return legend


def _nominal_note(rates: Collection[float]) -> Note:
    return Note.of("nominal_level", levels=list(map(level_text, sorted(rates))))


def power_title(nulls: Sequence[float], truths: Sequence[float]) -> str:
    """Name a power curve by the tested and the true λ, as far as each is the same throughout."""
    tested = f"λ{common(nulls)}" if common(nulls) else "the tested λ"
    return f"Power to reject {tested}" + (f" when λ{common(truths)}" if common(truths) else "")


def common(values: Sequence[float]) -> str:
    return f" = {figures.signed(values[0])}" if len(set(values)) == 1 else ""


def power_figure(
    curve: pd.DataFrame,
    target: float,
    groups: int | None,
    title: str,
    size: float,
) -> Figure:
    """Draw a test's simulated and asymptotic power, and the `groups` that reach `target`.

    `curve` has the columns groups, which rise, and power, mcse and asymptotic.
    """
    counts = curve["groups"].tolist()
    figure, (axes,) = figures.new_figure(title)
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
    rate_axis(axes, 0, 1, [size])
    figures.label(axes, x=f"{GROUPS} (log scale)", y="Power")
    figures.add_footer(figure, legend, _nominal_note([size]), Note.of("monte_carlo_bands"))
    return figure
