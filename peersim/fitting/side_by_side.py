"""Several fits in one table."""

import math
from collections.abc import Mapping, Sequence

from peersim.errors import ConfigError, suggest
from peersim.fitting.result import FitResult
from peersim.fitting.shown import Shown, figure, intervals, show
from peersim.output import Panel, Table


def side_by_side(
    results: Sequence[FitResult] | Mapping[str, FitResult],
    format: str = "text",
    *,
    parameters: Sequence[str] | None = None,
    title: str = "Peer effects",
) -> Shown:
    """Set fits in columns, with standard errors in brackets. A mapping names the columns.

    `parameters` chooses and orders the rows; by default all are shown.
    """
    if not isinstance(results, Mapping):
        results = {f"({i})": result for i, result in enumerate(results, 1)}
    fits = list(results.values())
    if not fits or not all(isinstance(fit, FitResult) for fit in fits):
        raise ConfigError(
            "side_by_side takes a list of results of peersim.fit, or a mapping to them."
        )
    known = list(dict.fromkeys(name for fit in fits for name in fit.params.index))
    for name in parameters or ():
        if name not in known:
            raise ConfigError(f"No fit has the parameter '{name}'. {suggest(name, known)}")

    rows = []
    for name in parameters or known:
        errors = [figure(fit.std_errors.get(name, math.nan)) for fit in fits]
        rows.append([name, *(figure(fit.params.get(name, math.nan)) for fit in fits)])
        rows.append(["", *(f"({error})" if error else "" for error in errors)])
    facts = [
        ["Estimator", *(fit.estimator for fit in fits)],
        ["Observations", *(f"{fit.nobs:,}" for fit in fits)],
        ["Groups", *(f"{fit.ngroups:,}" for fit in fits)],
        ["Log-likelihood", *("" if fit.loglik is None else f"{fit.loglik:.2f}" for fit in fits)],
        ["First-stage F", *(figure(fit.first_stage_f or math.nan) for fit in fits)],
    ]
    sets = [
        f"Score set for lambda in {label}: {intervals(fit.score_interval())} ({100 * fit.level:g}%)."
        for label, fit in results.items()
        if fit.estimator == "qmle"
    ]
    columns_by_note: dict[str, list[str]] = {}
    for label, fit in results.items():
        for note in fit.notes:
            columns_by_note.setdefault(note, []).append(str(label))
    notes = [f"{', '.join(labels)}: {note}" for note, labels in columns_by_note.items()]
    table = Table(
        title,
        ["", *map(str, results)],
        [Panel(None, rows), Panel(None, [row for row in facts if any(row[1:])])],
        notes=["Standard errors are in brackets.", *sets, *notes],
    )
    return show([table], format)
