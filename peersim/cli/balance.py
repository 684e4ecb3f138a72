"""`peersim balance`."""

from typing import Annotated

import typer

from peersim.cli import common
from peersim.cli.common import described


def balance(
    data: common.DataFile,
    columns: Annotated[
        list[str], typer.Argument(metavar="COL...", help="Traits fixed before the assignment.")
    ],
    group: Annotated[str, described("COL[,COL]", "The group's id.")],
    pool: Annotated[str | None, described("COL[,COL]", "Within which groups were formed.")] = None,
    controls: Annotated[str | None, described("COL[,COL]", "Columns to hold fixed.")] = None,
    permutations: Annotated[int, described("N", "Reshuffles. Default: 2000.")] = 2000,
    seed: Annotated[int, described("S", "For the reshuffles. Default: 0.")] = 0,
    sep: common.Separator = None,
    decimal: common.DecimalMark = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
    format: common.ResultFormat = "text",
) -> None:
    """Test whether assignment to groups was random."""
    from peersim.fitting.balance import balance as test

    format = common.one_of("--format", format, common.RESULT_FORMATS)
    result = test(
        data,
        columns,
        group=group,
        pool=pool,
        controls=controls,
        permutations=permutations,
        seed=seed,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    common.print_summary(result.summary(format))
