"""The layouts of one fit for programs. The names are those of `params`, whatever the labels."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from peersim.fitting.check import CheckResult, check_frame
from peersim.fitting.diagnostics import pool_notes
from peersim.fitting.effects import shared_columns, to_multiplier
from peersim.fitting.estimation import LR, SCORE_SET, Estimation
from peersim.fitting.hypotheses import wald_table
from peersim.fitting.report import Report
from peersim.inference.registry import ANDERSON_RUBIN
from peersim.inference.sets import Intervals
from peersim.notes import Note
from peersim.output import csv_text
from peersim.parameters import PEER_EFFECT
from peersim.printing import Printout, json_printout, labelled_pieces

_MULTIPLIER = f"1/(1 − {PEER_EFFECT.name})"
_TEST_KEYS = ("name", "statistic", "df", "pvalue", "permutations", "failed")  # if a test has them


def as_csv(report: Report) -> Printout:
    """One rectangle with every digit, so that any CSV reader gets columns of numbers."""
    fitted = report.fitted
    parameters = _parameters(report)
    if report.check:
        checked = check_frame(report.check).rename(index=str)
        parameters = parameters.join(checked.add_prefix("check_"))
    records = parameters.rename_axis("parameter").reset_index().to_dict("records")

    numbers = _present(_usual_numbers(fitted) | _further_numbers(fitted)) | {"level": report.level}
    records += [{"parameter": key, "estimate": number} for key, number in numbers.items()]

    for test in report.tests:
        figures = {"statistic": test.statistic, "pvalue": test.pvalue}
        line = str(report.disagreement(test) or test._line)
        records.append({"parameter": test.name, **figures, "note": line})

    notes = [Note.of("kind_of_errors", kind=fitted.describe_errors())]
    if fitted.subset:
        notes.append(Note.of("subset", subset=fitted.subset))
    if fitted.likelihood_kind:
        notes.append(Note.of("kind_of_likelihood", kind=fitted.likelihood_kind))
    if report.shows_effects:
        notes.append(Note.of("effects_legend", shared=sorted(shared_columns(fitted))))
    notes += report.notes()
    if report.check:
        notes += report.check._notes
    records += [{"parameter": "note", "note": str(line)} for line in [fitted.title, *notes]]
    return Printout(csv_text(pd.DataFrame(records, dtype=object)))


def _usual_numbers(fitted: Estimation) -> dict[str, float | None]:
    counts = {"nobs": fitted.nobs, "ngroups": fitted.sample.groups, "npools": fitted.npools}
    return {**counts, "loglik": fitted.loglik}


def _further_numbers(fitted: Estimation) -> dict[str, float | None]:
    return {"first_stage_f": fitted.first_stage_f, "r_squared": fitted.r_squared}


def _parameters(report: Report) -> pd.DataFrame:
    """The rows of `tidy` and the multiplier's. Those of λ's confidence sets follow their own."""
    rows: dict[str, dict[str, float]] = {}
    for name, row in report.tidy.to_dict("index").items():
        rows[name] = row
        if name == PEER_EFFECT.name:
            rows |= _pieces(name, report.confidence_sets)
            if report.refits:
                rows |= _pieces(name, report.refits.sets)
                rows |= report.refits.frame().add_prefix(f"{name}, ", axis=0).to_dict("index")
    multiplier = report.multiplier
    if multiplier:
        lower, upper = multiplier.conf_int
        rows[_MULTIPLIER] = {
            "estimate": multiplier.estimate,
            "std_error": multiplier.std_error,
            "lower": lower,
            "upper": upper,
        }
        sets = {name: to_multiplier(pieces) for name, pieces in report.confidence_sets.items()}
        rows |= _pieces(_MULTIPLIER, sets)
    rows |= report.combinations.to_dict("index")
    return pd.DataFrame(rows.values(), list(rows), report.tidy.columns)


def _pieces(parameter: str, sets: Mapping[str, Intervals]) -> dict[str, dict[str, float]]:
    pieces = labelled_pieces(sets)
    return {parameter + which: {"lower": low, "upper": high} for which, (low, high) in pieces}


def as_json(report: Report) -> Printout:
    """One object. A note explains every null."""
    fitted = report.fitted
    table = wald_table(fitted.estimates, report.level).reindex(fitted.estimates.names)
    always = {
        "estimator": fitted.estimator.method,
        "formula": fitted.formula.text,
        **_usual_numbers(fitted),
        "params": table["estimate"].to_dict(),
        "std_errors": table["std_error"].to_dict(),
        "se": fitted.describe_errors(),
        "pvalues": table["pvalue"].to_dict(),
        "level": report.level,
        "conf_int": {name: [row.lower, row.upper] for name, row in table.iterrows()},
        "lr_interval": report.intervals.get(LR),
        "score_interval": report.intervals.get(SCORE_SET),
        "tests": [
            {key: getattr(test, key) for key in _TEST_KEYS if hasattr(test, key)}
            for test in report.tests
        ],
    }
    optional = {
        "subset": fitted.subset or None,
        "likelihood": fitted.likelihood_kind,
        "social_multiplier": report.multiplier and _present(asdict(report.multiplier)),
        **_further_numbers(fitted),
        "ar_interval": _ar_interval(report),
        "sensitivity": report.refits and report.refits.frame().to_dict("index"),
        "cautious_interval": report.refits and report.refits.cautious,
        "joint_interval": report.refits and report.refits.joint,
        "effects": report.effects.to_dict("index") if report.shows_effects else None,
        "combinations": report.combinations.to_dict("index") or None,
        "check": report.check and _check_data(report.check),
    }
    undefined: list[str] = []
    data = _finite(always | _present(optional), "", undefined)

    notes = [*pool_notes(fitted), *report.notes(), *report.disagreements]
    absent = [key for key, value in always.items() if value is None]
    if absent:
        notes.append(Note.of("null_for_estimator", estimator=fitted.estimator.method, keys=absent))
    if undefined:
        notes.append(Note.of("null_undefined", keys=list(dict.fromkeys(undefined))))
    return json_printout(data | {"notes": list(map(str, notes))})


def _ar_interval(report: Report) -> Intervals | float | None:
    """An empty list is a set that holds nothing, so a set that has no value is NaN."""
    if ANDERSON_RUBIN not in report.intervals:
        return None
    has_value = report.fitted.first_stage().has_enough_clusters[0]
    return report.intervals[ANDERSON_RUBIN] if has_value else math.nan


def _check_data(check: CheckResult) -> dict[str, Any]:
    data = {
        "replications": check.replications,
        "parameters": check.table.to_dict("index"),
        "score_coverage": check.score_coverage,
        "lr_coverage": check.lr_coverage,
        "ar_coverage": check.coverages.get(ANDERSON_RUBIN),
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
