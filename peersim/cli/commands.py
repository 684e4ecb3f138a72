"""The commands. What each needs is imported only when it runs, so that help is quick."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import peersim
from peersim.cli import common
from peersim.cli.common import RESULT_FORMATS, TABLE_FORMATS, described, one_of, tell
from peersim.errors import ConfigError

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]
Reps = Annotated[
    int | None, typer.Option("--reps", metavar="N", help="Replications at each number of groups.")
]
Jobs = Annotated[int | None, described("N", "Processes. Default: every core.")]
Seed = Annotated[int | None, described("S", "Replaces the experiment's seed.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run that DIR holds.")]
Cluster = Annotated[str | None, described("ADDRESS", "A Dask scheduler to run on.")]
DesignName = Annotated[str | None, described("NAME", "Which design, if several.")]
Functions = Annotated[
    Path | None, described("FILE.py", "Run this file, and let experiments name its functions.")
]
Standalone = Annotated[bool, typer.Option("--standalone", help="A whole LaTeX or HTML document.")]
Specs = Annotated[
    Path | None, described("FILE", "A YAML file whose 'tables' or 'plots' replace the run's own.")
]

_FORMATS = "|".join(TABLE_FORMATS)
_FORMAT_HELP = "csv is the tables as laid out, with titles and notes. Tidy data: DIR/summary.csv."

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
command = app.command(cls=common.Command)


class _DeferredFit(TyperCommand):
    """Stands in the list of commands for `fit`, whose flags need the estimators, and so NumPy."""

    def make_context(self, *arguments: Any, **keywords: Any) -> Any:
        from peersim.cli.fit import FitCommand, with_estimator_flags

        alone = typer.Typer(add_completion=False, rich_markup_mode=None)
        alone.command(cls=FitCommand, help=self.help)(with_estimator_flags())
        return typer.main.get_command(alone).make_context(*arguments, **keywords)


@app.command("fit", cls=_DeferredFit)
def _fit() -> None:
    """Estimate peer effects from a data file."""


@command
def balance(
    data: common.DataFile,
    columns: Annotated[
        list[str], typer.Argument(metavar="COL...", help="Traits fixed before the assignment.")
    ],
    group: Annotated[str, described("COL[,COL]", "The group's id.")],
    pool: Annotated[str | None, described("COL[,COL]", "Within which groups were formed.")] = None,
    controls: Annotated[str | None, described("COL[,COL]", "Columns to hold fixed.")] = None,
    permutations: Annotated[int, described("N", "Reshuffles. Default: 2000.")] = 2000,
    seed: Annotated[int, described("S", "For the reshuffles. Default: 0.")] = 0,
    sep: common.Separator = None,
    decimal: common.DecimalMark = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
    format: common.ResultFormat = "text",
) -> None:
    """Test whether assignment to groups was random."""
    format = one_of("--format", format, RESULT_FORMATS)
    result = peersim.balance(
        data,
        columns,
        group=group,
        pool=pool,
        controls=controls,
        permutations=permutations,
        seed=seed,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    common.print_summary(result.summary(format))


@command
def run(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="Experiment files.")],
    groups: Annotated[str | None, described("50,100", "Numbers of groups.")] = None,
    replications: Reps = None,
    jobs: Jobs = None,
    seed: Seed = None,
    functions: Functions = None,
    out: Annotated[
        Path | None, described("DIR", "Default: results/ and the first file's stem.")
    ] = None,
    overwrite: Overwrite = False,
    cluster: Cluster = None,
) -> None:
    """Run experiments, or go on with a run that was stopped."""
    out = out or Path("results", configs[0].stem)
    study = peersim.run(
        configs,
        groups=_whole_numbers("--groups", groups),
        replications=replications,
        seed=seed,
        functions=functions,
        out=out,
        overwrite=overwrite,
        jobs=jobs,
        cluster=cluster,
    )
    _tell_what_was_written(study, out)
    print(study.table(), end="")


@command
def replicate(
    tables: Annotated[str | None, described("1,2", "Default: all seven.")] = None,
    replications: Reps = None,
    jobs: Jobs = None,
    seed: Seed = None,
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("results"),
    overwrite: Overwrite = False,
    cluster: Cluster = None,
) -> None:
    """Rerun the paper's Monte Carlo study, and compare it with the published tables."""
    from peersim.paper.designs import PAPER_TABLES

    numbers = _whole_numbers("--tables", tables)
    for number in numbers or ():
        one_of("--tables", str(number), list(map(str, PAPER_TABLES)))
    study = peersim.replicate(
        numbers,
        replications=replications,
        seed=seed,
        out=out,
        overwrite=overwrite,
        jobs=jobs,
        cluster=cluster,
    )
    _tell_what_was_written(study, out)
    print(study.table())
    print(study._comparison_table("text"), end="")


