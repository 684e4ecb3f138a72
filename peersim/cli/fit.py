"""`peersim fit`. It reads the registry of estimators, so it is imported only when it is called."""

from collections.abc import Callable
from functools import partial, wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from peersim.cli import common
from peersim.cli.common import described
from peersim.errors import ConfigError
from peersim.estimators import ESTIMATORS, estimators_that
from peersim.estimators.declarations import Option, options_of
from peersim.fitting import entry
from peersim.fitting.check import CheckSettings
from peersim.fitting.entry import advice_on
from peersim.fitting.hypotheses import AnyTest
from peersim.formula.syntax import first_outside_brackets
from peersim.settings import parse
from peersim.wording import on_command_line


class FitCommand(common.Command):
    """A command that answers an option of another package with the one to use here."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        own = {flag for parameter in self.params for flag in parameter.opts}
        for word in args:
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in own:
                with on_command_line({}):
                    advice = advice_on(flag.removeprefix("--").replace("-", "_"))
                if advice:
                    raise ConfigError(f"{flag} is not an option of fit. {advice}")
        return super().parse_args(ctx, args)


def with_estimator_flags() -> Callable[..., None]:
    """`fit`, with a signature that spells out its `options`, from which Typer makes the flags."""

    @wraps(fit)
    def command(**arguments: Any) -> None:
        fit(**arguments)

    parameters = dict(signature(fit).parameters)
    del parameters["options"]
    for name, annotation in _estimator_flags().items():
        flag = Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        parameters.setdefault(name, flag)
    command.__dict__["__signature__"] = Signature(list(parameters.values()))
    return command


def fit(
    data: common.DataFile,
    formula: Annotated[str, typer.Argument(metavar="FORMULA", help='Such as "y ~ x1 + peer(x2)".')],
    group: Annotated[str, described("COL[,COL]", "The group's id.")],
    category: Annotated[str | None, described("COL", "Each value gets its own variance.")] = None,
    size: Annotated[
        str | None, described("COL", f"True group sizes ({estimators_that('takes_true_sizes')}).")
    ] = None,
    instrument: Annotated[
        str | None,
        described(
            "TEXT", 'For 2sls, terms such as "peer(x)". For graham, a column, or the category.'
        ),
    ] = None,
    subset: Annotated[
        str | None, described("TEXT", 'Whom to fit, such as "girl == 1". The others stay peers.')
    ] = None,
    cluster_by: Annotated[
        str | None, described("COL[,COL]", "A coarser unit to cluster by.")
    ] = None,
    level: Annotated[float, described("X", "Of confidence intervals. Default: 0.95.")] = 0.95,
    restrict: Annotated[
        list[str] | None, described("TEXT", 'A Wald test, such as "x1 = x3".')
    ] = None,
    combine: Annotated[
        list[str] | None, described("TEXT", 'A row for a sum, such as "x + peer(x)".')
    ] = None,
    hansen: Annotated[
        bool, typer.Option("--hansen", help="Test the overidentifying restrictions (2sls).")
    ] = False,
    permute: Annotated[
        list[str] | None, described("TERM", 'A permutation test, such as of "peer(x)".')
    ] = None,
    permutations: Annotated[int, described("N", "For --permute. Default: 2000.")] = 2000,
    replications: Annotated[
        int | None,
        typer.Option("--check", metavar="REPS", help="Simulate the fit's bias and coverage."),
    ] = None,
    seed: Annotated[int, described("S", "For --check and --permute. Default: 0.")] = 0,
    error: Annotated[
        str,
        described("NAME[,KEY=X]", "For --check: normal (default), residuals, student_t,df=6, …"),
    ] = "normal",
    jobs: Annotated[int | None, described("N", "Processes for --check.")] = None,
    sep: common.Separator = None,
    decimal: common.DecimalMark = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
    format: common.ResultFormat = "text",
    label: Annotated[
        list[str] | None, described("NAME=TEXT", 'Rename a term, as in "x=Baseline score".')
    ] = None,
    all_terms: Annotated[
        bool, typer.Option("--all-terms", help="List every dummy of a long run.")
    ] = False,
    sensitivity: Annotated[
        bool | None,
        typer.Option(help="List the refits without each assumption, or skip them all (qmle)."),
    ] = None,
    effects: Annotated[
        bool, typer.Option("--effects", help="Show the implied effects, not the coefficients.")
    ] = False,
    digits: Annotated[int | None, described("N", "Decimals in the table.")] = None,
    stars: Annotated[bool, typer.Option("--stars", help="Star p < 0.1, 0.05 and 0.01.")] = False,
    notes: Annotated[bool, typer.Option(help="Print the notes, or only the legend.")] = True,
    plot: Annotated[Path | None, described("FILE", "Draw the profile likelihood (qmle).")] = None,
    **options: Any,
) -> None:
    format = common.one_of("--format", format, common.RESULT_FORMATS)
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
        subset=subset,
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
        combine=combine or (),
        labels=labels,
        all_terms=all_terms,
        sensitivity=sensitivity,
        effects=effects,
        digits=digits,
        stars=stars,
        notes=notes,
    )
    if check or permute:
        summary()  # Refuse an unknown name, say, before the long wait.
    if plot:
        common.save_plot(result.plot_profile(), plot)
    restrictions = [result.wald_test(text) for text in restrict or ()]
    permuted = [result.permutation_test(term, permutations, seed) for term in permute or ()]
    tests: list[AnyTest] = [*restrictions, *permuted]
    if hansen:
        tests.append(result.hansen_test())
    checked = result.check(**check) if check else None
    common.print_summary(summary(tests=tests, check=checked))


def _name_and_label(text: str) -> tuple[str, str]:
    """A name such as I(x == 1) has its own signs, and so may a label."""
    sign = first_outside_brackets(text, "=")
    if sign == len(text):
        sign = text.find("=")
    if sign < 0:
        raise ConfigError(f"--label takes NAME=TEXT, as in \"x=Baseline score\", not '{text}'.")
    return text[:sign].strip().strip("`"), text[sign + 1 :].strip()


def _distribution(text: str) -> dict[str, str]:
    """Read "student_t,df=6" as an experiment's {distribution: student_t, df: 6}."""
    name, *settings = text.split(",")
    return {"distribution": name} | dict(setting.partition("=")[::2] for setting in settings)


def _estimator_flags() -> dict[str, Any]:
    """The annotation of each flag that chooses an estimator or sets one of its options."""
    by_name: dict[str, dict[str, Option]] = {}  # and then by estimator
    for estimator, kind in ESTIMATORS.items():
        for name, option in options_of(kind).items():
            by_name.setdefault(name, {})[estimator] = option

    choice = described("NAME", f"One of {', '.join(ESTIMATORS)}. Default: qmle.")
    flags: dict[str, Any] = {"estimator": Annotated[str | None, choice]}
    for name, options in by_name.items():
        if all(option.is_switch for option in options.values()):
            flags[name] = Annotated[bool | None, typer.Option(help=_help(options))]
        else:
            flags[name] = Annotated[str | None, described("VALUE", _help(options))]
    return flags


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
