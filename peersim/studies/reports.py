"""All the tables and plots of a run, by the stems of their files."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from peersim.errors import PeersimError
from peersim.output import Table
from peersim.paper.designs import PAPER_TABLES, paper_designs
from peersim.simulation.summary import Results, split_sweeps
from peersim.studies.tables import design_tables, paper_table, sweep_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from peersim.studies.plots import DrawsOf

T = TypeVar("T")

_LONGEST = 60
_RUN_FILES = ("summary", "comparison", "estimates", "tables")
_WINDOWS_DEVICES = (
    *("con", "prn", "aux", "nul"),
    *(f"{port}{digit}" for port in ("com", "lpt") for digit in range(10)),
)


def tables(results: Results) -> dict[str, Table]:
    """Return the paper's tables for its designs, and general ones for the others."""
    papers = paper_designs(results.designs)
    numbered = {f"table{number}": paper_table(results, number, papers) for number in PAPER_TABLES}
    single, sweeps = split_sweeps(one for one in results.designs if one.name not in papers)
    named = [(design.name, table) for design in single for table in design_tables(results, design)]
    for designs in sweeps.values():
        named += sweep_tables(results, designs)
    found = {stem: table for stem, table in numbered.items() if table is not None}
    return found | _by_stem(named, reserved=numbered)


def all_plots(results: Results, draws: "DrawsOf") -> Iterator[tuple[str, "Figure"]]:
    """Yield the run's plots, drawing each only when it is asked for."""
    from peersim.studies.plots import Recipe, recipes
    from peersim.studies.plots.published import published_figure

    named: list[tuple[str, Recipe]] = [("published", partial(published_figure, results))]
    named += _by_stem(recipes(results, draws), reserved=()).items()
    drawn = False
    for stem, recipe in named:
        figure = recipe()
        if figure is not None:
            drawn = True
            yield stem, figure
    if not drawn:
        no_lambda = "Plots are of λ, of which no estimator gave a finite estimate."
        reasons = results.unfinished() or [no_lambda]
        raise PeersimError(" ".join(["There is nothing to draw.", *reasons]))


def _by_stem(named: Iterable[tuple[str, T]], reserved: Iterable[str]) -> dict[str, T]:
    """Key items by stems that are safe on any file system and distinct whatever their case."""
    taken = {*reserved, *_RUN_FILES, *_WINDOWS_DEVICES}
    keyed = {}
    for name, item in named:
        stem = base = _safe(name)
        copy = 1
        while stem.lower() in taken:
            copy += 1
            stem = f"{base}_{copy}"
        taken.add(stem.lower())
        keyed[stem] = item
    return keyed


def _safe(name: str) -> str:
    unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^\w-]+", "_", unaccented)[:_LONGEST].strip("_-") or "design"
