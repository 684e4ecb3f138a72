"""Which plots a run has, and their names."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

from matplotlib.figure import Figure

from peersim.errors import PeersimWarning
from peersim.reporting.plots import measures, scales
from peersim.reporting.plots.by_groups import groups_figure
from peersim.reporting.plots.distribution import distribution_figure
from peersim.reporting.plots.sweep import sweep_figure
from peersim.reporting.results import Results
from peersim.reporting.stems import by_stem
from peersim.simulation.store.draws import Draws
from peersim.simulation.store.record import DesignRecord

DrawsOf = Callable[[str, int], dict[str, Draws]]
_Recipe = Callable[[], Figure | None]  # None when there turns out to be nothing to show

_LONGEST_NAME = 30  # leaves room in a stem for the kind of plot


def plots(results: Results, draws: DrawsOf) -> Iterator[tuple[str, Figure]]:
    """Yield the plots of each design and sweep by file stem, making each only when asked for."""
    for stem, recipe in by_stem(_recipes(results, _warning_once(draws)), reserved=()).items():
        figure = recipe()
        if figure is not None:
            yield stem, figure


def _recipes(results: Results, draws: DrawsOf) -> Iterator[tuple[str, _Recipe]]:
    sweeps: dict[str, list[DesignRecord]] = defaultdict(list)
    for design in results.designs:
        if design.swept:
            sweeps[design.family].append(design)
        else:
            for kind, recipe in _of_design(results, design, draws):
                yield f"{design.name[:_LONGEST_NAME]}_{kind}", recipe
    for family, designs in sweeps.items():
        for kind, recipe in _of_sweep(results, designs):
            yield f"{family[:_LONGEST_NAME]}_{kind}", recipe


def _of_design(
    results: Results, design: DesignRecord, draws: DrawsOf
) -> Iterator[tuple[str, _Recipe]]:
    def distribution() -> Figure | None:
        counts = scales.few(results.groups(results.series(design.name)))
        return distribution_figure(results, design, {n: draws(design.name, n) for n in counts})

    yield "distribution", distribution
    for kind in (
        [measures.SPREAD],
        measures.lambda_tests([design]),
        measures.SPECIFICATION_TESTS,
    ):
        yield kind[0].kind, partial(groups_figure, results, design, kind)


def _of_sweep(results: Results, designs: list[DesignRecord]) -> Iterator[tuple[str, _Recipe]]:
    tests = [*measures.lambda_tests(designs), *measures.SPECIFICATION_TESTS]
    keys = measures.varying_keys(designs) or list(designs[0].swept)[:1]
    for key in keys:
        for measure in (measures.BIAS, measures.SPREAD, *tests):
            yield f"{measure.name}_by_{key}", partial(sweep_figure, results, designs, key, measure)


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
