"""Several fits in one table."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from peersim.errors import ConfigError, suggest
from peersim.fitting import shown
from peersim.fitting.estimation import LR, SCORE_SET
from peersim.fitting.inference import LambdaTest
from peersim.fitting.naming import Naming
from peersim.fitting.report import Report
from peersim.fitting.result import FitResult, report_of
from peersim.output import Panel, Table, Text, render
from peersim.output.table import Row
from peersim.settings import listed

_LEADING = ("lambda", "gamma2", "sigma2_alpha", "sigma2_eps")


def side_by_side(
    results: Sequence[FitResult] | Mapping[str, FitResult],
    format: str = "text",
    *,
    parameters: Sequence[str] | None = None,
    title: str = "Peer effects",
    labels: Mapping[str, str] | None = None,
    all_terms: bool = False,
) -> shown.Shown:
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

    Returns
    -------
    str
        The table. A notebook displays it as one.

    Examples
    --------
    >>> import peersim
    >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
    >>> data = peersim.simulate({"groups": 200, "group_size": sizes, "lambda": 0.3})
    >>> fits = {
    ...     name: peersim.fit("y ~ x1 + peer(x2)", data, group="group", estimator=name)
    ...     for name in ("qmle", "naive_ols")
    ... }
    >>> table = peersim.side_by_side(fits, "latex", labels={"x2": "age"})
    >>> "Peer mean of age" in table
    True
    """
    format = shown.checked_format(format)
    if not isinstance(results, Mapping):
        results = {f"({i})": result for i, result in enumerate(listed(results), 1)}
    if not results or not all(isinstance(fit, FitResult) for fit in results.values()):
        raise ConfigError(
            "side_by_side takes a list of results of peersim.fit, or a mapping to them."
        )
    headings, reports = list(map(str, results)), [report_of(r, format) for r in results.values()]
    known = sorted(dict.fromkeys(name for r in reports for name in r.tidy.index), key=_rank)
    names = known if parameters is None else listed(parameters)
    if unknown := [str(name) for name in names if name not in known]:
        raise ConfigError(f"No fit has the parameter '{unknown[0]}'. {suggest(unknown[0], known)}")
    fits, for_reader = [report.fitted for report in reports], format != "csv"
    runs = Naming(fits, labels, symbols=False).long_runs(names)
    folded = runs if for_reader and parameters is None and not all_terms else {}

    def rendered(format: str) -> str:
        symbols = format in shown.FOR_PRINT
        naming = Naming(fits, labels if for_reader else None, symbols=symbols)
        return render([_SideBySide(headings, reports, names, folded, naming).table(title)], format)

    advice = _shared(headings, [shown.advice_in(_notes_of(report)) for report in reports])
    return shown.show_with(rendered, format, advice)


def _rank(name: str) -> int:
    stem = name.partition("[")[0]
    return _LEADING.index(stem) if stem in _LEADING else len(_LEADING)


def _notes_of(report: Report) -> list[str]:
    return [*report.disagreements, *report.notes]


def _shared(headings: Sequence[str], notes: Sequence[Iterable[str]]) -> list[str]:
    """Give each note once, with the columns that it is about unless that is all of them."""
    columns: dict[str, list[str]] = {}
    for heading, own in zip(headings, notes, strict=True):
        for note in dict.fromkeys(own):
            columns.setdefault(note, []).append(heading)
    together: dict[str, list[str]] = {"": []}
    for note, names in columns.items():
        prefix = "" if len(names) == len(headings) else f"{', '.join(names)}: "
        together.setdefault(prefix, []).append(note)
    return [*together.pop(""), *(prefix + " ".join(own) for prefix, own in together.items())]


