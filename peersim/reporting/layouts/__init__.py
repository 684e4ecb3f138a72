"""Lay a run's results out as tables."""

from collections import defaultdict
from collections.abc import Iterable

from peersim.output import Table
from peersim.reporting.layouts.design import design_tables
from peersim.reporting.layouts.sweep import sweep_tables
from peersim.reporting.results import Results
from peersim.reporting.stems import by_stem
from peersim.simulation.store.record import DesignRecord


def tables(
    results: Results, designs: Iterable[DesignRecord], reserved: Iterable[str]
) -> dict[str, Table]:
    """Return tables by file stems outside `reserved`. A design with nothing done has none."""
    named: list[tuple[str, Table]] = []
    sweeps: dict[str, list[DesignRecord]] = defaultdict(list)
    for design in designs:
        if design.swept:
            sweeps[design.family].append(design)
        else:
            named += [(design.name, table) for table in design_tables(results, design)]
    for members in sweeps.values():
        named += sweep_tables(results, members)
    return by_stem(named, reserved)
