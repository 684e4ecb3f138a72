"""`peersim simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from peersim.cli import common
from peersim.errors import ConfigError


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
    chosen = replay.choose(config, groups, seed, design)
    data = chosen.process.data_file
    if data and out.exists() and out.samefile(data):
        raise ConfigError(f"{out} is the experiment's own data. Give --out another file.")
    sample = replay.sample_of(chosen, replication)
    with common.writing(out):
        try:
            replay.WRITERS[suffix](sample, out)
        except (ValueError, TypeError, NotImplementedError) as error:
            reason = " ".join(str(error).split())
            raise ConfigError(f"Cannot write {out}: {reason:.200}. CSV holds any column.") from None
    common.tell(f"Wrote {len(sample):,} rows to {out}.")
