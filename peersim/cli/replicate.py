"""`peersim replicate`."""

from pathlib import Path
from typing import Annotated

import typer

from peersim.cli import common


def replicate(
    tables: Annotated[str | None, typer.Option(metavar="1,2", help="Default: all seven.")] = None,
    reps: common.Reps = None,
    jobs: common.Jobs = None,
    seed: common.Seed = None,
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("results"),
    overwrite: common.Overwrite = False,
    cluster: common.Cluster = None,
) -> None:
    """Rerun the paper's Monte Carlo study, and compare it with the published tables."""
    from peersim.output import render
    from peersim.paper import comparison
    from peersim.paper.designs import configs
    from peersim.simulation.config.experiment import designs_of
    from peersim.studies import reports

    files = configs(common.whole_numbers("--tables", tables))
    designs = designs_of(files, replications=reps, seed=seed)
    results = common.run_into(out, designs, overwrite, jobs, cluster).results
    shown = [*reports.tables(results).values(), *comparison.compare(results).tables()]
    print(render(shown, "text"), end="")
