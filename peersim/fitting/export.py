"""A fit as CSV or JSON, for a program. Its names are those of `params`, whatever the labels."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import pandas as pd

from peersim.fitting import shown
from peersim.fitting.check import CheckResult, check_frame
from peersim.fitting.estimation import LR, SCORE_SET
from peersim.fitting.inference import ChiSquareTest
from peersim.fitting.report import MULTIPLIER, Report
from peersim.output import csv_text

_TEST_KEYS = ("name", "statistic", "df", "pvalue")


def export(report: Report) -> shown.Shown:
    if report.format == "csv":
        return shown.Shown(csv_text(_frame(report)))
    return shown.Shown(json.dumps(_data(report), indent=2, allow_nan=False) + "\n")


def _parameters(report: Report) -> Iterator[pd.DataFrame]:
    """The rows of `tidy` and the multiplier's, with a row for each piece of a confidence set."""
    headlines = {}
    for row, sets in report.headlines():
        pieces = {
            shown.interval_label(row.name, kind, i, len(pieces)): piece
            for kind, pieces in sets.items()
            for i, piece in enumerate(pieces, 1)
        }
        ends = pd.DataFrame([*pieces.values()], [*pieces], ["lower", "upper"], dtype=float)
        headlines[row.name] = [row.to_frame().T, ends]
    yield from headlines.get("lambda", ())
    yield report.tidy.drop(index="lambda", errors="ignore")
    yield from headlines.get(MULTIPLIER, ())


def _frame(report: Report) -> pd.DataFrame:
    """One rectangle with every digit, so that any CSV reader gets columns of numbers."""
    fitted, check = report.fitted, report.check

    def line(test: ChiSquareTest) -> str:
        return report.line(test) if report.contradiction(test) else str(test)

    rows = pd.concat(_parameters(report))
    if check:
        rows = rows.join(check_frame(check).add_prefix("check_"))
    facts = {
        "nobs": fitted.nobs,
        "ngroups": fitted.sample.groups,
        "npools": fitted.npools,
        "loglik": fitted.loglik,
        "first_stage_f": fitted.first_stage_f,
        "level": report.level,
    }
    notes = [
        f"{fitted.estimator.title}: {fitted.formula.text}",
        f"Standard errors: {fitted.describe_errors()}.",
        *([f"The log-likelihood is the {kind} one."] if (kind := fitted.likelihood_kind) else []),
        *report.notes,
        *(check.verdict if check else ()),
    ]
    records = [
        *rows.rename_axis("parameter").reset_index().to_dict("records"),
        *({"parameter": key, "estimate": fact} for key, fact in facts.items() if fact is not None),
        *(
            {"parameter": t.name, "statistic": t.statistic, "pvalue": t.pvalue, "note": line(t)}
            for t in report.tests
        ),
        *({"parameter": "note", "note": note} for note in notes),
    ]
    return pd.DataFrame(records, dtype=object)


def _data(report: Report) -> dict[str, Any]:
    fitted = report.fitted
    table = report.tidy.reindex(fitted.estimates.names)
    data: dict[str, Any] = {
        "estimator": fitted.estimator.method,
        "formula": fitted.formula.text,
        "nobs": fitted.nobs,
        "ngroups": fitted.sample.groups,
        "npools": fitted.npools,
        "loglik": fitted.loglik,
        "params": table["estimate"].to_dict(),
        "std_errors": table["std_error"].to_dict(),
        "se": fitted.describe_errors(),
        "pvalues": table["pvalue"].to_dict(),
        "level": report.level,
        "conf_int": {name: [row.lower, row.upper] for name, row in table.iterrows()},
        "lr_interval": report.intervals.get(LR),
        "score_interval": report.intervals.get(SCORE_SET),
        "tests": [{key: getattr(test, key) for key in _TEST_KEYS} for test in report.tests],
    }
    notes = [*fitted.pool_notes(), *report.notes, *report.disagreements]
    if absent := [key for key, value in data.items() if value is None]:
        notes.append(f"null, because {fitted.estimator.method} has none: {', '.join(absent)}.")

    further = {
        "likelihood": fitted.likelihood_kind,
        "social_multiplier": report.multiplier and _present(asdict(report.multiplier)),
        "first_stage_f": fitted.first_stage_f,
        "check": report.check and _check_data(report.check),
    }
    nulls: list[str] = []
    data = _finite(data | _present(further), "", nulls)
    if nulls:
        names = ", ".join(dict.fromkeys(nulls))
        notes.append(f"null, because they are undefined or infinite: {names}.")
    return data | {"notes": notes}


def _check_data(check: CheckResult) -> dict[str, Any]:
    data = {
        "replications": check.replications,
        "parameters": check.table.to_dict("index"),
        "score_coverage": check.score_coverage,
        "lr_coverage": check.lr_coverage,
        "verdict": check.verdict,
    }
    return _present(data)


def _present(data: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in data.items() if value is not None}


def _finite(data: Any, path: str, nulls: list[str]) -> Any:
    """Replace the numbers that JSON lacks by null, and add where they were to `nulls`."""
    if isinstance(data, dict):
        prefix = f"{path}." if path else ""
        return {key: _finite(value, prefix + key, nulls) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(value, path, nulls) for value in data]
    if isinstance(data, float) and not math.isfinite(data):
        nulls.append(path)
        return None
    return data
