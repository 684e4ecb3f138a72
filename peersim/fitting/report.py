"""A fit as a table for a reader, or as CSV or JSON for a program."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from peersim.fitting import shown
from peersim.fitting.check import CheckResult, check_frame, check_table
from peersim.fitting.fitted import Fitted
from peersim.fitting.inference import ChiSquareTest, Multiplier
from peersim.inference.fit import Intervals
from peersim.output import Panel, Table, csv_text

_MULTIPLIER = "1/(1 − lambda)"


@dataclass(frozen=True, eq=False)
class Report:
    fitted: Fitted
    level: float
    tidy: pd.DataFrame
    loglik: float | None
    first_stage_f: float | None
    score_interval: Intervals | None
    multiplier: Multiplier | None
    tests: Sequence[ChiSquareTest]
    notes: Sequence[str]
    check: CheckResult | None


def render(report: Report, format: str) -> shown.Shown:
    format = shown.checked_format(format, "json")
    if format == "json":
        return shown.Shown(json.dumps(_data(report), indent=2, allow_nan=False) + "\n")
    if format == "csv":
        return shown.Shown(csv_text(_frame(report)))
    checks = [check_table(report.check)] if report.check else []
    return shown.show([_table(report), *checks], format)


def _with_score_set(rows: pd.DataFrame, pieces: Intervals | None) -> pd.DataFrame:
    """Put a row for each piece after the first row, whose set it is."""
    if not pieces:
        return rows
    labels = [shown.score_set_label(rows.index[0], i + 1, len(pieces)) for i in range(len(pieces))]
    return pd.concat([rows[:1], pd.DataFrame(pieces, labels, ["lower", "upper"]), rows[1:]])


def _panels(report: Report) -> dict[str | None, pd.DataFrame]:
    """The table's rows under their titles, in the columns of `tidy`."""
    panels: dict[str | None, pd.DataFrame] = {
        None: _with_score_set(report.tidy, report.score_interval)
    }
    if multiplier := report.multiplier:
        values = [multiplier.estimate, multiplier.std_error, math.nan, math.nan]
        row = pd.DataFrame([[*values, *multiplier.conf_int]], [_MULTIPLIER], report.tidy.columns)
        panels["Social multiplier"] = _with_score_set(row, multiplier.score_interval)
    return panels


def _table(report: Report) -> Table:
    def cells(name: str, row: pd.Series) -> list[str]:
        values = shown.figures(row[["estimate", "std_error", "lower", "upper"]], row.std_error)
        return [name, *values[:2], shown.probability(row.pvalue), *values[2:]]

    share = shown.level_text(report.level)
    return Table(
        f"{report.fitted.estimator.title}: {report.fitted.formula}",
        ["", "Estimate", "Std. error", "p-value", f"{share} lower", f"{share} upper"],
        [
            Panel(title, [cells(name, row) for name, row in rows.iterrows()])
            for title, rows in _panels(report).items()
        ],
        notes=[" ".join(_facts(report)), *(f"{test}." for test in report.tests), *report.notes],
    )


def _facts(report: Report) -> Iterator[str]:
    yield f"{report.fitted.nobs:,} observations in {report.fitted.sample.groups:,} groups."
    if report.loglik is not None:
        yield f"Log-likelihood {report.loglik:,.3f}."
    if report.first_stage_f is not None and math.isfinite(report.first_stage_f):
        yield f"First-stage F {report.first_stage_f:.2f}."
    yield f"Standard errors: {report.fitted.describe_errors()}."
    if report.score_interval is not None:
        yield "A score set inverts the robust score test; the other intervals are Wald's."


def _frame(report: Report) -> pd.DataFrame:
    """One rectangle with every digit, so that any CSV reader gets columns of numbers."""
    fitted, check = report.fitted, report.check
    rows = pd.concat(_panels(report).values())
    if check:
        rows = rows.join(check_frame(check).add_prefix("check_"))
    facts = {
        "nobs": fitted.nobs,
        "ngroups": fitted.sample.groups,
        "loglik": report.loglik,
        "first_stage_f": report.first_stage_f,
        "level": report.level,
    }
    notes = [
        f"{fitted.estimator.title}: {fitted.formula}",
        f"Standard errors: {fitted.describe_errors()}.",
        *report.notes,
        *(check.verdict if check else ()),
    ]
    records = [
        *rows.rename_axis("parameter").reset_index().to_dict("records"),
        *({"parameter": key, "estimate": fact} for key, fact in facts.items() if fact is not None),
        *(
            {"parameter": t.name, "statistic": t.statistic, "pvalue": t.pvalue, "note": str(t)}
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
        "formula": fitted.formula,
        "nobs": fitted.nobs,
        "ngroups": fitted.sample.groups,
        "loglik": report.loglik,
        "params": table["estimate"].to_dict(),
        "std_errors": table["std_error"].to_dict(),
        "se": fitted.describe_errors(),
        "pvalues": table["pvalue"].to_dict(),
        "level": report.level,
        "conf_int": {name: [row.lower, row.upper] for name, row in table.iterrows()},
        "score_interval": report.score_interval,
        "tests": [asdict(test) for test in report.tests],
    }
    notes = list(report.notes)
    if absent := [key for key, value in data.items() if value is None]:
        notes.append(f"null, because {fitted.estimator.method} has none: {', '.join(absent)}.")

    further = {
        "social_multiplier": report.multiplier and _present(asdict(report.multiplier)),
        "first_stage_f": report.first_stage_f,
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
