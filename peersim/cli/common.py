"""What several commands share."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from peersim.errors import ConfigError, offer
from peersim.wording import on_command_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from peersim.printing import Printout

TABLE_FORMATS = ("text", "markdown", "latex", "csv", "html")
RESULT_FORMATS = (*TABLE_FORMATS, "json")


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


class Command(TyperCommand):
    """A command whose refusals name a setting by the flag that was typed.

    Each parameter has the name of the setting that it gives, whatever its flag is called.
    """

    def invoke(self, ctx: Any) -> Any:
        flags = {}
        for parameter in self.params:
            name = str(parameter.name)
            is_flag = parameter.param_type_name == "option"
            if is_flag and ctx.get_parameter_source(name).name == "COMMANDLINE":
                is_negated = ctx.params[name] is False and parameter.secondary_opts
                flags[name] = parameter.secondary_opts[0] if is_negated else parameter.opts[0]
        with on_command_line(flags):
            return super().invoke(ctx)


def tell(message: str) -> None:
    print(message, file=sys.stderr)


def print_summary(summary: "Printout") -> None:
    """Print a table, and on standard error the notes that it has no place for."""
    print(summary, end="")
    for note in summary.advice:
        tell(f"Note: {note}")


def one_of(option: str, value: str, choices: Sequence[str]) -> str:
    if value.lower() not in choices:
        raise ConfigError(f"{option} cannot be '{value}'. {offer(choices)}")
    return value.lower()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise ConfigError(f"Cannot write {path}: {error.strerror or error}.") from None


def check_plot(path: Path | None) -> None:
    """Refuse a wrong suffix before the work, not after it."""
    if path is not None:
        from peersim.output.figures import FIGURE_FORMATS

        one_of("The suffix of --plot", path.suffix.lstrip("."), FIGURE_FORMATS)


def save_plot(figure: "Figure", path: Path) -> None:
    from peersim.output.figures import save

    with writing(path):
        save(figure, path)
