"""The command line. Commands import what they need when they run, so that help is quick."""

import io
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from peersim.cli import compare, fit, plot, power, replicate, report, run, simulate
from peersim.cli.common import tell
from peersim.errors import PeersimError, PeersimWarning

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    fit.fit,
    run.run,
    replicate.replicate,
    report.report,
    compare.compare,
    plot.plot,
    power.power,
    simulate.simulate,
):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"peersim {version('peersim')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Estimate peer effects with random group effects, and study the estimators by simulation."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8")  # Tables hold λ, whatever the locale.
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # A job scheduler's Ctrl-C.
    standard = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, PeersimWarning):
            tell(f"Warning: {message}")
        else:
            standard(message, category, *rest, **more)

    warnings.showwarning = show
    try:
        app(prog_name="peersim")
    except PeersimError as error:
        tell(f"Error: {error}")
        sys.exit(2)
    except MemoryError:
        tell("Error: out of memory. Use fewer --jobs, or a formula with fewer dummies.")
        sys.exit(1)
