"""The tables of a user's own design: every estimator, parameter and statistic."""

from peersim.output import Table
from peersim.reporting import labels
from peersim.reporting.layouts.grid import Column, grid_table
from peersim.reporting.results import Results, Series
from peersim.simulation.store.record import DesignRecord

_MOST_COLUMNS = 11


def design_tables(results: Results, design: DesignRecord) -> list[Table]:
    """Return one table, or several if the design has too many series for one."""
    blocks = _blocks(results.series(design.name))
    tables = []
    for part, block in enumerate(blocks, start=1):
        title = f"Simulation results for {design.name}"
        if len(blocks) > 1:
            title += f" (part {part} of {len(blocks)})"
        columns = [Column(one, (labels.estimator_label(one.estimator),)) for one in block]
        has_lambda = not all(results.omits_lambda(one.design, one.estimator) for one in block)
        remarks = [f"{design.description} {_hypothesis(design, has_lambda)}"]
        tables.append(grid_table(results, title, columns, list(labels.STATISTICS), remarks))
    return tables


def _hypothesis(design: DesignRecord, has_lambda: bool) -> str:
    if design.null_lambda is None or not has_lambda:
        return "Tests of a parameter are of its true value."
    return (
        f"Tests of λ are of λ = {design.null_lambda:g}, which is not its true value, "
        "so their rejection rates measure power. Coefficients and variances are tested at their "
        "true values."
    )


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
