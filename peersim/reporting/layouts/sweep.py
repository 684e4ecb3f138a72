"""The tables of a sweep: one for each estimator, with a row for each design."""

from collections.abc import Sequence

from peersim.output import Panel, Table, Text, numbers
from peersim.output.names import parameter_label
from peersim.reporting import labels, notes
from peersim.reporting.layouts.grid import statistic_cell, truth_cell
from peersim.reporting.results import Results, Series
from peersim.simulation.processes.records import peer_effects
from peersim.simulation.store.record import DesignRecord

_STATISTICS = ("median", "robust_sd", "bias", "rmse", "coverage", *labels.TESTS)


def sweep_tables(results: Results, designs: Sequence[DesignRecord]) -> list[tuple[str, Table]]:
    """Return named tables for each estimator, and each of its main parameters."""
    rows: dict[tuple[str, str], list[Series]] = {}
    for design in designs:
        for estimator in dict.fromkeys(one.estimator for one in results.series(design.name)):
            for parameter in _main_parameters(results, design, estimator):
                series = Series(design.name, estimator, parameter)
                rows.setdefault((estimator, parameter), []).append(series)
    return [
        (f"{designs[0].family}_{estimator}_{parameter}", _table(results, members))
        for (estimator, parameter), members in rows.items()
    ]


def _main_parameters(results: Results, design: DesignRecord, estimator: str) -> list[str]:
    """The peer effect. A model without one has all its own, and a function the first it gives."""
    parameters = results.parameters(design.name, estimator)
    if results.omits_lambda(design.name, estimator):
        return parameters
    of_peers = [name for name in parameters if name in peer_effects(design.true_lambda)]
    return of_peers or parameters[:1]


def _table(results: Results, rows: Sequence[Series]) -> Table:
    first = rows[0]
    design = results.design(first.design)
    keys = list(dict.fromkeys(key for one in rows for key in results.design(one.design).swept))
    places = [(groups, one) for one in rows for groups in results.groups([one])]
    columns, remarks = _columns(results, rows, places)

    panels: dict[int, list[list[Text]]] = {groups: [] for groups in results.groups(rows)}
    for (groups, one), *cells in zip(places, *columns.values(), strict=True):
        swept = results.design(one.design).swept
        panels[groups].append([*(swept.get(key, "") for key in keys), *cells])
    return Table(
        (
            f"{labels.estimator_label(first.estimator)} estimates of ",
            parameter_label(first.parameter),
            f" across the designs of {design.family}",
        ),
        [*keys, *columns],
        [Panel(numbers.counted([groups], "group"), cells) for groups, cells in panels.items()],
        notes=[
            f"The designs differ in the swept keys. The first is {design.name}. "
            + design.description,
            *notes.other_models(results, rows),
            *remarks,
        ],
        label_columns=len(keys),
    )


def _columns(
    results: Results, rows: Sequence[Series], places: Sequence[tuple[int, Series]]
) -> tuple[dict[str, list[str]], list[str]]:
    """Return the columns that have something to show, by heading, and the notes on them."""
    columns = {
        "True value": [truth_cell(results, one) for _, one in places],
        "Tested value": [_null_cell(results, one) for _, one in places],
    }
    for statistic in _STATISTICS:
        cells = [statistic_cell(results, one, groups, statistic) for groups, one in places]
        columns[labels.STATISTICS[statistic]] = cells
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}

    shown = [name for name in _STATISTICS if labels.STATISTICS[name] in columns]
    unless = ", unless another is shown" if "Tested value" in columns else ""
    remarks = [
        f"Tests of the parameter are of its true value{unless}. {notes.definitions(shown)}",
        f"{notes.precision(results, rows)} Any other parameters {notes.in_summary(results)}.",
    ]
    for kind, (heading, meaning) in notes.IRREGULAR.items():
        shares = [notes.irregular_share(results, [one], groups, kind) for groups, one in places]
        if any(shares):
            columns[heading] = [numbers.percent(share) for share in shares]
            remarks.append(f"{heading}: {meaning}.")
    return columns, remarks


def _null_cell(results: Results, series: Series) -> str:
    null = results.design(series.design).null_lambda
    return "" if null is None else numbers.number(peer_effects(null).get(series.parameter))
