"""`peersim.side_by_side`: a column for each fit, and a row for each parameter or fact."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from peersim.errors import ConfigError, suggest
from peersim.fitting.estimation import LR
from peersim.fitting.hypotheses import LambdaTest
from peersim.fitting.printing import (
    Audience,
    Page,
    Printout,
    checked_format,
    intervals_text,
    level_text,
    probability,
)
from peersim.fitting.result import FitResult, checked_choices, report_of
from peersim.fitting.sensitivity import CAUTIOUS, refits_column
from peersim.fitting.tables.comparability import comparability_notes, different_peers
from peersim.fitting.tables.footnotes import Footnotes, columns_legend, disagreements, table_notes
from peersim.fitting.tables.naming import Listing, Naming, Run
from peersim.fitting.tables.report import Fact, Facts, Report
from peersim.output import Panel, Table
from peersim.output.table import Row
from peersim.parameters import PEER_EFFECT, STEMS, stem_of
from peersim.settings import listed


def side_by_side(
    results: Sequence[FitResult] | Mapping[str, FitResult],
    format: str = "text",
    *,
    parameters: Sequence[str] | None = None,
    title: str = "Peer effects",
    labels: Mapping[str, str] | None = None,
    all_terms: bool = False,
    sensitivity: bool | None = None,
    effects: bool = False,
    digits: int | None = None,
    stars: bool = False,
) -> Printout:
    """Set several fits in the columns of one table, with standard errors in parentheses.

    Under λ come its interval and the matching p-value. The last rows say what was fitted, and how.

    Parameters
    ----------
    results : list of FitResult, or mapping from str to FitResult
        A mapping's keys head the columns, which are otherwise numbered.
    format : {"text", "latex", "html", "markdown", "csv"}, default "text"
        LaTeX, HTML and Markdown are for print: they have symbols, and no advice to the analyst.
    parameters : list of str, optional
        The rows to show, in order, by their names in `params`. By default, all.
    title : str, default "Peer effects"
    labels : mapping from str to str, optional
        What to call terms and columns, as in `FitResult.summary`.
    all_terms : bool, default False
        List every dummy of a long run.
    sensitivity : bool, optional
    effects : bool, default False
    digits : int, optional
    stars : bool, default False
        As in `FitResult.summary`. Effects line up with a reduced form's coefficients.

    Returns
    -------
    str
        The table. A notebook displays it as one.

    Examples
    --------
    >>> import peersim
    >>> pupils = peersim.example_data()
    >>> fits = {
    ...     name: peersim.fit("score ~ baseline | school", pupils, group="team", estimator=name)
    ...     for name in ("qmle", "naive_ols")
    ... }
    >>> "Entry test" in peersim.side_by_side(fits, "latex", labels={"baseline": "Entry test"})
    True
    """
    format = checked_format(format)
    audience = Audience.of(format)
    if not isinstance(results, Mapping):
        results = {f"({i})": result for i, result in enumerate(listed(results), 1)}
    if not results or not all(isinstance(fit, FitResult) for fit in results.values()):
        raise ConfigError(
            "side_by_side takes a list of results of peersim.fit, or a mapping to them."
        )
    choices = checked_choices(list(results.values()), sensitivity, effects, digits, stars)
    reports = {
        str(heading): report_of(result, audience, choices) for heading, result in results.items()
    }
    if len(reports) < len(results):
        raise ConfigError("Two fits have the same heading. Give each its own.")
    names = _names(reports.values(), parameters)
    naming = Naming([report.fitted for report in reports.values()], labels)
    spellings = {name: [name] for name in names}  # A program looks each name up as it is.
    if audience is not Audience.PROGRAM:
        spellings = naming.spellings([list(report.tidy.index) for report in reports.values()])
    rows = {spellings[name][0]: spellings[name] for name in names}
    fold = parameters is None and not all_terms and audience is not Audience.PROGRAM
    listing = naming.listing(list(rows), fold=fold)
    return _page(reports, audience, naming, _Rows(listing, rows), title).printout(format)


class _Rows(NamedTuple):
    listing: Listing
    spellings: dict[str, list[str]]  # for each row, what the fits call its parameter

    def names_of(self, rows: Iterable[str]) -> set[str]:
        return {name for row in rows for name in self.spellings[row]}

    @property
    def listed(self) -> set[str]:
        return self.names_of(self.listing.listed)


def _names(reports: Iterable[Report], parameters: Sequence[str] | None) -> list[str]:
    """The parameters that were asked for, or else all, with the model's own first."""
    # Effects go first, so that each total stays beside its term.
    in_order = sorted(reports, key=lambda report: not report.shows_effects)
    names = dict.fromkeys(name for report in in_order for name in report.tidy.index)
    known = sorted(names, key=_rank)
    if parameters is None:
        return known
    for name in listed(parameters):
        if name not in known:
            raise ConfigError(f"No fit has the parameter '{name}'. {suggest(str(name), known)}")
    return listed(parameters)


