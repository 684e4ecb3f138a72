"""One fit as a table for a reader."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from peersim.fitting import shown
from peersim.fitting.check import check_table
from peersim.fitting.estimation import LR, SCORE_SET
from peersim.fitting.inference import to_multiplier
from peersim.fitting.naming import Naming
from peersim.fitting.report import Report
from peersim.inference.fit import Intervals
from peersim.output import Panel, Table, Text, render
from peersim.output.numbers import counted
from peersim.output.table import Row
from peersim.output.text import join

_LR_INTERVAL = "LR interval"


def summary(report: Report, labels: Mapping[str, str] | None, all_terms: bool) -> shown.Shown:
    def rendered(format: str) -> str:
        naming = Naming([report.fitted], labels, symbols=format != "text")

        def label(row: str) -> Text:
            return naming.parameter(row) if row in report.tidy.index else naming.sentence(row)

        checks = [check_table(report.check, label)] if report.check else []
        return render([_table(report, naming, all_terms), *checks], format)

    advice = shown.advice_in([*map(report.line, report.tests), *report.notes])
    return shown.show_with(rendered, report.format, advice)


def _table(report: Report, naming: Naming, all_terms: bool) -> Table:
    fitted, share = report.fitted, shown.level_text(report.level)
    headlines = [row for line in report.headlines() for row in _headline(*line, report, naming)]
    rest = report.tidy.drop(index="lambda", errors="ignore")
    folded = {} if all_terms else naming.long_runs(rest.index)
    notes = [*map(report.line, report.tests), *report.notes, *shown.on_folding(bool(folded))]
    facts = " ".join(_facts(report, naming))
    title = f"{fitted.estimator.title}: {fitted.formula.text}"
    paragraphs = [facts, *map(naming.sentence, [*_legend(report), *notes])]
    if report.for_print:
        title = f"Peer effects on {naming.term(fitted.prepared.outcome)}: {fitted.estimator.title}"
        needed = " ".join([*_legend(report), *shown.for_print(notes)])
        paragraphs = [join(" ", [facts, naming.sentence(needed)])]
    return Table(
        title,
        ["", "Estimate", "Std. error", "p-value", f"{share} lower", f"{share} upper"],
        [Panel(None, rows) for rows in (headlines, list(_rows(rest, folded, naming))) if rows],
        notes=paragraphs,
    )


def _cells(name: Text, row: Mapping[str, Any]) -> Row:
    numbers = (row.get(key, math.nan) for key in ("estimate", "std_error", "lower", "upper"))
    values = shown.figures(numbers, row["std_error"])
    return [name, *values[:2], shown.probability(row["pvalue"]), *values[2:]]


def _headline(
    row: pd.Series, sets: dict[str, Intervals], report: Report, naming: Naming
) -> Iterator[Row]:
    """The interval to report and its test stand in for Wald's. Other sets and pieces follow."""
    is_lambda, values, sets = row.name == "lambda", row.to_dict(), dict(sets)
    name = naming.parameter("lambda") if is_lambda else "Social multiplier"
    if report.on_lambda:
        pieces, pvalue = report.on_lambda
        ends = math.nan, math.nan
        if len(pieces) == 1:
            (ends,) = pieces if is_lambda else to_multiplier(pieces)
            sets.pop(_LR_INTERVAL, None)
        values["lower"], values["upper"] = ends
        values["pvalue"] = pvalue if is_lambda else math.nan
    yield _cells(name, values)
    for kind, pieces in sets.items():
        for i, piece in enumerate(pieces, 1):
            label = (name, shown.interval_label("", kind, i, len(pieces)))
            yield [label, "", "", "", *shown.figures(piece, row.std_error)]


def _rows(tidy: pd.DataFrame, folded: dict[str, list[str]], naming: Naming) -> Iterator[Row]:
    stems = {name: stem for stem, run in folded.items() for name in run}
    for name, row in tidy.to_dict("index").items():
        if (stem := stems.get(name)) is None:
            yield _cells(naming.parameter(name), row)
        elif name == folded[stem][0]:
            yield [f"{naming.term(stem)} ({len(folded[stem]):,} terms)", "Yes", "", "", "", ""]


def _facts(report: Report, naming: Naming) -> Iterator[str]:
    fitted = report.fitted
    pools = f" and {counted([fitted.npools], 'pool')}" if fitted.npools else ""
    yield f"{fitted.nobs:,} observations in {fitted.sample.groups:,} groups{pools}."
    if fitted.pools:
        yield f"Fixed effects: {', '.join(map(naming.term, fitted.pools))}."
    if fitted.loglik is not None:
        yield f"Log-likelihood ({fitted.likelihood_kind}) {fitted.loglik:,.3f}."
    if math.isfinite(strength := fitted.first_stage_f or math.nan):
        yield f"First-stage F {strength:.2f}."
    errors = fitted.estimator.se
    if fitted.clustered_by:
        errors = f"clustered by {', '.join(map(naming.term, fitted.clustered_by))}"
        if (clusters := fitted.sample.clusters) is not None:
            errors += f" ({clusters.max() + 1:,} clusters)"
    yield f"Standard errors: {errors}{', as a fallback' if fitted.has_fallback else ''}."


def _legend(report: Report) -> Iterator[str]:
    if report.intervals.get(LR):
        multiplier = " and the multiplier" if report.multiplier else ""
        restricted = ", restricted" * (report.fitted.likelihood_kind == "full")
        score = " A score set inverts the robust score test." * (SCORE_SET in report.intervals)
        yield (
            f"For λ{multiplier}, the LR interval and the p-value come from the robust{restricted}"
            f" likelihood ratio; the others are Wald's.{score}"
        )
