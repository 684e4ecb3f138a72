"""The commands on experiments and their runs. Each imports what it needs when it is called."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from peersim.cli.common import (
    RESULT_FORMATS,
    TABLE_FORMATS,
    check_plot,
    one_of,
    save_plot,
    tell,
    writing,
)
from peersim.errors import ConfigError

if TYPE_CHECKING:
    from peersim.simulation.config.design import Design
    from peersim.studies.stored import StoredRun

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]
Reps = Annotated[
    int | None, typer.Option("--reps", metavar="N", help="Replications at each number of groups.")
]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Processes. Default: every core.")]
Seed = Annotated[int | None, typer.Option(metavar="S", help="Replaces the experiment's seed.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run that DIR holds.")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")]
DesignName = Annotated[str | None, typer.Option(metavar="NAME", help="Which design, if several.")]
Standalone = Annotated[bool, typer.Option("--standalone", help="A whole LaTeX or HTML document.")]
TableFormat = Annotated[str, typer.Option(metavar="|".join(TABLE_FORMATS))]
PlotFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also draw it: PNG, PDF or SVG.")
]

_FORMAT_HELP = "csv is the tables as laid out, with titles and notes. Tidy data: DIR/summary.csv."


def run(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="Experiment files.")],
    groups: Annotated[str | None, typer.Option(metavar="50,100", help="Numbers of groups.")] = None,
    replications: Reps = None,
    jobs: Jobs = None,
    seed: Seed = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: results/ and the first file's stem."),
    ] = None,
    overwrite: Overwrite = False,
    cluster: Cluster = None,
) -> None:
    """Run experiments, or go on with a run that was stopped."""
    from peersim.simulation.config.experiment import designs_of
    from peersim.studies.study import Study

    counts = _whole_numbers("--groups", groups)
    designs = designs_of(configs, groups=counts, replications=replications, seed=seed)
    folder = out or Path("results", configs[0].stem)
    print(Study(_run_into(folder, designs, overwrite, jobs, cluster)).table(), end="")


def replicate(
    tables: Annotated[str | None, typer.Option(metavar="1,2", help="Default: all seven.")] = None,
    replications: Reps = None,
    jobs: Jobs = None,
    seed: Seed = None,
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("results"),
    overwrite: Overwrite = False,
    cluster: Cluster = None,
) -> None:
    """Rerun the paper's Monte Carlo study, and compare it with the published tables."""
    from peersim.output import render
    from peersim.paper import comparison
    from peersim.paper.designs import PAPER_TABLES, configs
    from peersim.simulation.config.experiment import designs_of
    from peersim.studies import reports

    numbers = _whole_numbers("--tables", tables)
    for number in numbers or ():
        one_of("--tables", str(number), list(map(str, PAPER_TABLES)))
    files = configs(numbers)
    designs = designs_of(files, replications=replications, seed=seed)
    results = _run_into(out, designs, overwrite, jobs, cluster).results
    every = [*reports.tables(results).values(), *comparison.compare(results).tables()]
    print(render(every, "text"), end="")


def report(
    folder: Folder,
    format: Annotated[
        str, typer.Option(metavar="|".join(TABLE_FORMATS), help=_FORMAT_HELP)
    ] = "text",
    standalone: Standalone = False,
) -> None:
    """Print a run's tables. The run may be unfinished."""
    from peersim.studies.running import load

    format = one_of("--format", format, TABLE_FORMATS)
    study = load(folder)
    done, planned = study.completeness
    if done < planned:
        share = f"{100 * done // planned}%"
        tell(f"The run is unfinished: {done:,} of {planned:,} replications ({share}).")
    if done:
        print(study.table(format, standalone=standalone), end="")


def compare(
    folder: Folder,
    every: Annotated[bool, typer.Option("--all", help="List the figures that agree too.")] = False,
    format: TableFormat = "text",
    standalone: Standalone = False,
) -> None:
    """Set a run's figures beside the paper's, and count those that agree."""
    from peersim.output import render
    from peersim.paper import comparison
    from peersim.studies.stored import StoredRun

    format = one_of("--format", format, TABLE_FORMATS)
    tables = comparison.compare(StoredRun.open(folder).results).tables(every)
    print(render(tables, format, standalone=standalone), end="")


def plot(
    folder: Folder,
    format: Annotated[
        str, typer.Option(metavar="png,pdf,svg", help="One or more.")
    ] = "png,pdf,svg",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: DIR/plots.")] = None,
) -> None:
    """Draw a run's plots, and print their paths."""
    from peersim.output.figures import FIGURE_FORMATS
    from peersim.studies.reports import all_plots
    from peersim.studies.stored import StoredRun

    formats = [one_of("--format", word.strip(), FIGURE_FORMATS) for word in format.split(",")]
    stored = StoredRun.open(folder)
    for name, figure in all_plots(stored.results, stored.draws):
        for suffix in formats:
            path = (out or folder / "plots") / f"{name}.{suffix}"
            save_plot(figure, path)
            print(path)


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
    design: DesignName = None,
    seed: Seed = None,
    jobs: Jobs = None,
    plot: PlotFile = None,
) -> None:
    """Find how many groups a test needs to detect the experiment's λ."""
    from peersim.studies import planning

    format = one_of("--format", format, RESULT_FORMATS)
    check_plot(plot)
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
        save_plot(result.plot(), plot)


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
    seed: Seed = None,
    design: DesignName = None,
) -> None:
    """Write the sample of one replication to a file."""
    from peersim.studies import replay

    suffix = one_of("The suffix of --out", out.suffix[1:] or "csv", list(replay.WRITERS))
    chosen = replay.design_to_replay(config, groups, seed, design)
    data = chosen.process.data_file
    if data and out.exists() and out.samefile(data):
        raise ConfigError(f"{out} is the experiment's own data. Give --out another file.")
    sample = replay.sample_of(chosen, replication)
    with writing(out):
        try:
            replay.WRITERS[suffix](sample, out)
        except (ValueError, TypeError, NotImplementedError) as error:
            reason = " ".join(str(error).split())
            raise ConfigError(f"Cannot write {out}: {reason:.200}. CSV holds any column.") from None
    tell(f"Wrote {len(sample):,} rows to {out}.")


def _whole_numbers(option: str, text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ConfigError(f"{option} takes whole numbers joined by commas, not '{text}'.") from None


def _run_into(
    out: Path, designs: "Sequence[Design]", overwrite: bool, jobs: int | None, cluster: str | None
) -> "StoredRun":
    from peersim.settings import parse
    from peersim.simulation.execution.runner import Resources
    from peersim.studies.running import run_designs

    resources = parse(Resources, {"jobs": jobs, "cluster": cluster})
    stored = run_designs(designs, resources, out, overwrite)
    failures = stored.failures
    if len(failures):
        first = failures.iloc[0]
        tell(
            f"Failed fits: {len(failures):,}, listed in {out / 'failures.csv'}. The first is by"
            f" {first.estimator} ({first.message}). To get its sample:\n  {first.replay}"
        )
    tell(f"Wrote summary.csv and the tables to {out}.")
    return stored
