"""All the tables and plots of a run, by the stems of their files."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, TypeVar

from peersim.errors import PeersimError
from peersim.output import Table
from peersim.paper.designs import PAPER_TABLES, paper_designs
from peersim.simulation.draws import DrawsByEstimator
from peersim.simulation.store.summary import StudyResults, split_sweeps
from peersim.studies.reports.layouts import design_tables, paper_table, sweep_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

_LONGEST = 60
_RUN_FILES = ("summary", "comparison", "estimates", "tables")
_WINDOWS_DEVICES = (
    *("con", "prn", "aux", "nul"),
    *(f"{port}{digit}" for port in ("com", "lpt") for digit in range(10)),
)


def tables(results: StudyResults) -> dict[str, Table]:
    """Return the paper's tables for its designs, and general ones for the others."""
    papers = paper_designs(results.designs)
    numbered = {f"table{number}": paper_table(results, number, papers) for number in PAPER_TABLES}
    single, sweeps = split_sweeps(one for one in results.designs if one.name not in papers)
    named = [(design.name, table) for design in single for table in design_tables(results, design)]
    for designs in sweeps.values():
        named += sweep_tables(results, designs)
    found = {stem: table for stem, table in numbered.items() if table is not None}
    return found | dict(_with_stems(named, reserved=numbered))


def all_plots(
    results: StudyResults, draws: Callable[[str, int], DrawsByEstimator]
) -> Iterator[tuple[str, "Figure"]]:
    """Yield the run's plots, drawing each only when it is asked for."""
    from peersim.studies.reports.plots import named_figures

    drawn = False
    for stem, figure in _with_stems(named_figures(results, draws)):
        if figure is not None:
            drawn = True
            yield stem, figure
    if not drawn:
        no_lambda = "Plots are of λ, of which no estimator gave a finite estimate."
        reasons = list(map(str, results.unfinished())) or [no_lambda]
        raise PeersimError(" ".join(["There is nothing to draw.", *reasons]))


def _with_stems(
    named: Iterable[tuple[str, T]], reserved: Iterable[str] = ()
) -> Iterator[tuple[str, T]]:
    """Turn names into stems that are safe on any file system and distinct whatever their case."""
    taken = {*reserved, *_RUN_FILES, *_WINDOWS_DEVICES}
    for name, item in named:
        unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = base = re.sub(r"[^\w-]+", "_", unaccented)[:_LONGEST].strip("_-") or "design"
        copy = 1
        while stem.lower() in taken:
            copy += 1
            stem = f"{base}_{copy}"
        taken.add(stem.lower())
        yield stem, item
