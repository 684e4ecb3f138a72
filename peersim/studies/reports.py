"""All the tables and plots of a run: the paper's for its designs, and the general ones."""

from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING

from peersim.errors import PeersimError
from peersim.output import Table
from peersim.paper.designs import paper_designs
from peersim.paper.tables import STEMS, paper_tables
from peersim.reporting import layouts, notes
from peersim.reporting.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from peersim.reporting.plots import DrawsOf


def tables(results: Results) -> dict[str, Table]:
    """Return the run's tables by file stem."""
    papers = paper_designs(results.designs)
    others = [design for design in results.designs if design.name not in papers]
    return paper_tables(results, papers) | layouts.tables(results, others, STEMS.values())


def all_plots(results: Results, draws: "DrawsOf") -> Iterator[tuple[str, "Figure"]]:
    """Yield the run's plots by file stem, one at a time."""
    from peersim.paper.plot import published_figure
    from peersim.reporting.plots import plots

    drawn = False
    for stem, figure in chain([("published", published_figure(results))], plots(results, draws)):
        if figure is not None:
            drawn = True
            yield stem, figure
    if not drawn:
        no_lambda = "Plots are of λ, of which no estimator gave a finite estimate."
        reasons = notes.unfinished(results) or [no_lambda]
        raise PeersimError(" ".join(["There is nothing to draw.", *reasons]))
