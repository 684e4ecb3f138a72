"""`peersim power`."""

from pathlib import Path
from typing import Annotated

import typer

from peersim.cli import common


def power(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="An experiment file.")],
    null_lambda: Annotated[
        float | None, typer.Option(metavar="X", help="The λ tested. Default: the file's, or 0.")
    ] = None,
    target: Annotated[float, typer.Option(metavar="X", help="The power wanted.")] = 0.8,
    test: Annotated[str, typer.Option(metavar="NAME", help="score, robust_lr or lr.")] = "score",
    format: Annotated[str, typer.Option(metavar="text|json|markdown|latex|csv|html")] = "text",
    replications: Annotated[
        int, typer.Option("--reps", metavar="N", help="Replications for each point.")
    ] = 4000,
    max_groups: Annotated[int, typer.Option(metavar="N", help="The most to consider.")] = 20_000,
    design: common.DesignName = None,
    seed: common.Seed = None,
    jobs: common.Jobs = None,
    plot: common.PlotFile = None,
) -> None:
    """Find how many groups a test needs to detect the experiment's λ."""
    from peersim.studies import planning

    format = common.one_of("--format", format, [*common.TABLE_FORMATS, "json"])
    common.check_plot(plot)
    result = planning.power(
        config,
        null_lambda=null_lambda,
        target=target,
        test=test,
        replications=replications,
        max_groups=max_groups,
        design=design,
        seed=seed,
        jobs=jobs,
    )
    print(result.summary(format), end="")
    if plot:
        common.save_plot(result.plot(), plot)
