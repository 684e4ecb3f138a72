"""The commands. Each imports what it needs when it runs, so that help is quick."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from peersim.cli import (
    balance,
    compare,
    example_data,
    flags,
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


class _DeferredFit(TyperCommand):
    """Stands in the list of commands for `fit`, whose flags need the estimators, and so NumPy."""

    def make_context(self, *arguments: Any, **keywords: Any) -> Any:
        from peersim.cli.fit import with_estimator_flags

        alone = typer.Typer(add_completion=False, rich_markup_mode=None)
        alone.command(cls=flags.FitCommand, help=self.help)(with_estimator_flags())
        return typer.main.get_command(alone).make_context(*arguments, **keywords)


@app.command("fit", cls=_DeferredFit)
def _fit() -> None:
    """Estimate peer effects from a data file."""


for _command in (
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
    app.command(cls=flags.Command)(_command)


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