@dataclass(frozen=True)
class _SideBySide:
    headings: list[str]
    reports: list[Report]
    names: list[str]
    folded: dict[str, list[str]]
    naming: Naming

    def table(self, title: str) -> Table:
        panels = [list(self._estimates()), [*self._facts(), *self._tests()]]
        return Table(
            title,
            ["", *self.headings],
            [Panel(None, [row for row in rows if any(row[1:])]) for rows in panels],
            notes=list(map(self.naming.sentence, self._notes())),
            centred=True,
        )

    def _estimates(self) -> Iterator[Row]:
        stems = {name: stem for stem, run in self.folded.items() for name in run}
        tables = [report.tidy.to_dict("index") for report in self.reports]
        for name in self.names:
            if (stem := stems.get(name)) is None:
                rows = [table.get(name, {}) for table in tables]
                pairs = [
                    [row.get(key, math.nan) for key in ("estimate", "std_error")] for row in rows
                ]
                cells = [shown.figures(pair, pair[1]) for pair in pairs]
                yield [self.naming.parameter(name), *(estimate for estimate, _ in cells)]
                yield ["", *(f"({error})" if error else "" for _, error in cells)]
            elif name == self.folded[stem][0] and not self.naming.is_fixed_effect(stem):
                has = (table.keys() & self.folded[stem] for table in tables)
                yield [self.naming.term(stem), *("Yes" if found else "No" for found in has)]
            if name == "lambda":
                yield from _merged(map(self._on_lambda, self.reports))

    def _on_lambda(self, report: Report) -> dict[Text, str]:
        if "lambda" not in report.tidy.index:
            return {}
        row, share = report.tidy.loc["lambda"], shown.level_text(report.level)
        pieces, pvalue = report.on_lambda or ([(row.lower, row.upper)], row.pvalue)
        score_set = report.intervals.get(SCORE_SET, [])
        return {
            f"{share} interval": shown.intervals_text(pieces),
            "p-value, λ = 0": shown.probability(pvalue),
            f"{share} score set": shown.intervals_text(score_set),
        }

    def _facts(self) -> Iterator[Row]:
        columns = [self._facts_of(report) for report in self.reports]
        for name, *cells in _merged(columns):
            if name != "Fixed effects" or set(cells) - {"None", ""}:
                yield [name, *cells]

    def _facts_of(self, report: Report) -> dict[Text, str]:
        def optional(value: float | None) -> str:
            return f"{value:,.2f}" if value is not None and math.isfinite(value) else ""

        fit, term = report.fitted, self.naming.term
        effects = ", ".join(map(term, self._fixed_effects(report)))
        errors = "clustered" if fit.estimator.se == "cluster" else fit.estimator.se
        return {
            "Outcome": term(fit.prepared.outcome),
            "Outcome's mean": shown.figures([fit.outcome_mean], math.nan)[0],
            "Estimator": self.naming.estimator(fit.estimator),
            "Fixed effects": "" if fit.terms is None else effects or "None",
            "Standard errors": "fallback" if fit.has_fallback else errors,
            "Clustered by": ", ".join(map(term, fit.clustered_by)),
            "Observations": f"{fit.nobs:,}",
            "Groups": f"{fit.sample.groups:,}",
            "Pools": f"{fit.npools:,}" if fit.npools else "",
            "Log-likelihood": optional(fit.loglik),
            "Likelihood": fit.likelihood_kind or "",
            "First-stage F": optional(fit.first_stage_f),
        }

    def _fixed_effects(self, report: Report) -> list[str]:
        """The pools, and the factors whose dummies are in the fit but not in the table."""
        listed = set(self.names).difference(*self.folded.values())
        runs = self.naming.runs(report.fitted.terms or ())
        hidden = (stem for stem, run in runs.items() if listed.isdisjoint(run))
        return [*report.fitted.pools, *filter(self.naming.is_fixed_effect, hidden)]

    def _tests(self) -> Iterator[Row]:
        def pvalues(report: Report) -> dict[Text, str]:
            others = (t for t in report.tests if not (isinstance(t, LambdaTest) and t.method == LR))
            return {f"{test.name}, p": shown.probability(test.pvalue) for test in others}

        return _merged(map(pvalues, self.reports))

    def _notes(self) -> list[str]:
        robust = [
            h for h, r in zip(self.headings, self.reports, strict=True) if r.intervals.get(LR)
        ]
        source = "are Wald's"
        if robust:
            has_full = any(report.fitted.likelihood_kind == "full" for report in self.reports)
            source = f"come from the robust{', restricted' * has_full} likelihood ratio (LR)"
            if len(robust) < len(self.headings):
                source += f" in {', '.join(robust)}, and are Wald's in the rest"
        legend = f" The interval and p-value of λ {source}." if "lambda" in self.names else ""
        legend = f"Standard errors are in parentheses.{legend}"
        notes = [_notes_of(report) for report in self.reports]
        if self.reports[0].for_print:
            return [legend, *_shared(self.headings, list(map(shown.for_print, notes)))]
        return [legend, *_shared(self.headings, notes), *shown.on_folding(bool(self.folded))]


def _merged(columns: Iterable[Mapping[Text, str]]) -> Iterator[Row]:
    """Turn each column's cells, by the names of their rows, into rows."""
    columns = list(columns)
    for name in dict.fromkeys(name for column in columns for name in column):
        yield [name, *(column.get(name, "") for column in columns)]
