"""The flags of `peersim fit` that choose an estimator and set its options, from the registry."""

from inspect import Parameter
from typing import Annotated, Any

import typer

from peersim.cli.common import described
from peersim.estimators import ESTIMATORS
from peersim.estimators.options import Option, options_of


def estimator_flags() -> list[Parameter]:
    """As parameters of a Typer command. One that is not typed is None."""
    by_name: dict[str, dict[str, Option]] = {}  # and then by estimator
    for estimator, kind in ESTIMATORS.items():
        for name, option in options_of(kind).items():
            by_name.setdefault(name, {})[estimator] = option

    choice = described("NAME", f"One of {', '.join(ESTIMATORS)}. Default: qmle.")
    flags = [_flag("estimator", Annotated[str | None, choice])]
    for name, options in by_name.items():
        if all(option.is_switch for option in options.values()):
            flags.append(_flag(name, Annotated[bool | None, typer.Option(help=_help(options))]))
        else:
            flags.append(_flag(name, Annotated[str | None, described("VALUE", _help(options))]))
    return flags


def _flag(name: str, annotation: Any) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _help(options: dict[str, Option]) -> str:
    """The option's meaning, and the values that each estimator takes."""
    estimators: dict[str, dict[str, list[str]]] = {}  # by meaning, and then by values
    for estimator, option in options.items():
        estimators.setdefault(option.meaning, {}).setdefault(option.values, []).append(estimator)
    sentences = []
    for meaning, by_values in estimators.items():
        sentences.append(meaning)
        for values, names in by_values.items():
            who = "all" if len(names) == len(ESTIMATORS) else ", ".join(names)
            sentences.append(f"For {who}: {values}." if values else f"For {who}.")
    return " ".join(sentences)
