"""`peersim plot`."""

from pathlib import Path
from typing import Annotated

import typer

from peersim.cli import common


def plot(
    folder: common.Folder,
    format: Annotated[
        str, typer.Option(metavar="png,pdf,svg", help="One or more.")
    ] = "png,pdf,svg",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: DIR/plots.")] = None,
) -> None:
    """Draw a run's plots, and print their paths."""
    from peersim.output.figures import FIGURE_FORMATS, save
    from peersim.studies.reports import all_plots
    from peersim.studies.stored import StoredRun

    formats = [
        common.one_of("--format", word.strip(), FIGURE_FORMATS) for word in format.split(",")
    ]
    stored = StoredRun.open(folder)
    for name, figure in all_plots(stored.results, stored.draws):
        for suffix in formats:
            path = (out or folder / "plots") / f"{name}.{suffix}"
            with common.writing(path):
                save(figure, path)
            print(path)
