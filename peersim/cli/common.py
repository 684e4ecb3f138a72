"""What several commands share."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from peersim.errors import ConfigError, offer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from peersim.fitting.shown import Shown
    from peersim.simulation.config.design import Design
    from peersim.studies.stored import StoredRun

TABLE_FORMATS = ("text", "markdown", "latex", "csv", "html")


def described(metavar: str, help: str) -> Any:
    """An option whose help states its own default."""
    return typer.Option(metavar=metavar, help=help, show_default=False)


DataFile = Annotated[
    Path, typer.Argument(metavar="DATA", help="A CSV, TSV, Excel, Stata, SPSS or Parquet file.")
]
Separator = Annotated[str | None, described("C", "The file's separator.")]
DecimalMark = Annotated[str | None, described("C", "The file's decimal mark.")]
Encoding = Annotated[str | None, described("NAME", "The file's encoding.")]
Sheet = Annotated[str | None, described("NAME", "The Excel sheet.")]
ResultFormat = Annotated[str, described("KIND", "text, markdown, latex, csv, html or json.")]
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


def tell(message: str) -> None:
    print(message, file=sys.stderr)


def print_summary(summary: "Shown") -> None:
    """Print a table, and on standard error the notes that it has no place for."""
    print(summary, end="")
    for note in summary.advice:
        tell(f"Note: {note}")


def one_of(option: str, value: str, choices: Sequence[str]) -> str:
    if value.lower() not in choices:
        raise ConfigError(f"{option} cannot be '{value}'. {offer(choices)}")
    return value.lower()


def whole_numbers(option: str, text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ConfigError(f"{option} takes whole numbers joined by commas, not '{text}'.") from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise ConfigError(f"Cannot write {path}: {error.strerror or error}.") from None


def run_into(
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


def check_plot(path: Path | None) -> None:
    """Refuse a wrong suffix before the work, not after it."""
    if path is not None:
        from peersim.output.figures import FIGURE_FORMATS

        one_of("The suffix of --plot", path.suffix.lstrip("."), FIGURE_FORMATS)


def save_plot(figure: "Figure", path: Path) -> None:
    from peersim.output.figures import save

    with writing(path):
        save(figure, path)
