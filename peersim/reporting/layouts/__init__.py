"""Lay a run's results out as tables."""

from collections import defaultdict

from peersim.output import Table
from peersim.reporting.layouts.design import design_tables
from peersim.reporting.layouts.paper import PAPER_TABLES, paper_tables
from peersim.reporting.layouts.stems import by_stem
from peersim.reporting.layouts.sweep import sweep_tables
from peersim.reporting.results import Results
from peersim.simulation.store.manifest import DesignRecord

__all__ = ["PAPER_TABLES", "tables"]

_PAPER_STEMS = {number: f"table{number}" for number in PAPER_TABLES}
_PAPER_DESIGNS = {name for names in PAPER_TABLES.values() for name in names}


def tables(results: Results) -> dict[str, Table]:
    """Return the run's tables by file stem. A design with no replication done has none."""
    named: list[tuple[str, Table]] = []
    sweeps: dict[str, list[DesignRecord]] = defaultdict(list)
    for design in results.designs:
        if design.paper and design.name in _PAPER_DESIGNS:
            continue
        if design.swept:
            sweeps[design.family].append(design)
        else:
            named += [(design.name, table) for table in design_tables(results, design)]
    for designs in sweeps.values():
        named += sweep_tables(results, designs)
    paper = {_PAPER_STEMS[number]: table for number, table in paper_tables(results).items()}
    return paper | by_stem(named, reserved=_PAPER_STEMS.values())