@command
def report(
    folder: Folder,
    format: Annotated[str, typer.Option(metavar=_FORMATS, help=_FORMAT_HELP)] = "text",
    standalone: Standalone = False,
    tables: Specs = None,
) -> None:
    """Print a run's tables. The run may be unfinished."""
    format = one_of("--format", format, TABLE_FORMATS)
    study = peersim.load(folder)
    if tables:
        study._ask_for("tables", tables)
    done, planned = study.completeness
    if done < planned:
        share = f"{100 * done // planned}%"
        tell(f"The run is unfinished: {done:,} of {planned:,} replications ({share}).")
    if done:
        print(study.table(format, standalone=standalone), end="")


@command
def compare(
    folder: Folder,
    every: Annotated[bool, typer.Option("--all", help="List the figures that agree too.")] = False,
    format: Annotated[str, typer.Option(metavar=_FORMATS)] = "text",
    standalone: Standalone = False,
) -> None:
    """Set a run's figures beside the paper's, and count those that agree."""
    format = one_of("--format", format, TABLE_FORMATS)
    print(peersim.load(folder)._comparison_table(format, every, standalone), end="")


@command
def plot(
    folder: Folder,
    format: Annotated[
        str, typer.Option(metavar="png,pdf,svg", help="One or more.")
    ] = "png,pdf,svg",
    out: Annotated[Path | None, described("DIR", "Default: DIR/plots.")] = None,
    tables: Specs = None,
) -> None:
    """Draw a run's plots, and print their paths."""
    from peersim.output.figures import FIGURE_FORMATS

    formats = [one_of("--format", word.strip(), FIGURE_FORMATS) for word in format.split(",")]
    study = peersim.load(folder)
    if tables:
        study._ask_for("plots", tables)
    for name, figure in study._all_plots():
        for suffix in formats:
            path = (out or folder / "plots") / f"{name}.{suffix}"
            common.save_plot(figure, path)
            print(path)


@command
def power(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="An experiment file.")],
    parameter: Annotated[
        str | None, described("NAME", 'What to detect, such as "peer(x)". Default: lambda.')
    ] = None,
    estimator: Annotated[str | None, described("NAME", "One of the file's estimators.")] = None,
    null_lambda: Annotated[
        float | None, described("X", "The λ tested. Default: the file's, or 0.")
    ] = None,
    target: Annotated[float, typer.Option(metavar="X", help="The power wanted.")] = 0.8,
    test: Annotated[
        str | None,
        described("NAME", "Default: score, or with --parameter or --estimator, that of fit."),
    ] = None,
    format: Annotated[str, typer.Option(metavar="text|json|markdown|latex|csv|html")] = "text",
    replications: Annotated[
        int, typer.Option("--reps", metavar="N", help="Replications for each point.")
    ] = 4000,
    max_groups: Annotated[int, typer.Option(metavar="N", help="The most to consider.")] = 20_000,
    design: DesignName = None,
    functions: Functions = None,
    seed: Seed = None,
    jobs: Jobs = None,
    plot: Annotated[Path | None, described("FILE", "Also draw it: PNG, PDF or SVG.")] = None,
) -> None:
    """Find how many groups a test needs to detect the experiment's λ, or another parameter."""
    format = one_of("--format", format, RESULT_FORMATS)
    common.check_plot(plot)
    result = peersim.power(
        config,
        parameter=parameter,
        estimator=estimator,
        null_lambda=null_lambda,
        target=target,
        test=test,
        replications=replications,
        max_groups=max_groups,
        design=design,
        functions=functions,
        seed=seed,
        jobs=jobs,
    )
    print(result.summary(format), end="")
    if plot:
        common.save_plot(result.plot(), plot)


@command
def simulate(
    config: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="An experiment file, or a run's folder.")
    ],
    out: Annotated[
        Path, described("FILE", "CSV, TSV, Parquet, Stata or Excel. Replaced if it exists.")
    ],
    groups: Annotated[int | None, described("R", "Default: the fewest.")] = None,
    replication: Annotated[int, typer.Option(metavar="K", help="Counted from 0.")] = 0,
    seed: Seed = None,
    design: DesignName = None,
    functions: Functions = None,
) -> None:
    """Write the sample of one replication to a file."""
    from peersim.studies import replay

    suffix = one_of("The suffix of --out", out.suffix[1:] or "csv", list(replay.WRITERS))
    chosen = replay.design_to_replay(config, groups, seed, design, functions)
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
    tell(f"Wrote {len(sample):,} rows to {out}.")


@command
def example_data() -> None:
    """Print a synthetic field experiment as CSV."""
    print(peersim.example_data().to_csv(index=False, lineterminator="\n"), end="")


def _whole_numbers(option: str, text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ConfigError(f"{option} takes whole numbers joined by commas, not '{text}'.") from None


def _tell_what_was_written(study: "peersim.Study", out: Path) -> None:
    failures = study.failures()
    if len(failures):
        first = failures.iloc[0]
        tell(
            f"Failed fits: {len(failures):,}, listed in {out / 'failures.csv'}. The first is by"
            f" {first.estimator} ({first.message}). To get its sample:\n  {first.replay}"
        )
    has_plots = any(one.plots for one in study._asked)
    others = ", the tables and the plots" if has_plots else " and the tables"
    tell(f"Wrote summary.csv{others} to {out}.")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"peersim {peersim.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Estimate peer effects with random group effects, and study the estimators by simulation."""
