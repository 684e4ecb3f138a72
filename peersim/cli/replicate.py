"""`peersim replicate`."""

from pathlib import Path
from typing import Annotated

import typer

from peersim.cli import common


def replicate(
    tables: Annotated[str | None, typer.Option(metavar="1,2", help="Default: all seven.")] = None,
    replications: common.Reps = None,
    jobs: common.Jobs = None,
    seed: common.Seed = None,
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("results"),
    overwrite: common.Overwrite = False,
    cluster: common.Cluster = None,
) -> None:
    """Rerun the paper's Monte Carlo study, and compare it with the published tables."""
    from peersim.output import render
    from peersim.paper import comparison
    from peersim.paper.designs import PAPER_TABLES, configs
    from peersim.simulation.config.experiment import designs_of
    from peersim.studies import reports

    numbers = common.whole_numbers("--tables", tables)
    for number in numbers or ():
        common.one_of("--tables", str(number), list(map(str, PAPER_TABLES)))
    files = configs(numbers)
    designs = designs_of(files, replications=replications, seed=seed)
    results = common.run_into(out, designs, overwrite, jobs, cluster).results
    shown = [*reports.tables(results).values(), *comparison.compare(results).tables()]
    print(render(shown, "text"), end="")
