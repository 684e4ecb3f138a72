"""The plots of a run that asks for none. Those of a statistic are specs, and all are of λ."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from matplotlib.figure import Figure

from peersim.errors import PeersimWarning
from peersim.parameters import PEER_EFFECT
from peersim.simulation.statistics import Scale, statistics
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.summary import ReadDraws, StudyResults, split_sweeps
from peersim.studies.reports.distribution import distribution_figure
from peersim.studies.reports.plots import common, draw, power_title
from peersim.studies.reports.published import published_figure
from peersim.studies.reports.selection import Selection, determines, dimensions_of
from peersim.studies.reports.specs import PlotSpec

_LONGEST_NAME = 30  # leaves room in a stem for the kind of plot
_MOST_SLICES = 6
_LAMBDA = (PEER_EFFECT.name,)

_Named = Iterator[tuple[str, Figure | None]]  # A plot that has no data is None.


class _Kind(NamedTuple):
    """Statistics that share a plot of one design: one of the estimates, or like tests' rates."""

    name: str  # in file names
    title: str
    statistics: Sequence[str]


def named_figures(
    results: StudyResults, designs: Sequence[DesignRecord], draws: ReadDraws
) -> _Named:
    """Yield the name of each plot that these designs may have, and the plot."""
    yield "published", published_figure(results)
    single, sweeps = split_sweeps(designs)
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
        for kind in _kinds([design]):
            yield f"{name}_{kind.name}", _by_groups(results, design, kind)
    for sweep in sweeps.values():
        yield from _of_sweep(results, sweep)


def _kinds(designs: Sequence[DesignRecord]) -> Iterator[_Kind]:
    yield _Kind("spread", "Spread of the estimates of λ", ["robust_sd"])
    for one in statistics(Scale.LOCATION, Scale.SPREAD, Scale.COVERAGE).values():
        if one.has_own_plot and not one.on_request:
            yield _Kind(one.name, f"{one.label} of the estimates of λ", [one.name])

    tests = [one for one in statistics(Scale.REJECTION).values() if not one.on_request]
    of_lambda = [one.name for one in tests if one.of_lambda]
    truths = [design.true_lambda for design in designs]
    nulls = [design.tested_lambda for design in designs]
    if nulls == truths:
        yield _Kind("rejection", f"Rejection of the true λ{common(truths)}", of_lambda)
    else:
        yield _Kind("power", power_title(nulls, truths), of_lambda)
    others = [one.name for one in tests if one.of_specification]
    yield _Kind("specification", "Tests of the specification", others)


def _first_middle_last(counts: list[int]) -> list[int]:
    return counts if len(counts) <= 3 else [counts[0], counts[len(counts) // 2], counts[-1]]


def _by_groups(results: StudyResults, design: DesignRecord, kind: _Kind) -> Figure | None:
    """A line for each estimator against the number of groups, and a panel for each test."""
    spec = PlotSpec(
        caption=f"{kind.title}: {design.name}",
        x=("groups",),
        statistic=tuple(kind.statistics),
        parameters=_LAMBDA,
        lines=("estimator",),
        panels=("statistic",) if len(kind.statistics) > 1 else (),
    )
    selection = Selection.of(results, dimensions_of(results, [design]), spec)
    return draw(selection, splits_lines=len(selection.by(["groups"])) > 1)


def _of_sweep(results: StudyResults, designs: Sequence[DesignRecord]) -> _Named:
    """Draw each statistic against each swept key."""
    dimensions = dimensions_of(results, designs)
    varying = [key for key in dimensions.swept if len(dimensions.values[key]) > 1]
    family = designs[0].family
    bias = _Kind("bias", "Median bias of the estimates of λ", ["median_bias"])
    for key in varying or dimensions.swept[:1]:
        others = tuple(other for other in varying if other != key)
        for kind in [bias, *_kinds(designs)]:
            for statistic in map(dimensions.statistics.__getitem__, kind.statistics):
                name, title = kind.name, kind.title
                if statistic.scale is Scale.REJECTION:
                    rate = "power" if kind.name == "power" else "rejection"
                    name = f"{statistic.test or statistic.name}_{rate}"
                    title += f" ({statistic.label})"
                caption = f"{title}: {family}"
                shown = (statistic.name,)
                spec = PlotSpec(caption=caption, x=(key,), statistic=shown, parameters=_LAMBDA)
                figure = _by_key(Selection.of(results, dimensions, spec), others)
                yield f"{family[:_LONGEST_NAME]}_{name}_by_{key}", figure


def _by_key(selection: Selection[PlotSpec], others: tuple[str, ...]) -> Figure | None:
    """Place the `others` of the swept keys, the estimators, and a few numbers of groups.

    A slice is the designs that differ in one key alone. If there are a few, each is a line and each
    estimator has a row. Otherwise each estimator is a line.
    """
    defined = [entry for entry in selection.entries if math.isfinite(entry.value)]
    counts = sorted({entry.groups for entry in defined})
    by_groups: tuple[str, ...] = ("groups",)
    if len(counts) > 1 and determines(["design"], "groups", selection.entries):  # as in `cases`
        by_groups = ()
    else:
        selection = selection.keeping(lambda entry: entry.groups in _first_middle_last(counts))
    slices = len(selection.by(others))
    places = {"lines": others, "panels": ("estimator", *by_groups)}
    if not 1 < slices <= _MOST_SLICES:
        spanned = others if slices > 1 else ()
        places = {"lines": ("estimator",), "panels": by_groups, "range_over": spanned}
    placed = replace(selection, spec=selection.spec.model_copy(update=places))
    return draw(placed, splits_lines=places["lines"] == ("estimator",))
