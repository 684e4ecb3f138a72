"""The commands. Each imports what it needs when it runs, so that help is quick."""

from typing import Annotated

import typer

from peersim.cli import (
    balance,
    common,
    compare,
    example_data,
    fit,
    plot,
    power,
    replicate,
    report,
    run,
    simulate,
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    fit.fit,
    balance.balance,
    run.run,
    replicate.replicate,
    report.report,
    compare.compare,
    plot.plot,
    power.power,
    simulate.simulate,
    example_data.example_data,
):
    app.command()(common.naming_flags(_command))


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
