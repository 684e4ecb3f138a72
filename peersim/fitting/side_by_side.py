"""`peersim.side_by_side`."""

from collections.abc import Iterable, Mapping, Sequence

from peersim.errors import ConfigError, suggest
from peersim.fitting import shown
from peersim.fitting.result import FitResult, checked_choices, report_of
from peersim.fitting.tables.columns import columns
from peersim.fitting.tables.report import Report
from peersim.parameters import STEMS, stem_of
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
    format = shown.checked_format(format)
    if not isinstance(results, Mapping):
        results = {f"({i})": result for i, result in enumerate(listed(results), 1)}
    if not results or not all(isinstance(fit, FitResult) for fit in results.values()):
        raise ConfigError(
            "side_by_side takes a list of results of peersim.fit, or a mapping to them."
        )
    choices = checked_choices(list(results.values()), sensitivity, effects, digits, stars)
    reports = {
        str(heading): report_of(result, format, choices) for heading, result in results.items()
    }
    if len(reports) < len(results):
        raise ConfigError("Two fits have the same heading. Give each its own.")
    return columns(
        reports,
        format,
        parameters=_rows(reports.values(), parameters),
        fold=parameters is None and not all_terms,
        title=title,
        labels=labels,
    )


def _rows(reports: Iterable[Report], parameters: Sequence[str] | None) -> list[str]:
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
