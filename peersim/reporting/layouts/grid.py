"""A table with a column for each series and a panel for each number of groups, and its cells."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from peersim.output import Panel, Table, Text, numbers
from peersim.output.names import parameter_label
from peersim.reporting import labels, notes
from peersim.reporting.results import Results, Series

_BRACKETS = {"robust_sd": "({})", "sd": "[{}]"}

_DECIMALS = 3
_MOST_DECIMALS = 9
_RATES = ("coverage", *labels.TESTS)


@dataclass(frozen=True)
class Column:
    """A series, the headings above its parameter, and the statistics it leaves blank."""

    series: Series
    headings: tuple[str, ...]
    hidden: tuple[str, ...] = ()


def grid_table(
    results: Results,
    title: Text,
    columns: Sequence[Column],
    statistics: Sequence[str],
    remarks: Sequence[Text],
) -> Table:
    """Lay out `columns`, with `remarks` among the notes. A row with no figures is left out."""
    series = [column.series for column in columns]
    truths = [truth_cell(results, one) for one in series]
    panels = [Panel(None, [["True value", *truths]])] if any(truths) else []
    untested = [column.series for column in columns if "rejection" in column.hidden]
    shown = set()
    for groups in results.groups(series):
        rows = []
        for statistic in statistics:
            cells = [_cell(results, column, groups, statistic) for column in columns]
            if any(cells):
                rows.append([labels.STATISTICS[statistic], *cells])
                shown.add(statistic)
        panels.append(Panel(_panel_title(results, series, groups), rows))
    return Table(
        title,
        ["", *(parameter_label(one.parameter) for one in series)],
        panels,
        _spanners(columns),
        [
            *remarks,
            *notes.other_models(results, series),
            f"{notes.definitions(shown)} {notes.precision(results, series, untested)}".lstrip(),
            *notes.irregular_fits(results, _fits(columns)),
        ],
    )


def _cell(results: Results, column: Column, groups: int, statistic: str) -> str:
    if statistic in column.hidden:
        return ""
    cell = statistic_cell(results, column.series, groups, statistic)
    return cell if cell in ("", "n/a") else _BRACKETS.get(statistic, "{}").format(cell)


def _panel_title(results: Results, series: Sequence[Series], groups: int) -> str:
    designs = [results.design(name) for name in {one.design for one in series}]
    title = numbers.counted([groups], "group")
    if len(designs) == 1 and designs[0].mean_size:
        title += f", {round(groups * designs[0].mean_size):,} observations on average"
    planned = [design for design in designs if (design.name, groups) in results.done]
    if any(results.done[design.name, groups] < design.replications for design in planned):
        done = [results.done[design.name, groups] for design in planned]
        title += f" ({numbers.counted(done, 'replication')} so far)"
    return title


def _spanners(columns: Sequence[Column]) -> list[list[tuple[Text, int]]]:
    """Merge neighbouring headings that are equal and have the same headings above them."""
    rows = []
    for depth in range(1, len(columns[0].headings) + 1):
        runs = groupby(column.headings[:depth] for column in columns)
        row: list[tuple[Text, int]] = [(path[-1], len(list(run))) for path, run in runs]
        rows.append([("", 1), *row])
    return rows


def _fits(columns: Sequence[Column]) -> dict[str, list[Series]]:
    """Name each estimator in each design by its headings, and list its series."""
    fits = defaultdict(list)
    for column in columns:
        fits[", ".join(column.headings)].append(column.series)
    return fits


def statistic_cell(results: Results, series: Series, groups: int, statistic: str) -> str:
    """Write a figure of `series`, or nothing if the run does not have it."""
    figure = results.figures(series).get((groups, statistic))
    if figure is None:
        return ""
    decimals = _DECIMALS if statistic in _RATES else _decimals(results, series)
    return numbers.number(figure.value, decimals)


def truth_cell(results: Results, series: Series) -> str:
    """Write the true value of the parameter of `series`, or nothing if it has none."""
    return numbers.number(results.truth(series), _decimals(results, series))


def _decimals(results: Results, series: Series) -> int:
    """Use three decimals, or more for a parameter on so small a scale that they hide its spread."""
    spreads = [
        figure.value
        for (_, statistic), figure in results.figures(series).items()
        if statistic == "sd" and 10**-_MOST_DECIMALS < figure.value < math.inf
    ]
    spread = max(spreads, default=1.0)
    return _DECIMALS if spread >= 10**-_DECIMALS else numbers.decimals_showing(spread, 2)