def _rank(name: str) -> int:
    stem = stem_of(name)
    return STEMS.index(stem) if stem in STEMS else len(STEMS)


def _page(
    reports: Mapping[str, Report], audience: Audience, naming: Naming, rows: _Rows, title: str
) -> Page:
    """`reports` are by the headings of their columns."""
    of_peers = list(different_peers({key: report.fitted for key, report in reports.items()}))
    own_notes = {
        heading: [*of_peers, *disagreements(report).values(), *table_notes(report)]
        for heading, report in reports.items()
    }
    footnotes = Footnotes.of(own_notes, audience, is_folded=rows.listing.is_folded)
    notes = [
        *columns_legend(reports, rows.listed),
        *comparability_notes(reports, rows.listed),
        *footnotes.printed,
    ]

    def tables(audience: Audience) -> list[Table]:
        names = naming.for_audience(audience)
        each = list(reports.values())
        estimates = _filled(_estimates(each, rows, names))
        facts = _filled([*_facts(each, rows.listed, names), *_merged(map(_pvalues, each))])
        panels = [panel for panel in (estimates, _filled(_refits(each)), facts) if panel.rows]
        paragraphs = list(map(names.write, notes))
        return [Table(title, ["", *reports], panels, notes=paragraphs, centred=True)]

    return Page(tables, notes, footnotes.advice)


def _estimates(reports: list[Report], rows: _Rows, naming: Naming) -> Iterator[Row]:
    for entry in rows.listing.entries:
        if not isinstance(entry, Run):
            yield from _parameter(rows.spellings[entry], reports, naming)
        elif not entry.is_fixed_effect:  # Those are among the facts.
            has_it = [report.estimates.keys() & rows.names_of(entry.names) for report in reports]
            yield [naming.words(entry.stem), *("Yes" if found else "No" for found in has_it)]


def _parameter(spellings: list[str], reports: list[Report], naming: Naming) -> Iterator[Row]:
    """The estimates, above their standard errors and, for λ, its intervals."""
    name = spellings[0]
    values = []
    errors = []
    for report in reports:
        estimate = next(filter(None, map(report.estimates.get, spellings)), None)
        value, error = estimate.written() if estimate else ("", "")
        values.append(value)
        errors.append(f"({error})" if error else "")
    yield [naming.parameter(name), *values]
    yield ["", *errors]
    if name == PEER_EFFECT.name:
        yield from _merged(map(_lambda_cells, reports))


def _lambda_cells(report: Report) -> dict[str, str]:
    lam = report.peer_effect
    if lam is None:
        return {}
    level = level_text(report.level)
    cells = {
        f"{level} interval": intervals_text(lam.interval, lam.digits),
        f"{level} {CAUTIOUS}": "",  # Their places are here, even if only a later fit has them.
        "p-value, λ = 0": probability(lam.pvalue),
        f"{level} score set": "",
    }
    for name, pieces in lam.other_sets.items():
        cells[f"{level} {name}"] = intervals_text(pieces, lam.digits)
    return cells


def _refits(reports: list[Report]) -> Iterator[Row]:
    """Where they were asked for: λ without each assumption, above its interval."""
    cells = [
        refits_column(report.refits, report.choices.digits)
        if report.refits and report.choices.sensitivity
        else {}
        for report in reports
    ]
    for label in dict.fromkeys(label for column in cells for label in column):
        estimates, intervals = zip(*(column.get(label, ("", "")) for column in cells), strict=True)
        yield [f"λ: {label[0].lower()}{label[1:]}", *estimates]
        yield ["", *intervals]


def _facts(reports: list[Report], listed: set[str], naming: Naming) -> Iterator[Row]:
    def column(report: Report) -> list[Fact]:
        unlisted = naming.unlisted_effects(report.fitted, listed)
        facts = Facts.of(report.fitted, naming, unlisted)
        return [*facts.model, *facts.errors, *facts.sample, *facts.statistics]

    for row in zip(*map(column, reports), strict=True):
        if not all(fact.is_usual for fact in row):
            yield [row[0].label, *(fact.cell for fact in row)]


def _pvalues(report: Report) -> dict[str, str]:
    """Those of the tests, but for the robust ratio, which stands under λ."""
    return {
        f"{test.name}, p": probability(test.pvalue)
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
