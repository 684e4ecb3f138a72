"""The layout of several fits: a column for each, and a row for each parameter or fact."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from peersim.fitting import shown
from peersim.fitting.estimating.estimation import LR
from peersim.fitting.postestimation.hypotheses import LambdaTest
from peersim.fitting.sensitivity.words import CAUTIOUS, in_column
from peersim.fitting.shown import Audience
from peersim.fitting.tables import legend, notes
from peersim.fitting.tables.comparability import (
    comparability_notes,
    on_peers,
    on_structural_beside_reduced,
)
from peersim.fitting.tables.facts import Fact, Facts
from peersim.fitting.tables.naming import Listing, Naming, Run
from peersim.fitting.tables.report import Report
from peersim.output import Panel, Table
from peersim.output.table import Row
from peersim.parameters import PEER_EFFECT


def columns(
    reports: Mapping[str, Report],
    format: str,
    *,
    parameters: Sequence[str],
    fold: bool,
    title: str,
    labels: Mapping[str, str] | None,
) -> shown.Shown:
    """`reports` are by their headings. `fold` gives a long run of dummies one row."""
    audience = Audience.of(format)
    fits = {heading: report.fitted for heading, report in reports.items()}
    naming = Naming(list(fits.values()), labels)
    listing = naming.listing(parameters, fold=fold and audience is not Audience.PROGRAM)
    of_peers = list(on_peers(fits))
    own_notes = {
        heading: [*of_peers, *notes.disagreements(report).values(), *notes.on_table(report)]
        for heading, report in reports.items()
    }
    footnotes = notes.Footnotes.of(own_notes, audience, is_folded=listing.is_folded)

    def tables(format: str) -> list[Table]:
        names = naming.in_format(format)
        each = list(reports.values())
        estimates = _filled(_estimates(each, listing, names))
        facts = _filled([*_facts(each, listing, names), *_merged(map(_pvalues, each))])
        remarks = [
            legend.of_columns(reports, listing.listed),
            *legend.of_choices(each),
            *comparability_notes(fits, listing.listed, names),
            *on_structural_beside_reduced(reports, listing.listed),
            *footnotes.printed,
        ]
        paragraphs = list(map(names.sentence, remarks))
        panels = [estimates, _filled(_refits(each)), facts]
        panels = [panel for panel in panels if panel.rows]
        return [Table(title, ["", *reports], panels, notes=paragraphs, centred=True)]

    return shown.show(tables, format, footnotes.advice)


def _estimates(reports: list[Report], listing: Listing, naming: Naming) -> Iterator[Row]:
    for entry in listing.entries:
        if not isinstance(entry, Run):
            yield from _parameter(entry, reports, naming)
        elif not naming.is_fixed_effect(entry.stem):  # Those are among the facts.
            has_it = [report.estimates.keys() & entry.names for report in reports]
            yield [naming.term(entry.stem), *("Yes" if found else "No" for found in has_it)]


def _parameter(name: str, reports: list[Report], naming: Naming) -> Iterator[Row]:
    """The estimates, above their standard errors and, for λ, its intervals."""
    values = []
    errors = []
    for report in reports:
        estimate = report.estimates.get(name)
        value, error = estimate.written() if estimate else ("", "")
        values.append(value)
        errors.append(f"({error})" if error else "")
    yield [naming.parameter(name), *values]
    yield ["", *errors]
    if name == PEER_EFFECT.name:
        yield from _merged(map(_on_lambda, reports))


def _on_lambda(report: Report) -> dict[str, str]:
    lam = report.peer_effect
    if lam is None:
        return {}
    level = shown.level_text(report.level)
    cells = {
        f"{level} interval": shown.intervals_text(lam.interval, lam.digits),
        f"{level} {CAUTIOUS}": "",  # Their places are here, even if only a later fit has them.
        "p-value, λ = 0": shown.probability(lam.pvalue),
        f"{level} score set": "",
    }
    for name, pieces in lam.other_sets.items():
        cells[f"{level} {name}"] = shown.intervals_text(pieces, lam.digits)
    return cells


def _refits(reports: list[Report]) -> Iterator[Row]:
    """Where they were asked for: λ without each assumption, above its interval."""
    cells = [
        in_column(report.refits, report.choices.digits)
        if report.refits and report.choices.sensitivity
        else {}
        for report in reports
    ]
    for label in dict.fromkeys(label for column in cells for label in column):
        estimates, intervals = zip(*(column.get(label, ("", "")) for column in cells), strict=True)
        yield [f"λ: {label[0].lower()}{label[1:]}", *estimates]
        yield ["", *intervals]


def _facts(reports: list[Report], listing: Listing, naming: Naming) -> Iterator[Row]:
    def column(report: Report) -> list[Fact]:
        unlisted = naming.unlisted_effects(report.fitted, listing)
        facts = Facts.of(report.fitted, naming, unlisted)
        return [*facts.model, *facts.errors, *facts.sample, *facts.statistics]

    for row in zip(*map(column, reports), strict=True):
        if not all(fact.is_usual for fact in row):
            yield [row[0].label, *(fact.cell for fact in row)]


def _pvalues(report: Report) -> dict[str, str]:
    """Those of the tests, but for the robust ratio, which stands under λ."""
    return {
        f"{test.name}, p": shown.probability(test.pvalue)
        for test in report.tests
        if not (isinstance(test, LambdaTest) and test.method == LR)
    }


def _merged(cells: Iterable[Mapping[str, str]]) -> Iterator[Row]:
    """Turn each column's cells, by the labels of their rows, into rows."""
    cells = list(cells)
    for label in dict.fromkeys(label for column in cells for label in column):
        yield [label, *(column.get(label, "") for column in cells)]


def _filled(rows: Iterable[Row]) -> Panel:
    """A panel of the rows in which any fit has a cell."""
    return Panel(None, [row for row in rows if any(row[1:])])
