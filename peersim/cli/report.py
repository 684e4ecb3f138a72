"""`peersim report`."""

from typing import Annotated

import typer

from peersim.cli import common

_FORMAT_HELP = "csv is the tables as laid out, with titles and notes. Tidy data: DIR/summary.csv."


def report(
    folder: common.Folder,
    format: Annotated[
        str, typer.Option(metavar="|".join(common.TABLE_FORMATS), help=_FORMAT_HELP)
    ] = "text",
    standalone: common.Standalone = False,
) -> None:
    """Print a run's tables. The run may be unfinished."""
    from peersim.studies.running import load

    format = common.one_of("--format", format, common.TABLE_FORMATS)
    study = load(folder)
    done, planned = study.completeness
    if done < planned:
        share = f"{100 * done // planned}%"
        common.tell(f"The run is unfinished: {done:,} of {planned:,} replications ({share}).")
    if done:
        print(study.table(format, standalone=standalone), end="")
