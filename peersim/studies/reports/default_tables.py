"""The tables of a run that asks for none: the paper's, one for a design, and those of a sweep."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from peersim.formula.stored_names import stored_label
from peersim.notes import Note
from peersim.output import Panel, Table, Text, numbers
from peersim.output.table import join
from peersim.paper.designs import BLANK_CELLS, MODEL_NOTE, PAPER_TABLES, ROWS, PaperTable
from peersim.simulation.config.conditions import CASE
from peersim.simulation.processes.population import peer_effects
from peersim.simulation.statistics import Scale
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.summary import Series, StudyResults, estimator_label
from peersim.studies.reports import notes
from peersim.studies.reports.dimensions import Entry
from peersim.studies.reports.layouts import Layout
from peersim.studies.reports.selection import Selection, dimensions_of, hypothesis_of
from peersim.studies.reports.specs import TableSpec
from peersim.wording import counted

_MOST_COLUMNS = 11
_GRID = TableSpec(
    panels=("groups",), rows=("statistic",), columns=("design", "estimator", "parameter")
)


class _Grid(Layout):
    """As in the paper: the true values come first, and brackets tell the spreads apart."""

    def __init__(self, selection: Selection[TableSpec], paper: PaperTable | None = None) -> None:
        super().__init__(selection)
        self._paper = paper
        self.dimensions.names["statistic"] = ""  # Its rows need no heading.

    def with_remarks(self, title: Text, remarks: Sequence[Text]) -> Table:
        results = self.selection.results
        series = [Series(*values) for values in self.columns]
        fits = defaultdict(list)  # the series of each estimator in each design, by their headings
        for one in series:
            fits[", ".join(self._above(one))].append(one)
        legend = join(" ", [*notes.definitions(self.selection), notes.precision(self.selection)])
        others = notes.other_models(self.selection)
        return self.table([*remarks, *others, legend, *notes.irregular_fits(results, fits)], title)

    def headings(self, values: Sequence[str]) -> list[Text]:
        series = Series(*values)
        return [*self._above(series), stored_label(series.parameter)]

    def _above(self, series: Series) -> list[str]:
        estimator = [estimator_label(series.estimator)]
        if self._paper is None:
            return estimator
        has_several = len(self._paper.parameters) > 1
        return [*self._paper.designs[series.design], *(estimator if has_several else [])]

    def panels(self) -> Iterator[Panel]:
        firsts = [entries[0]._replace(statistic="truth") for entries in self.columns.values()]
        truths = [hypothesis_of(self.selection.results, entry).truth for entry in firsts]
        cells = [
            "" if truth is None else self.figure(entry._replace(value=truth))
            for entry, truth in zip(firsts, truths, strict=True)
        ]
        if any(cells):
            yield Panel(None, [[self.dimensions.words("statistic", "truth"), *cells]])
        yield from super().panels()

    def panel_title(self, values: Sequence[str], entries: Sequence[Entry]) -> Text:
        groups = entries[0].groups
        designs = [own[0].design for own in self.selection.by(["design"]).values()]
        done = self.selection.results.done
        title = counted([groups], "group")
        if len(designs) == 1 and designs[0].mean_size:
            title += f", {round(groups * designs[0].mean_size):,} observations on average"
        planned = [design for design in designs if (design.name, groups) in done]
        if any(done[design.name, groups] < design.replications for design in planned):
            counts = [done[design.name, groups] for design in planned]
            title += f" ({counted(counts, 'replication')} so far)"
        return title

    def figure(self, entry: Entry) -> str:
        cell = super().figure(entry)
        template = self.dimensions.statistics[entry.statistic].template
        return cell if cell == "n/a" else template.format(cell)


def paper_table(results: StudyResults, number: int, names: Collection[str]) -> Table | None:
    """Return one of the paper's tables, if these designs of the run have figures for it."""
    paper = PAPER_TABLES[number]
    designs = [results.design(name) for name in paper.designs if name in names]
    picks = {"estimators": tuple(paper.parameters), "parameters": paper.parameters["qmle"]}
    spec = _GRID.model_copy(update=picks | {"statistics": ROWS})
    selection = Selection.of(results, dimensions_of(results, designs), spec).keeping(
        lambda entry: (
            entry.parameter in paper.parameters[entry.estimator]
            and entry.statistic not in BLANK_CELLS.get((entry.estimator, entry.parameter), ())
        )
    )
    if not selection.entries:
        return None
    remarks: list[Text] = [MODEL_NOTE, " ".join(paper.remarks)]
    return replace(_Grid(selection, paper).with_remarks(paper.title, remarks), number=number)


