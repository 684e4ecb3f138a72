"""All the tables and plots of a run, by the stems of their files.

Start with `specs.py`, which has the keys. `selection.py` finds the figures that a spec asks for,
and `layouts.py` or `plots.py` sets them out. The defaults are specs too, with their own words.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, TypeVar

from peersim.errors import ConfigError, PeersimError
from peersim.output import Table
from peersim.paper.designs import PAPER_TABLES, paper_designs
from peersim.settings import InvalidKeyError
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.summary import ReadDraws, StudyResults, split_sweeps
from peersim.studies.reports.default_tables import design_tables, paper_table, sweep_tables
from peersim.studies.reports.layouts import Layout
from peersim.studies.reports.notes import under_table
from peersim.studies.reports.selection import AnySpec, Selection
from peersim.studies.reports.specs import PlotSpec, Reports, TableSpec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
Refusals = list[ConfigError] | None  # A list collects them, so that the other specs go ahead.

_LONGEST = 60
_RUN_FILES = ("summary", "comparison", "estimates", "tables")
_WINDOWS_DEVICES = (
    *("con", "prn", "aux", "nul"),
    *(f"{port}{digit}" for port in ("com", "lpt") for digit in range(10)),
)


def _table(results: StudyResults, spec: TableSpec) -> Table | None:
    """Lay out an author's table. It is None while an unfinished run has no figure for it."""
    selection = Selection.checked(results, spec)
    return Layout(selection).table(under_table(selection)) if selection.entries else None


def _plot(results: StudyResults, spec: PlotSpec) -> "Figure | None":
    """The same for a plot."""
    from peersim.studies.reports.plots import draw

    figure = draw(Selection.checked(results, spec))
    if figure is None and not results.unfinished():
        with spec.refusing():
            raise InvalidKeyError("there is nothing to draw: every figure is undefined or infinite")
    return figure


def own_tables(
    results: StudyResults, asked: Sequence[Reports], refusals: Refusals = None
) -> dict[str, Table]:
    return dict(_made(_table, results, _by_stem(asked, TableSpec), refusals))


def tables(
    results: StudyResults, asked: Sequence[Reports] = (), refusals: Refusals = None
) -> dict[str, Table]:
    """Return the authors' tables, then the paper's for its designs, and general ones for others."""
    own = own_tables(results, asked, refusals)
    designs = _other_designs(results, [one for one in asked if one.tables])
    papers = paper_designs(designs)
    numbered = {f"table{number}": paper_table(results, number, papers) for number in PAPER_TABLES}
    found = own | dict(_with_stems(((stem, one) for stem, one in numbered.items() if one), own))
    single, sweeps = split_sweeps(one for one in designs if one.name not in papers)
    named = [(design.name, one) for design in single for one in design_tables(results, design)]
    for sweep in sweeps.values():
        named += sweep_tables(results, sweep)
    return found | dict(_with_stems(named, [*found, *numbered, *_RUN_FILES]))


def own_plots(
    results: StudyResults, asked: Sequence[Reports], refusals: Refusals = None
) -> Iterator[tuple[str, "Figure"]]:
    """Yield the authors' plots, drawing each only when it is asked for."""
    return _made(_plot, results, _by_stem(asked, PlotSpec), refusals)


def all_plots(
    results: StudyResults, draws: ReadDraws, asked: Sequence[Reports] = ()
) -> Iterator[tuple[str, "Figure"]]:
    """Yield the authors' plots, and then the default ones of the designs that have none."""
    from peersim.studies.reports.default_plots import named_figures

    designs = _other_designs(results, [one for one in asked if one.plots])
    stems = _by_stem(asked, PlotSpec).keys()
    defaults = _with_stems(named_figures(results, designs, draws) if designs else (), stems)
    drawn = False
    for stem, figure in chain(own_plots(results, asked), defaults):
        if figure is not None:
            drawn = True
            yield stem, figure
    if not drawn:
        no_lambda = "Plots are of λ, of which no estimator gave a finite estimate."
        reasons = list(map(str, results.unfinished())) or [no_lambda]
        raise PeersimError(" ".join(["There is nothing to draw.", *reasons]))


def _of_designs(results: StudyResults, names: Sequence[str]) -> StudyResults:
    """The results of one experiment, in a run that may have several."""
    own = set(names)
    if len(own) == len(results.designs):
        return results
    return replace(
        results,
        summary=results.summary[results.summary["design"].isin(own)],
        designs=[design for design in results.designs if design.name in own],
        done={pair: count for pair, count in results.done.items() if pair[0] in own},
    )


def _other_designs(results: StudyResults, asked: Iterable[Reports]) -> list[DesignRecord]:
    covered = {name for one in asked for name in one.designs}
    return [design for design in results.designs if design.name not in covered]


def _by_stem(
    asked: Sequence[Reports], kind: type[AnySpec]
) -> dict[str, tuple[Sequence[str], AnySpec]]:
    """Each table or plot with its designs. One with no name goes by its place, as in `table_2`."""
    own = [(one.designs, spec) for one in asked for spec in one.specs if isinstance(spec, kind)]
    names = [spec.name or f"{spec.noun}_{place}" for place, (_, spec) in enumerate(own, start=1)]
    return dict(_with_stems(zip(names, own, strict=True)))


def _made(
    make: Callable[[StudyResults, AnySpec], T | None],
    results: StudyResults,
    specs: Mapping[str, tuple[Sequence[str], AnySpec]],
    refusals: Refusals,
) -> Iterator[tuple[str, T]]:
    for stem, (designs, spec) in specs.items():
        try:
            made = make(_of_designs(results, designs), spec)
        except ConfigError as refusal:
            if refusals is None:
                raise
            refusals.append(refusal)
        else:
            if made is not None:
                yield stem, made


def _with_stems(
    named: Iterable[tuple[str, T]], reserved: Iterable[str] = ()
) -> Iterator[tuple[str, T]]:
    """Turn names into stems that are safe on any file system and distinct whatever their case."""
    taken = {*map(str.lower, reserved), *_WINDOWS_DEVICES}
    for name, item in named:
        unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = base = re.sub(r"[^\w-]+", "_", unaccented)[:_LONGEST].strip("_-") or "design"
        copy = 1
        while stem.lower() in taken:
            copy += 1
            stem = f"{base}_{copy}"
        taken.add(stem.lower())
        yield stem, item
