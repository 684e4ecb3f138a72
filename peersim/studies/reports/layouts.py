"""A study's tables, in three layouts: the paper's, one for a design and one for a sweep.

The first two are grids, with a column for each series and a panel for each number of groups.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from peersim.formula.stored_names import stored_label
from peersim.notes import Note
from peersim.output import Panel, Table, Text, numbers
from peersim.output.table import join
from peersim.paper.designs import BLANK_CELLS, MODEL_NOTE, PAPER_TABLES, ROWS
from peersim.simulation.processes.population import peer_effects
from peersim.simulation.statistics import Scale, Statistic, statistics
from peersim.simulation.store.manifest import DesignRecord
from peersim.simulation.store.summary import Series, StudyResults, estimator_label
from peersim.studies.reports.notes import irregular_fits, irregular_share, other_models, precision
from peersim.wording import counted

_MOST_COLUMNS = 11
_DECIMALS = 3
_MOST_DECIMALS = 9


class _GridColumn(NamedTuple):
    """A series, the headings above its parameter, and the statistics it leaves blank."""

    series: Series
    headings: tuple[str, ...]
    hidden: tuple[str, ...] = ()


def paper_table(results: StudyResults, number: int, designs: Collection[str]) -> Table | None:
    """Return one of the paper's tables, if these designs of the run have figures for it."""
    layout = PAPER_TABLES[number]
    columns = []
    for design, headings in layout.designs.items():
        for estimator, parameters in layout.parameters.items():
            named = (estimator_label(estimator),) if len(layout.parameters) > 1 else ()
            for parameter in parameters:
                series = Series(design, estimator, parameter)
                if design in designs and results.figures(series):
                    hidden = BLANK_CELLS.get((estimator, parameter), ())
                    columns.append(_GridColumn(series, (*headings, *named), hidden))
    if not columns:
        return None
    rows = [one for one in statistics().values() if one.name in ROWS]
    table = _grid(results, layout.title, columns, rows, [MODEL_NOTE, " ".join(layout.remarks)])
    return replace(table, number=number)


def design_tables(results: StudyResults, design: DesignRecord) -> list[Table]:
    """Show all of a design's figures in one table, or in several if it has too many series."""
    blocks = _blocks(results.series(design.name))
    tables = []
    for part, block in enumerate(blocks, start=1):
        title = f"Simulation results for {design.name}"
        if len(blocks) > 1:
            title += f" (part {part} of {len(blocks)})"
        columns = [_GridColumn(one, (estimator_label(one.estimator),)) for one in block]
        has_lambda = not all(results.omits_lambda(one.design, one.estimator) for one in block)
        if design.null_lambda is None or not has_lambda:
            hypothesis = Note.of("true_values_tested")
        else:
            hypothesis = Note.of("false_null_tested", null=design.null_lambda)
        remarks = [(design.description, " ", hypothesis)]
        tables.append(_grid(results, title, columns, statistics().values(), remarks))
    return tables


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


def sweep_tables(results: StudyResults, designs: Sequence[DesignRecord]) -> list[tuple[str, Table]]:
    """Return a named table for each estimator and main parameter, with a row for each design."""
    rows: dict[tuple[str, str], list[Series]] = {}
    for design in designs:
        for estimator in dict.fromkeys(one.estimator for one in results.series(design.name)):
            for parameter in _main_parameters(results, design, estimator):
                series = Series(design.name, estimator, parameter)
                rows.setdefault((estimator, parameter), []).append(series)
    return [
        (f"{designs[0].family}_{estimator}_{parameter}", _sweep_table(results, members))
        for (estimator, parameter), members in rows.items()
    ]


def _main_parameters(results: StudyResults, design: DesignRecord, estimator: str) -> list[str]:
    """Return the peer effect. Without one, all of a model's parameters, or a function's first."""
    parameters = results.parameters(design.name, estimator)
    if results.omits_lambda(design.name, estimator):
        return parameters
    of_peers = [name for name in parameters if name in peer_effects(design.true_lambda)]
    return of_peers or parameters[:1]


def _sweep_table(results: StudyResults, rows: Sequence[Series]) -> Table:
    first = rows[0]
    design = results.design(first.design)
    keys = list(dict.fromkeys(key for one in rows for key in results.design(one.design).swept))
    places = [(groups, one) for one in rows for groups in results.groups([one])]
    columns, remarks = _sweep_columns(results, rows, places)

    panels: dict[int, list[list[Text]]] = {groups: [] for groups in results.groups(rows)}
    for (groups, one), *cells in zip(places, *columns.values(), strict=True):
        swept = results.design(one.design).swept
        panels[groups].append([*(swept.get(key, "") for key in keys), *cells])
    subject = f"{estimator_label(first.estimator)} estimates of ", stored_label(first.parameter)
    legend = Note.of("sweep_legend", first=design.name, description=design.description)
    return Table(
        (*subject, f" across the designs of {design.family}"),
        [*keys, *columns],
        [Panel(counted([groups], "group"), cells) for groups, cells in panels.items()],
        notes=[legend, *other_models(results, rows), *remarks],
        label_columns=len(keys),
    )


