"""`peersim.side_by_side`: a column for each fit, and a row for each parameter or fact."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from peersim import printing
from peersim.errors import ConfigError, suggest
from peersim.fitting.comparability import by_column, comparability_notes, different_peers
from peersim.fitting.estimation import LR, Estimation
from peersim.fitting.hypotheses import LambdaTest
from peersim.fitting.naming import DummyRun, Naming
from peersim.fitting.report import Choices, Estimate, Report, choices_legend, rows_in_brief
from peersim.fitting.result import FitResult
from peersim.fitting.sensitivity import CAUTIOUS, JOINT
from peersim.notes import Note, Severity
from peersim.output import Panel, Table
from peersim.output.table import Row
from peersim.parameters import PEER_EFFECT, STEMS, stem_of
from peersim.printing import Audience, Page, Printout, intervals_text, probability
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
    notes: bool = True,
) -> Printout:
    """Set several fits in the columns of one table, with standard errors in parentheses.

    Under λ come its intervals and the matching p-value; in print, they take the place of its
    standard error. The last rows say what was fitted, and how.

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
    notes : bool, default True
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
    format = printing.checked_format(format)
    audience = Audience.of(format)
    if not isinstance(results, Mapping):
        results = {f"({i})": result for i, result in enumerate(listed(results), 1)}
    if not results or not all(isinstance(fit, FitResult) for fit in results.values()):
        raise ConfigError(
            "side_by_side takes a list of results of peersim.fit, or a mapping to them."
        )
    fits = [result._fitted for result in results.values()]
    keys = {"sensitivity": sensitivity, "effects": effects, "digits": digits, "stars": stars}
    choices = Choices.checked(fits, **keys, notes=notes)
    reports = {
        str(heading): Report(result._fitted, result.level, audience, choices)
        for heading, result in results.items()
    }
    if len(reports) < len(results):
        raise ConfigError("Two fits have the same heading. Give each its own.")
    names = _names(reports.values(), parameters)
    fold = parameters is None and not all_terms and audience is not Audience.PROGRAM
    naming = Naming(fits, labels, fold=fold, effects=choices.effects)
    return _page(reports, names, naming, audience, title).printout(format)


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
    reports: Mapping[str, Report], names: list[str], naming: Naming, audience: Audience, title: str
) -> Page:
    """Lay out the parameters with these names. `reports` are by the headings of their columns."""
    each = list(reports.values())
    row_of = {name: name for report in each for name in report.estimates}
    if audience is not Audience.PROGRAM:  # A program looks each name up as it is.
        row_of |= naming.shared_rows([list(report.estimates) for report in each])
    columns = [{row_of[name]: one for name, one in report.estimates.items()} for report in each]
    entries = naming.listing(list(dict.fromkeys(row_of[name] for name in names)))
    rows = {entry for entry in entries if isinstance(entry, str)}
    unfolded = {name for name, row in row_of.items() if row in rows}

    shared = [
        *comparability_notes(reports, unfolded),
        *different_peers({key: report.fitted for key, report in reports.items()}),
        *rows_in_brief(each),
    ]
    if len(rows) < len(entries):
        shared.append(Note.of("folded_dummies"))
    own = {key: [*shared, *one.disagreements, *one.table_notes] for key, one in reports.items()}
    printed = {key: reports[key].printed(found) for key, found in own.items()}
    notes = [*_legend(reports, unfolded), *_warnings_first(printed, audience)]
    advice = _once({key: reports[key].withheld(found) for key, found in own.items()})

    def tables(audience: Audience) -> list[Table]:
        names = naming.for_audience(audience)
        facts = [*_facts(each, unfolded, names), *_merged(map(_pvalues, each))]
        parts = [_estimates(each, columns, entries, names), _refits(each), facts]
        filled = ([row for row in part if any(row[1:])] for part in parts)
        panels = [Panel(None, rows) for rows in filled if rows]
        paragraphs = list(map(names.write, notes))
        return [Table(title, ["", *reports], panels, notes=paragraphs, centred=True)]

    return Page(tables, notes, advice)


def _legend(reports: Mapping[str, Report], rows: set[str]) -> Iterator[Note]:
    tests = {
        heading: report.test_of_lambda(reports.values())
        for heading, report in reports.items()
        if PEER_EFFECT.name in rows and report.lambda_inference
    }
    distinct = list(dict.fromkeys(tests.values()))
    yield Note.of("columns_legend", sources=by_column(tests) if len(distinct) > 1 else distinct)
    yield from choices_legend(reports.values())


def _warnings_first(notes: Mapping[str, Sequence[Note]], audience: Audience) -> list[Note]:
    def those(*, alerts: bool) -> list[Note]:
        def is_chosen(note: Note) -> bool:
            return (note.severity is Severity.ALERT) == alerts

        return _once({heading: list(filter(is_chosen, own)) for heading, own in notes.items()})

    warnings = those(alerts=True)
    if audience is Audience.ANALYST:
        warnings = [Note.of("warning", note=note) for note in warnings]
    return [*warnings, *those(alerts=False)]


