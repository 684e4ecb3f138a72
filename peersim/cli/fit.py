"""`peersim fit`. It reads the registry of estimators, so it is imported only when it is called."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from peersim.cli import common
from peersim.cli.common import described as _option
from peersim.cli.estimator_flags import estimator_flags
from peersim.errors import ConfigError
from peersim.estimators import estimators_that
from peersim.fitting import entry
from peersim.fitting.checking.check import CheckSettings
from peersim.fitting.postestimation.hypotheses import AnyTest
from peersim.output.names import outside_brackets
from peersim.settings import parse


def with_estimator_flags() -> Callable[..., None]:
    """`fit`, with a signature that spells out its `options`, from which Typer makes the flags."""

    @wraps(fit)
    def command(**arguments: Any) -> None:
        fit(**arguments)

    *own, _ = inspect.signature(fit).parameters.values()
    names = {parameter.name for parameter in own}
    flags = [flag for flag in estimator_flags() if flag.name not in names]
    command.__dict__["__signature__"] = inspect.Signature([*own, *flags])
    return command


def fit(
    data: common.DataFile,
    formula: Annotated[str, typer.Argument(metavar="FORMULA", help='Such as "y ~ x1 + peer(x2)".')],
    group: Annotated[str, _option("COL[,COL]", "The group's id.")],
    category: Annotated[str | None, _option("COL", "Each value gets its own variance.")] = None,
    size: Annotated[
        str | None, _option("COL", f"True group sizes ({estimators_that('takes_true_sizes')}).")
    ] = None,
    instrument: Annotated[
        str | None,
        _option(
            "TEXT", 'For 2sls, terms such as "peer(x)". For graham, a column, or the category.'
        ),
    ] = None,
    cluster_by: Annotated[str | None, _option("COL[,COL]", "A coarser unit to cluster by.")] = None,
    level: Annotated[float, _option("X", "Of confidence intervals. Default: 0.95.")] = 0.95,
    restrict: Annotated[
        list[str] | None, _option("TEXT", 'A Wald test, such as "x1 = x3".')
    ] = None,
    permute: Annotated[
        list[str] | None, _option("TERM", 'A permutation test, such as of "peer(x)".')
    ] = None,
    permutations: Annotated[int, _option("N", "For --permute. Default: 2000.")] = 2000,
    replications: Annotated[
        int | None,
        typer.Option("--check", metavar="REPS", help="Simulate the fit's bias and coverage."),
    ] = None,
    seed: Annotated[int, _option("S", "For --check and --permute. Default: 0.")] = 0,
    error: Annotated[
        str, _option("NAME[,KEY=X]", "For --check, such as student_t,df=6. Default: normal.")
    ] = "normal",
    jobs: Annotated[int | None, _option("N", "Processes for --check.")] = None,
    sep: common.Separator = None,
    decimal: common.DecimalMark = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
    format: common.ResultFormat = "text",
    label: Annotated[
        list[str] | None, _option("NAME=TEXT", 'Rename a term, as in "x=Baseline score".')
    ] = None,
    all_terms: Annotated[
        bool, typer.Option("--all-terms", help="List every dummy of a long run.")
    ] = False,
    sensitivity: Annotated[
        bool | None,
        typer.Option(help="List the refits behind the cautious interval, or skip them all (qmle)."),
    ] = None,
    effects: Annotated[
        bool, typer.Option("--effects", help="Show the implied effects, not the coefficients.")
    ] = False,
    digits: Annotated[int | None, _option("N", "Decimals in the table.")] = None,
    stars: Annotated[bool, typer.Option("--stars", help="Star p < 0.1, 0.05 and 0.01.")] = False,
    plot: Annotated[Path | None, _option("FILE", "Draw the profile likelihood (qmle).")] = None,
    **options: Any,
) -> None:
    format = common.one_of("--format", format, [*common.TABLE_FORMATS, "json"])
    common.check_plot(plot)
    check: dict[str, Any] = {}
    if replications is not None:
        check = {"replications": replications, "seed": seed, "jobs": jobs}
        check["error"] = _distribution(error)
        parse(CheckSettings, check)  # Refuse them before the fit.
    labels = dict(map(_name_and_label, label or ()))
    if options["categories"]:  # It is the default, and a user's function need not take it.
        del options["categories"]
    result = entry.fit(
        formula,
        data,
        group=group,
        category=category,
        size=size,
        instrument=instrument,
        cluster_by=cluster_by,
        level=level,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        **{name: value for name, value in options.items() if value is not None},
    )
    summary = partial(
        result.summary,
        format,
        labels=labels,
        all_terms=all_terms,
        sensitivity=sensitivity,
        effects=effects,
        digits=digits,
        stars=stars,
    )
    if check or permute:
        summary()  # Refuse an unknown name, say, before the long wait.
    if plot:
        common.save_plot(result.plot_profile(), plot)
    restrictions = [result.wald_test(text) for text in restrict or ()]
    permuted = [result.permutation_test(term, permutations, seed) for term in permute or ()]
    tests: list[AnyTest] = [*restrictions, *permuted]
    checked = result.check(**check) if check else None
    common.print_summary(summary(tests=tests, check=checked))


def _name_and_label(text: str) -> tuple[str, str]:
    """A name such as I(x == 1) has its own signs, and so may a label."""
    sign = next(outside_brackets(text, "="), text.find("="))
    if sign < 0:
        raise ConfigError(f"--label takes NAME=TEXT, as in \"x=Baseline score\", not '{text}'.")
    return text[:sign].strip().strip("`"), text[sign + 1 :].strip()


def _distribution(text: str) -> dict[str, str]:
    """Read "student_t,df=6" as an experiment's {distribution: student_t, df: 6}."""
    name, *settings = text.split(",")
    return {"distribution": name} | dict(setting.partition("=")[::2] for setting in settings)
