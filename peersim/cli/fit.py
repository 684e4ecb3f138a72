"""`peersim fit`."""

from pathlib import Path
from typing import Annotated

import typer

from peersim.cli import common
from peersim.cli.common import described as _option
from peersim.errors import ConfigError


def fit(
    data: common.DataFile,
    formula: Annotated[str, typer.Argument(metavar="FORMULA", help='Such as "y ~ x1 + peer(x2)".')],
    group: Annotated[str, _option("COL[,COL]", "The group's id.")],
    category: Annotated[str | None, _option("COL", "Each value gets its own variance.")] = None,
    size: Annotated[str | None, _option("COL", "True group sizes (qmle, cmle, graham).")] = None,
    instrument: Annotated[str | None, _option("COL", "For graham. Default: the category.")] = None,
    estimator: Annotated[
        str, _option("NAME", "qmle (default), cmle, gmm, graham, wald, naive_ols or 2sls.")
    ] = "qmle",
    se: Annotated[str | None, _option("KIND", "sandwich, normal, hessian or cluster.")] = None,
    cluster_by: Annotated[str | None, _option("COL[,COL]", "A coarser unit to cluster by.")] = None,
    level: Annotated[float, _option("X", "Of confidence intervals. Default: 0.95.")] = 0.95,
    bounds: Annotated[str | None, _option("model|free", "Default: model.")] = None,
    likelihood: Annotated[
        str | None, _option("full|restricted", "qmle. Default: restricted with '| pool'.")
    ] = None,
    missing: Annotated[
        str | None, _option("drop|model", "Members with no outcome. Default: model with '| pool'.")
    ] = None,
    group_effect: Annotated[
        bool | None, typer.Option(help="Allow a shock shared by a group (qmle). Default: do.")
    ] = None,
    fallback: Annotated[
        bool | None, typer.Option(help="Replace a negative sandwich (qmle). Default: do.")
    ] = None,
    categories: Annotated[bool, typer.Option(help="Use --category.")] = True,
    tests: Annotated[
        str | None,
        _option("A,B", "qmle: score (default), lr, robust_lr, hausman, equal_variances."),
    ] = None,
    score_variance: Annotated[
        str | None, _option("KIND", "qmle: auto (default), moments or groups.")
    ] = None,
    moments: Annotated[str | None, _option("A,B", "gmm: all, within, or of w, b, zw, zb.")] = None,
    instruments: Annotated[
        str | None, _option("KIND", "gmm: cells, size, category, constant.")
    ] = None,
    weights: Annotated[str | None, _option("KIND", "gmm: gaussian or optimal.")] = None,
    form: Annotated[str | None, _option("KIND", "wald: within or between.")] = None,
    cells: Annotated[str | None, _option("A,B", "wald: two of SIZE or SIZE:CATEGORY.")] = None,
    restrict: Annotated[
        list[str] | None, _option("TEXT", 'A Wald test, such as "x1 = x3".')
    ] = None,
    check: Annotated[int | None, _option("REPS", "Simulate the fit's bias and coverage.")] = None,
    seed: Annotated[int, _option("S", "For --check. Default: 0.")] = 0,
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
    plot: Annotated[Path | None, _option("FILE", "Draw the profile likelihood (qmle).")] = None,
) -> None:
    """Estimate peer effects from a data file."""
    from peersim.fitting import entry
    from peersim.fitting.check import FEWEST_REPLICATIONS, MOST_REPLICATIONS

    format = common.one_of("--format", format, [*common.TABLE_FORMATS, "json"])
    common.check_plot(plot)
    common.require_between("--check", check, FEWEST_REPLICATIONS, MOST_REPLICATIONS)
    labels = dict(map(_name_and_label, label or ()))
    result = entry.fit(
        formula,
        data,
        group=group,
        category=category,
        size=size,
        instrument=instrument,
        estimator=estimator,
        cluster_by=cluster_by,
        level=level,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        se=se,
        bounds=bounds,
        likelihood=likelihood,
        missing=missing,
        group_effect=group_effect,
        fallback=fallback,
        categories=None if categories else False,
        tests=tests,
        score_variance=score_variance,
        moments=moments,
        instruments=instruments,
        weights=weights,
        form=form,
        cells=cells and [cell.strip() for cell in cells.split(",")],
    )
    if labels and check:
        result.summary(labels=labels)  # Refuse an unknown name before the long wait.
    if plot:
        common.save_plot(result.plot_profile(), plot)
    restrictions = [result.wald_test(text) for text in restrict or ()]
    checked = (
        None
        if check is None
        else result.check(check, seed=seed, error=_distribution(error), jobs=jobs)
    )
    common.print_summary(
        result.summary(
            format, tests=restrictions, check=checked, labels=labels, all_terms=all_terms
        )
    )


def _name_and_label(text: str) -> tuple[str, str]:
    """A name such as I(x == 1) has its own signs, and so may a label."""
    from peersim.output.names import outside_brackets

    if (sign := next(outside_brackets(text, "="), text.find("="))) < 0:
        raise ConfigError(f"--label takes NAME=TEXT, as in \"x=Baseline score\", not '{text}'.")
    return text[:sign].strip().strip("`"), text[sign + 1 :].strip()


def _distribution(text: str) -> dict[str, str]:
    """Read "student_t,df=6" as an experiment's {distribution: student_t, df: 6}."""
    name, *settings = text.split(",")
    return {"distribution": name} | dict(setting.partition("=")[::2] for setting in settings)