def _sweep_columns(
    results: StudyResults, rows: Sequence[Series], places: Sequence[tuple[int, Series]]
) -> tuple[dict[str, list[str]], list[Note]]:
    """Return the columns that have something to show, by heading, and the notes on them."""
    columns = {
        "True value": [_truth_cell(results, one) for _, one in places],
        "Tested value": [_null_cell(results, one) for _, one in places],
    }
    for statistic in statistics().values():
        if statistic.in_sweep_tables:
            columns[statistic.label] = [_cell(results, one, n, statistic) for n, one in places]
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    definitions = _definitions(statistics().values(), labels=columns)
    remarks = [
        Note.of("sweep_tests", has_nulls="Tested value" in columns, definitions=definitions),
        precision(results, rows, omits_parameters=True),
    ]
    for kind, statistic in statistics(Scale.IRREGULAR).items():
        shares = [irregular_share(results, [one], groups, kind) for groups, one in places]
        if any(shares):
            label = statistic.label
            columns[label] = [numbers.percent(share) for share in shares]
            remarks.append(Note.of("irregular_column", label=label, meaning=statistic.definition))
    return columns, remarks


def _null_cell(results: StudyResults, series: Series) -> str:
    null = results.design(series.design).null_lambda
    return "" if null is None else numbers.number(peer_effects(null).get(series.parameter))


def _grid(
    results: StudyResults,
    title: Text,
    columns: Sequence[_GridColumn],
    statistics: Collection[Statistic],
    remarks: Sequence[Text],
) -> Table:
    """Lay out `columns`, with `remarks` among the notes. A row with no figures is left out."""
    series = [column.series for column in columns]
    truths = [_truth_cell(results, one) for one in series]
    panels = [Panel(None, [["True value", *truths]])] if any(truths) else []
    for groups in results.groups(series):
        rows = [
            [statistic.label, *(_grid_cell(results, one, groups, statistic) for one in columns)]
            for statistic in statistics
        ]
        filled = [row for row in rows if any(row[1:])]
        panels.append(Panel(_panel_title(results, series, groups), filled))
    definitions = _definitions(statistics, {row[0] for panel in panels for row in panel.rows})
    untested = [column.series for column in columns if "rejection" in column.hidden]
    fits = defaultdict(list)  # the series of each estimator in each design, by their headings
    for column in columns:
        fits[", ".join(column.headings)].append(column.series)
    notes = [
        *remarks,
        *other_models(results, series),
        join(" ", [*definitions, precision(results, series, untested)]),
        *irregular_fits(results, fits),
    ]
    headings = ["", *(stored_label(one.parameter) for one in series)]
    return Table(title, headings, panels, _spanners(columns), notes)


def _definitions(statistics: Collection[Statistic], labels: Collection[Text]) -> list[str]:
    """Define the statistics whose labels are in a table, unless those speak for themselves."""
    return [one.definition for one in statistics if one.definition and one.label in labels]


def _grid_cell(
    results: StudyResults, column: _GridColumn, groups: int, statistic: Statistic
) -> str:
    if statistic.name in column.hidden:
        return ""
    cell = _cell(results, column.series, groups, statistic)
    return cell if cell in ("", "n/a") else statistic.template.format(cell)


def _panel_title(results: StudyResults, series: Sequence[Series], groups: int) -> str:
    designs = [results.design(name) for name in {one.design for one in series}]
    title = counted([groups], "group")
    if len(designs) == 1 and designs[0].mean_size:
        title += f", {round(groups * designs[0].mean_size):,} observations on average"
    planned = [design for design in designs if (design.name, groups) in results.done]
    if any(results.done[design.name, groups] < design.replications for design in planned):
        done = [results.done[design.name, groups] for design in planned]
        title += f" ({counted(done, 'replication')} so far)"
    return title


def _spanners(columns: Sequence[_GridColumn]) -> list[list[tuple[Text, int]]]:
    """Merge neighbouring headings that are equal and have the same headings above them."""
    rows = []
    for depth in range(1, len(columns[0].headings) + 1):
        runs = groupby(column.headings[:depth] for column in columns)
        row: list[tuple[Text, int]] = [(path[-1], len(list(run))) for path, run in runs]
        rows.append([("", 1), *row])
    return rows


def _cell(results: StudyResults, series: Series, groups: int, statistic: Statistic) -> str:
    """Write a figure of `series`, or nothing if the run does not have it."""
    figure = results.figures(series).get((groups, statistic.name))
    if figure is None:
        return ""
    decimals = _DECIMALS if statistic.is_share else _decimals(results, series)
    return numbers.number(figure.value, decimals)


def _truth_cell(results: StudyResults, series: Series) -> str:
    """Write the true value of the parameter of `series`, or nothing if it has none."""
    return numbers.number(results.truth(series), _decimals(results, series))


def _decimals(results: StudyResults, series: Series) -> int:
    """Use three decimals, or more for a parameter on so small a scale that they hide its spread."""
    spreads = [
        figure.value
        for (_, statistic), figure in results.figures(series).items()
        if statistic == "sd" and 10**-_MOST_DECIMALS < figure.value < math.inf
    ]
    spread = max(spreads, default=1.0)
    return _DECIMALS if spread >= 10**-_DECIMALS else numbers.decimals_showing(spread, 2)
