"""The layout of one fit for people: a row for each parameter, and the rest in sentences."""

import math
from collections.abc import Iterator, Mapping

from peersim.fitting.check import check_table
from peersim.fitting.printing import Audience, Page, interval_label, level_text, probability
from peersim.fitting.sensitivity import refits_table
from peersim.fitting.tables.footnotes import Footnotes, legend, notes_on_tests, table_notes
from peersim.fitting.tables.naming import Listing, Naming, Run
from peersim.fitting.tables.report import Estimate, Facts, Report
from peersim.notes import Note, Severity
from peersim.output import Panel, Table, Text
from peersim.output.table import Row, join
from peersim.parameters import PEER_EFFECT
from peersim.wording import joined


def summary_page(report: Report, labels: Mapping[str, str] | None, all_terms: bool) -> Page:
    naming = Naming([report.fitted], labels)
    others = [name for name in report.estimates if name != PEER_EFFECT.name]
    listing = naming.listing(others, fold=not all_terms)
    own = [*notes_on_tests(report), *table_notes(report)]
    footnotes = Footnotes.of({"": own}, report.audience, is_folded=listing.is_folded)
    notes = [*legend(report), *footnotes.printed]

    def tables(audience: Audience) -> list[Table]:
        names = naming.for_audience(audience)
        found = [_table(report, listing, notes, names)]
        if report.refits and report.choices.sensitivity:
            found.append(refits_table(report.refits, report.choices.digits))
        if report.check:
            found.append(check_table(report.check, names.write))
        return found

    return Page(tables, notes, footnotes.advice)


def _table(report: Report, listing: Listing, notes: list[Note], naming: Naming) -> Table:
    fitted = report.fitted
    facts = Facts.of(fitted, naming)
    in_order = [*facts.sample, *facts.model, *facts.statistics, *facts.errors]
    described = " ".join(fact.sentence for fact in in_order if fact.sentence)
    if report.audience is Audience.READER:
        title = f"Peer effects on {naming.term(fitted.prepared.outcome)}: {fitted.estimator.title}"
        paragraphs = [join(" ", [described, naming.write(joined(" ", notes))])]
    else:
        title = f"{fitted.estimator.title}: {fitted.formula.text}"
        alerts = [note for note in notes if note.severity is Severity.ALERT]
        warnings = [Note.of("warning", note=alert) for alert in alerts]
        others = [note for note in notes if note not in alerts]
        gap = [""] if warnings else []
        paragraphs = [*map(naming.write, warnings), *gap, described]
        paragraphs += map(naming.write, others)

    level = level_text(report.level)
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
            label = f"{naming.words(entry.stem)} ({len(entry.names):,} terms)"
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
        below = {estimate.source.interval: estimate.interval} | estimate.other_sets
    value, error, lower, upper = estimate.written(*ends)
    yield [label, value, error, probability(estimate.pvalue), lower, upper]
    for name, pieces in below.items():
        for number, piece in enumerate(pieces, 1):
            which = interval_label("", name, number, len(pieces))
            yield [(label, which), "", "", "", *estimate.written(*piece)[2:]]