def _once(notes: Mapping[str, Sequence[Note]]) -> list[Note]:
    """Give each note once: those of every column first, and then the rest after their headings."""
    by_headings: dict[tuple[str, ...], list[Note]] = {}
    for note in dict.fromkeys(note for own in notes.values() for note in own):
        headings = tuple(heading for heading, own in notes.items() if note in own)
        by_headings.setdefault(headings, []).append(note)
    common = by_headings.pop(tuple(notes), [])
    rest = (Note.of("of_columns", columns=key, notes=own) for key, own in by_headings.items())
    return [*common, *rest]


def _estimates(
    reports: list[Report],
    columns: list[dict[str, Estimate]],
    entries: list[str | DummyRun],
    naming: Naming,
) -> Iterator[Row]:
    """Each estimate above its standard error and, for λ, its intervals. `columns` are by row."""
    for entry in entries:
        if isinstance(entry, str):
            cells = [own[entry].written() if entry in own else ("", "") for own in columns]
            yield [naming.parameter(entry), *(value for value, _ in cells)]
            if entry != PEER_EFFECT.name or reports[0].audience is not Audience.READER:
                yield ["", *(f"({error})" if error else "" for _, error in cells)]
            if entry == PEER_EFFECT.name:
                yield from _merged(map(_lambda_cells, reports))
        elif not entry.is_fixed_effect:  # Those are among the facts.
            cells_of_run = ("Yes" if own.keys() & entry.names else "No" for own in columns)
            yield [naming.words(entry.stem), *cells_of_run]


def _lambda_cells(report: Report) -> dict[str, str]:
    lam = report.estimates.get(PEER_EFFECT.name)
    if lam is None:
        return {}
    level = printing.level_text(report.level)
    (_, reported), *others = lam.sets.items()
    cells = {
        f"{level} interval": intervals_text(reported, lam.digits),
        f"{level} {CAUTIOUS}": "",  # Their places are here, even if only a later fit has them.
        f"{level} {JOINT}": "",
        "p-value, λ = 0": probability(lam.pvalue),
        f"{level} score set": "",
    }
    for kind, pieces in others:
        cells[f"{level} {kind}"] = intervals_text(pieces, lam.digits)
    return cells


def _refits(reports: list[Report]) -> Iterator[Row]:
    """Where they were asked for: λ without each assumption, above its interval."""
    columns = []
    for report in reports:
        refits = report.refits.rows[1:] if report.refits and report.choices.sensitivity else ()
        columns.append({row.change.label: row.written(report.choices.digits) for row in refits})
    for label in dict.fromkeys(label for column in columns for label in column):
        estimates, intervals = zip(*(own.get(label, ("", "")) for own in columns), strict=True)
        yield [f"λ: {label[0].lower()}{label[1:]}", *estimates]
        yield ["", *intervals]


def _facts(reports: list[Report], rows: set[str], naming: Naming) -> Iterator[Row]:
    """What was fitted, and how. That no fit has a subset, or fixed effects, goes without saying."""
    columns = [_facts_of(report.fitted, rows, naming) for report in reports]
    for fact, without in {"Subset": "All", "Fixed effects": "None"}.items():
        if any(column[fact] for column in columns):
            for column, report in zip(columns, reports, strict=True):
                if report.fitted.follows_formula and not column[fact]:
                    column[fact] = without
    return _merged(columns)


def _facts_of(fitted: Estimation, rows: set[str], naming: Naming) -> dict[str, str]:
    (mean,) = printing.numbers_text([fitted.outcomes.mean()], math.nan)
    effects = [*map(naming.pool_factor, fitted.pools), *naming.unlisted_effects(fitted, rows)]
    r_squared = "" if fitted.r_squared is None else f"{fitted.r_squared:.3f}"
    return {
        "Outcome": naming.term(fitted.prepared.outcome),
        "Outcome's mean": mean,
        "Subset": fitted.subset,
        "Estimator": naming.estimator(fitted.estimator),
        "Fixed effects": ", ".join(effects),
        "Standard errors": "fallback" if fitted.has_fallback else fitted.estimator.error_kind.label,
        "Clustered by": naming.combination(fitted.clustered_by),
        "Observations": f"{fitted.nobs:,}",
        "Groups": f"{fitted.sample.groups:,}",
        "Pools": f"{fitted.npools:,}" if fitted.npools else "",
        "Log-likelihood": _statistic(fitted.loglik),
        "Likelihood": fitted.likelihood_kind or "",
        "First-stage F": _statistic(fitted.first_stage_f),
        "R²": "" if fitted.npools else r_squared,
        "R² within pools": r_squared if fitted.npools else "",
    }


def _statistic(number: float | None) -> str:
    return f"{number:,.2f}" if number is not None and math.isfinite(number) else ""


def _pvalues(report: Report) -> dict[str, str]:
    """The tests' p-values, except the robust ratio's, which stands under λ."""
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
