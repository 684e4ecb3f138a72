"""Several fits in one table."""

import math
from collections.abc import Iterator, Mapping, Sequence

from peersim.errors import ConfigError, suggest
from peersim.fitting import shown
from peersim.fitting.result import FitResult
from peersim.output import Panel, Table
from peersim.settings import listed

_LEADING = ("lambda", "gamma2", "sigma2_alpha", "sigma2_eps")


def side_by_side(
    results: Sequence[FitResult] | Mapping[str, FitResult],
    format: str = "text",
    *,
    parameters: Sequence[str] | None = None,
    title: str = "Peer effects",
) -> shown.Shown:
    """Set fits in columns, with standard errors in brackets. A mapping names the columns.

    `parameters` chooses and orders the rows; by default all are shown.
    """
    format = shown.checked_format(format)
    if not isinstance(results, Mapping):
        results = {f"({i})": result for i, result in enumerate(listed(results), 1)}
    fits = list(results.values())
    if not fits or not all(isinstance(fit, FitResult) for fit in fits):
        raise ConfigError(
            "side_by_side takes a list of results of peersim.fit, or a mapping to them."
        )
    known = sorted(dict.fromkeys(name for fit in fits for name in fit.params.index), key=_rank)
    names = known if parameters is None else listed(parameters)
    if unknown := [str(name) for name in names if name not in known]:
        raise ConfigError(f"No fit has the parameter '{unknown[0]}'. {suggest(unknown[0], known)}")

    estimates = [row for name in names for row in _rows(name, fits)]
    facts = [row for row in _facts(fits) if any(row[1:])]
    table = Table(
        title,
        ["", *map(str, results)],
        [Panel(None, estimates), Panel(None, facts)],
        notes=["Standard errors are in brackets.", *_notes(results)],
    )
    return shown.show([table], format)


def _rank(name: str) -> int:
    stem = name.partition("[")[0]
    return _LEADING.index(stem) if stem in _LEADING else len(_LEADING)


def _rows(name: str, fits: list[FitResult]) -> Iterator[list[str]]:
    pairs = [(fit.params.get(name, math.nan), fit.std_errors.get(name, math.nan)) for fit in fits]
    cells = [shown.figures(pair, pair[1]) for pair in pairs]
    yield [name, *(estimate for estimate, _ in cells)]
    yield ["", *(f"({error})" if error else "" for _, error in cells)]


def _facts(fits: list[FitResult]) -> Iterator[list[str]]:
    def optional(value: float | None) -> str:
        return f"{value:,.2f}" if value is not None and math.isfinite(value) else ""

    yield ["Outcome", *(fit.outcome for fit in fits)]
    yield ["Estimator", *(fit.estimator for fit in fits)]
    yield ["Standard errors", *(fit.se for fit in fits)]
    yield ["Observations", *(f"{fit.nobs:,}" for fit in fits)]
    yield ["Groups", *(f"{fit.ngroups:,}" for fit in fits)]
    yield ["Log-likelihood", *(optional(fit.loglik) for fit in fits)]
    yield ["First-stage F", *(optional(fit.first_stage_f) for fit in fits)]


def _notes(results: Mapping[str, FitResult]) -> Iterator[str]:
    """Each fit's score set and notes, giving a note that several share only once."""
    columns_by_note: dict[str, list[str]] = {}
    for label, fit in results.items():
        if "score_set" in fit._fitted.estimator.offers and (pieces := fit.score_interval()):
            spans = (f"[{', '.join(shown.figures(piece, 1))}]" for piece in pieces)
            level = shown.level_text(fit.level)
            yield f"{label}: The {level} score set for lambda is {' and '.join(spans)}."
        for note in fit.notes:
            columns_by_note.setdefault(note, []).append(str(label))
    for note, labels in columns_by_note.items():
        yield note if len(labels) == len(results) else f"{', '.join(labels)}: {note}"
