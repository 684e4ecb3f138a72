"""The layout of one fit for people: a row for each parameter, and the rest in sentences."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

from peersim.fitting import shown
from peersim.fitting.checking.check import check_table
from peersim.fitting.sensitivity.words import table as sensitivity_table
from peersim.fitting.shown import Audience
from peersim.fitting.tables import legend, notes
from peersim.fitting.tables.facts import Facts
from peersim.fitting.tables.naming import Listing, Naming, Run
from peersim.fitting.tables.report import Estimate, Report
from peersim.output import Panel, Table, Text
from peersim.output.table import Row
from peersim.output.text import join
from peersim.parameters import PEER_EFFECT
from peersim.wording import Alert


def summary(
    report: Report, format: str, labels: Mapping[str, str] | None, all_terms: bool
) -> shown.Shown:
    naming = Naming([report.fitted], labels)
    others = [name for name in report.estimates if name != PEER_EFFECT.name]
    listing = naming.listing(others, fold=not all_terms)
    test_lines = [notes.line_of(report, test) for test in report.tests]
    footnotes = notes.Footnotes.of(
        {"": [*test_lines, *notes.on_table(report)]}, report.audience, is_folded=listing.is_folded
    )

    def tables(format: str) -> list[Table]:
        names = naming.in_format(format)
        found = [_table(report, listing, footnotes.printed, names)]
        if report.refits and report.choices.sensitivity:
            found.append(sensitivity_table(report.refits, report.choices.digits))
        if report.check:
            found.append(check_table(report.check, partial(_check_label, report, names)))
        return found

    return shown.show(tables, format, footnotes.advice)


def _check_label(report: Report, naming: Naming, row: str) -> Text:
    """A check's rows are parameters, or phrases such as 'lambda, LR interval'."""
    return naming.parameter(row) if row in report.fitted.estimates.names else naming.sentence(row)


def _table(report: Report, listing: Listing, footnotes: list[str], naming: Naming) -> Table:
    fitted = report.fitted
    facts = Facts.of(fitted, naming)
    in_order = [*facts.sample, *facts.model, *facts.statistics, *facts.errors]
    described = " ".join(fact.sentence for fact in in_order if fact.sentence)
    remarks = [*legend.of_one(report), *legend.of_choices([report]), *footnotes]
    if report.audience is Audience.READER:
        title = f"Peer effects on {naming.term(fitted.prepared.outcome)}: {fitted.estimator.title}"
        paragraphs = [join(" ", [described, naming.sentence(" ".join(remarks))])]
    else:
        title = f"{fitted.estimator.title}: {fitted.formula.text}"
        warnings = [f"Warning: {note}" for note in remarks if isinstance(note, Alert)]
        others = [note for note in remarks if not isinstance(note, Alert)]
        gap = [""] if warnings else []
        paragraphs = [*map(naming.sentence, warnings), *gap, described]
        paragraphs += map(naming.sentence, others)

    level = shown.level_text(report.level)
    panels = [list(_peer_effect(report, naming)), list(_other_parameters(report, listing, naming))]
    return Table(
        title,
        ["", "Estimate", "Std. error", "p-value", f"{level} lower", f"{level} upper"],
        [Panel(None, rows) for rows in panels if rows],
        notes=paragraphs,
    )


def _peer_effect(report: Report, naming: Naming) -> Iterator[Row]:
    if report.peer_effect:
        yield from _rows(naming.parameter(PEER_EFFECT.name), report.peer_effect)
    multiplier = report.multiplier_estimate
    if multiplier:
        yield from _rows("Social multiplier", multiplier)


def _other_parameters(report: Report, listing: Listing, naming: Naming) -> Iterator[Row]:
    for entry in listing.entries:
        if isinstance(entry, Run):
            label = f"{naming.term(entry.stem)} ({len(entry.names):,} terms)"
            yield [label, "Yes", "", "", "", ""]
        else:
            yield from _rows(naming.parameter(entry), report.estimates[entry])


def _rows(label: Text, estimate: Estimate) -> Iterator[Row]:
    """An estimate's row, and one for each piece of a confidence set that does not fit in it."""
    if len(estimate.interval) == 1:
        (ends,) = estimate.interval
        below = estimate.other_sets
    else:
        ends = (math.nan, math.nan)
        below = {estimate.basis.interval: estimate.interval} | estimate.other_sets
    value, error, lower, upper = estimate.written(*ends)
    yield [label, value, error, shown.probability(estimate.pvalue), lower, upper]
    for name, pieces in below.items():
        for number, piece in enumerate(pieces, 1):
            which = shown.interval_label("", name, number, len(pieces))
            yield [(label, which), "", "", "", *estimate.written(*piece)[2:]]
