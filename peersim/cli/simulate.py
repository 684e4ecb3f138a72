"""`peersim simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from peersim.cli import common


def simulate(
    config: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="An experiment file, or a run's folder.")
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="CSV, TSV, Parquet, Stata or Excel. Replaced if it exists."
        ),
    ],
    groups: Annotated[int | None, typer.Option(metavar="R", help="Default: the fewest.")] = None,
    replication: Annotated[int, typer.Option(metavar="K", help="Counted from 0.")] = 0,
    seed: common.Seed = None,
    design: common.DesignName = None,
) -> None:
    """Write the sample of one replication to a file."""
    from peersim.studies import replay

    suffix = common.one_of("The suffix of --out", out.suffix[1:] or "csv", list(replay.WRITERS))
    sample = replay.simulate(
        config, groups=groups, replication=replication, seed=seed, design=design
    )
    with common.writing(out):
        replay.WRITERS[suffix](sample, out)
    common.tell(f"Wrote {len(sample):,} rows to {out}.")
