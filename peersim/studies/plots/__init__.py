"""Which plots a run has, and their names. Importing this imports matplotlib."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

from matplotlib.figure import Figure

from peersim.errors import PeersimWarning
from peersim.simulation.store.draws import Draws
from peersim.simulation.store.record import DesignRecord
from peersim.simulation.summary import Results, split_sweeps
from peersim.studies.plots.by_groups import groups_figure
from peersim.studies.plots.curves import first_middle_last
from peersim.studies.plots.distribution import distribution_figure
from peersim.studies.plots.measures import (
    lambda_tests,
    median_bias,
    of_estimates,
    specification_tests,
)
from peersim.studies.plots.sweep import sweep_figure, varying_keys

DrawsOf = Callable[[str, int], dict[str, Draws]]
Recipe = Callable[[], Figure | None]  # None when there turns out to be nothing to show

_LONGEST_NAME = 30  # leaves room in a stem for the kind of plot


def recipes(results: Results, draws: DrawsOf) -> Iterator[tuple[str, Recipe]]:
    """Name the plots of each design and sweep, each with a function that draws it."""
    draws = _warning_once(draws)
    single, sweeps = split_sweeps(results.designs)
    for design in single:
        for kind, recipe in _of_design(results, design, draws):
            yield f"{design.name[:_LONGEST_NAME]}_{kind}", recipe
    for family, designs in sweeps.items():
        for kind, recipe in _of_sweep(results, designs):
            yield f"{family[:_LONGEST_NAME]}_{kind}", recipe


def _of_design(
    results: Results, design: DesignRecord, draws: DrawsOf
) -> Iterator[tuple[str, Recipe]]:
    def distribution() -> Figure | None:
        counts = first_middle_last(results.groups(results.series(design.name)))
        return distribution_figure(results, design, {n: draws(design.name, n) for n in counts})

    yield "distribution", distribution
    each_alone = [[measure] for measure in of_estimates()]
    for measures in (*each_alone, lambda_tests([design]), specification_tests()):
        yield measures[0].name, partial(groups_figure, results, design, measures)


def _of_sweep(results: Results, designs: list[DesignRecord]) -> Iterator[tuple[str, Recipe]]:
    measures = [median_bias(), *of_estimates(), *lambda_tests(designs), *specification_tests()]
    for key in varying_keys(designs) or list(designs[0].swept)[:1]:
        for measure in measures:
            recipe = partial(sweep_figure, results, designs, key, measure)
            yield f"{measure.own_name}_by_{key}", recipe


def _warning_once(draws: DrawsOf) -> DrawsOf:
    """Wrap `draws`, to warn the first time that it has none."""
    warned = False

    def read(design: str, groups: int) -> dict[str, Draws]:
        nonlocal warned
        found = draws(design, groups)
        if not found and not warned:
            warned = True
            message = (
                "Sampling distributions are left out where the run has no single replications: its"
                " chunks/ folder is incomplete or was not copied."
            )
            warnings.warn(message, PeersimWarning, stacklevel=2)
        return found

    return read
