"""A fit as a table or as JSON."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from peersim.errors import ConfigError, suggest
from peersim.estimators.lambda_tests import Intervals
from peersim.fitting.check import CheckResult
from peersim.fitting.fitted import Fitted
from peersim.fitting.shown import Shown, figure, probability, show
from peersim.output import FORMATS, Panel, Table


@dataclass(frozen=True)
class ChiSquareTest:
    """A test whose statistic is χ² under its hypothesis."""

    name: str
    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"{self.name}: χ²({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.3f}"


@dataclass(frozen=True)
class Multiplier:
    """The social multiplier 1/(1 − λ). Its score set is λ's, carried over, for the QMLE."""

    estimate: float
    std_error: float
    conf_int: tuple[float, float]
    score_interval: Intervals | None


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

    def render(self, format: str) -> Shown:
        if format == "json":
            return Shown(json.dumps(_finite(self._data()), indent=2, allow_nan=False) + "\n")
        if format not in FORMATS:
            raise ConfigError(
                f"There is no format '{format}'. {suggest(format, [*FORMATS, 'json'])}"
            )
        # A spreadsheet's user wants every digit; a reader does not.
        tables = [self._table(_in_full if format == "csv" else figure)]
        return show(tables + ([self.check.as_table()] if self.check else []), format)

    def _table(self, write: Callable[[float], str]) -> Table:
        fitted, share = self.fitted, f"{100 * self.level:g}%"
        p = probability if write is figure else write
        rows = [
            [
                str(name),
                *map(write, (row.estimate, row.std_error)),
                p(row.pvalue),
                *map(write, (row.lower, row.upper)),
            ]
            for name, row in self.tidy.iterrows()
        ]
        beside = [
            ["  score set", "", "", "", write(low), write(high)]
            for low, high in self.score_interval or ()
        ]
        panels = [Panel(None, [rows[0], *beside, *rows[1:]])]
        if multiplier := self.multiplier:
            estimate = [write(multiplier.estimate), write(multiplier.std_error), ""]
            pieces = [
                ["  score set", "", "", "", *map(write, piece)]
                for piece in multiplier.score_interval or ()
            ]
            first = ["1/(1 − lambda)", *estimate, *map(write, multiplier.conf_int)]
            panels.append(Panel("Social multiplier", [first, *pieces]))
        return Table(
            f"{fitted.estimator.title}: {fitted.formula}",
            ["", "Estimate", "Std. error", "p-value", f"{share} lower", f"{share} upper"],
            panels,
            notes=[" ".join(self._facts()), *(f"{test}." for test in self.tests), *self.notes],
        )

    def _facts(self) -> Iterator[str]:
        yield f"{self.fitted.nobs:,} observations in {self.fitted.sample.groups:,} groups."
        if self.loglik is not None:
            yield f"Log-likelihood {self.loglik:,.3f}."
        if self.first_stage_f is not None:
            yield f"First-stage F {self.first_stage_f:.2f}."
        yield f"Standard errors: {self.fitted.describe_errors()}."
        if self.score_interval is not None:
            yield "Intervals are Wald's, but for the score set, which inverts the robust score test."

    def _data(self) -> dict[str, Any]:
        names = self.fitted.estimates.names
        table = self.tidy.reindex(names)
        data = {
            "estimator": self.fitted.estimator.method,
            "formula": self.fitted.formula,
            "nobs": self.fitted.nobs,
            "ngroups": self.fitted.sample.groups,
            "loglik": self.loglik,
            "params": table["estimate"].to_dict(),
            "std_errors": table["std_error"].to_dict(),
            "pvalues": table["pvalue"].to_dict(),
            "level": self.level,
            "conf_int": {name: [row.lower, row.upper] for name, row in table.iterrows()},
            "score_interval": self.score_interval,
            "social_multiplier": self.multiplier and asdict(self.multiplier),
            "first_stage_f": self.first_stage_f,
            "tests": [asdict(test) for test in self.tests],
            "notes": list(self.notes),
        }
        if check := self.check:
            data["check"] = {
                "replications": check.replications,
                "parameters": check.table.to_dict("index"),
                "score_coverage": check.score_coverage,
                "verdict": check.verdict,
            }
        return data


def _in_full(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else figure(value)


def _finite(data: Any) -> Any:
    """Replace numbers that JSON lacks by null."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