def design_tables(results: StudyResults, design: DesignRecord) -> Iterator[Table]:
    """Show all of a design's figures in one table, or in several if it has too many series."""
    whole = Selection.of(results, dimensions_of(results, [design]), _GRID)
    blocks = _blocks(results.series(design.name))
    for part, block in enumerate(blocks, start=1):
        selection = replace(whole, entries=[one for one in whole.entries if one.series in block])
        title = f"Simulation results for {design.name}"
        if len(blocks) > 1:
            title += f" (part {part} of {len(blocks)})"
        remark = join(" ", [design.description, *notes.hypotheses(selection)])
        yield _Grid(selection).with_remarks(title, [remark])


def _blocks(series: list[Series]) -> list[list[Series]]:
    """Pack series into tables, keeping each estimator's together where they fit in one."""
    blocks: list[list[Series]] = []
    for estimator in dict.fromkeys(one.estimator for one in series):
        own = [one for one in series if one.estimator == estimator]
        for start in range(0, len(own), _MOST_COLUMNS):
            run = own[start : start + _MOST_COLUMNS]
            if blocks and len(blocks[-1]) + len(run) <= _MOST_COLUMNS:
                blocks[-1] += run
            else:
                blocks.append(run)
    return blocks


class _Sweep(Layout):
    """Irregular fits are in percent."""

    def figure(self, entry: Entry) -> str:
        if self.dimensions.statistics[entry.statistic].scale is Scale.IRREGULAR:
            return numbers.percent(entry.value)
        return super().figure(entry)


def sweep_tables(
    results: StudyResults, designs: Sequence[DesignRecord]
) -> Iterator[tuple[str, Table]]:
    """Yield a named table for each estimator and main parameter, with a row for each design."""
    members = defaultdict(list)
    for design in designs:
        for estimator in dict.fromkeys(one.estimator for one in results.series(design.name)):
            for parameter in _main_parameters(results, design, estimator):
                members[estimator, parameter].append(design)
    for (estimator, parameter), own in members.items():
        name = f"{designs[0].family}_{estimator}_{parameter}"
        yield name, _sweep_table(results, own, estimator, parameter)


def _main_parameters(results: StudyResults, design: DesignRecord, estimator: str) -> list[str]:
    """Return the peer effect and what `nulls` or a test of terms asks about.

    Without these, they are all of a model's parameters, or a function's first.
    """
    parameters = results.parameters(design.name, estimator)
    if results.omits_lambda(design.name, estimator):
        return parameters
    tested_terms = design.tested_terms.get(estimator, {}).values()
    of_interest = {*peer_effects(design.true_lambda), *design.nulls, *tested_terms}
    return [name for name in parameters if name in of_interest] or parameters[:1]


def _descriptions(designs: Sequence[DesignRecord]) -> Iterator[Note]:
    """Describe the first design, or that of each case, since a label need not say what it sets."""
    first = designs[0]
    if CASE not in first.swept:
        yield Note.of("sweep_legend", first=first.name, description=first.description)
        return
    described: dict[str, str] = {}
    for design in designs:
        described.setdefault(design.swept[CASE], design.description)
    for description in dict.fromkeys(described.values()):
        cases = [f"‘{case}’" for case in described if described[case] == description]
        yield Note.of("case_legend", cases=cases, description=description)
    if len(first.swept) > 1:
        yield Note.of("swept_in_cases")


def _sweep_table(
    results: StudyResults, designs: Sequence[DesignRecord], estimator: str, parameter: str
) -> Table:
    dimensions = dimensions_of(results, designs)
    dimensions.names = {key: key for key in dimensions.swept}  # as they were typed
    known = dimensions.statistics.values()
    irregular = [one.name for one in known if one.scale is Scale.IRREGULAR]
    usual = [one.name for one in known if one.in_sweep_tables and not one.on_request]
    shown = ["truth", "tested", *(name for name in usual if name not in irregular)]
    spec = TableSpec(
        panels=("groups",),
        rows=tuple(dimensions.swept),
        columns=("statistic",),
        estimators=(estimator,),
        parameters=(parameter,),
        statistics=(*shown, *irregular),
    )
    whole = Selection.of(results, dimensions, spec)
    shown += {one.statistic for one in whole.entries if one.statistic in irregular and one.value}
    selection = whole.keeping(
        lambda entry: (
            entry.statistic in shown
            and not (entry.statistic == "tested" and hypothesis_of(results, entry).is_true)
        )
    )

    legend: list[Text] = [
        *notes.hypotheses(selection),
        *notes.definitions(selection),
        notes.precision(selection, omits_parameters=True),
    ]
    remarks = [
        *_descriptions(designs),
        *notes.other_models(selection),
        join(" ", legend),
        *notes.irregular_columns(selection),
    ]
    subject = f"{estimator_label(estimator)} estimates of ", stored_label(parameter)
    title = (*subject, f" across the designs of {designs[0].family}")
    return _Sweep(selection).table(remarks, title)
