"""The commands. Each imports what it needs when it runs, so that help is quick."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from peersim.cli import studies
from peersim.cli.balance import balance
from peersim.cli.common import Command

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
        from peersim.cli.fit import FitCommand, with_estimator_flags

        alone = typer.Typer(add_completion=False, rich_markup_mode=None)
        alone.command(cls=FitCommand, help=self.help)(with_estimator_flags())
        return typer.main.get_command(alone).make_context(*arguments, **keywords)


@app.command("fit", cls=_DeferredFit)
def _fit() -> None:
    """Estimate peer effects from a data file."""


def example_data() -> None:
    """Print a synthetic field experiment as CSV."""
    from peersim import example

    print(example.example_data().to_csv(index=False, lineterminator="\n"), end="")


for _command in (
    balance,
    studies.run,
    studies.replicate,
    studies.report,
    studies.compare,
    studies.plot,
    studies.power,
    studies.simulate,
    example_data,
):
    app.command(cls=Command)(_command)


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
