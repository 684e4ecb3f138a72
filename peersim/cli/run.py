"""`peersim run`."""

from pathlib import Path
from typing import Annotated

import typer

from peersim.cli import common


def run(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="Experiment files.")],
    groups: Annotated[str | None, typer.Option(metavar="50,100", help="Numbers of groups.")] = None,
    replications: common.Reps = None,
    jobs: common.Jobs = None,
    seed: common.Seed = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: results/ and the first file's stem."),
    ] = None,
    overwrite: common.Overwrite = False,
    cluster: common.Cluster = None,
) -> None:
    """Run experiments, or go on with a run that was stopped."""
    from peersim.simulation.config.experiment import designs_of
    from peersim.studies.study import Study

    counts = common.whole_numbers("--groups", groups)
    designs = designs_of(configs, groups=counts, replications=replications, seed=seed)
    folder = out or Path("results", configs[0].stem)
    print(Study(common.run_into(folder, designs, overwrite, jobs, cluster)).table(), end="")
