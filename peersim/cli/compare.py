"""`peersim compare`."""

from typing import Annotated

import typer

from peersim.cli import common


def compare(
    folder: common.Folder,
    every: Annotated[bool, typer.Option("--all", help="List the figures that agree too.")] = False,
    format: common.TableFormat = "text",
    standalone: common.Standalone = False,
) -> None:
    """Set a run's figures beside the paper's, and count those that agree."""
    from peersim.output import render
    from peersim.paper import comparison
    from peersim.studies.stored import StoredRun

    format = common.one_of("--format", format, common.TABLE_FORMATS)
    tables = comparison.compare(StoredRun.open(folder).results).tables(every)
    print(render(tables, format, standalone=standalone), end="")
