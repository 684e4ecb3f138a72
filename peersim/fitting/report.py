"""What a table of a fit holds, which depends on who reads it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from peersim.errors import EstimationError
from peersim.fitting import shown
from peersim.fitting.check import CheckResult
from peersim.fitting.diagnostics import contradiction, fit_notes, shape_notes
from peersim.fitting.estimation import LR, SCORE_SET, Estimation
from peersim.fitting.inference import (
    ChiSquareTest,
    Multiplier,
    multiplier_of,
    run_test,
    single_test,
)
from peersim.inference.fit import Intervals
from peersim.inference.registry import TESTS
from peersim.wording import Caveat

MULTIPLIER = "1/(1 − lambda)"


@dataclass(frozen=True, eq=False)
class Report:
    fitted: Estimation
    level: float
    tidy: pd.DataFrame
    format: str
    further_tests: Sequence[ChiSquareTest] = ()
    check: CheckResult | None = None

    @property
    def for_print(self) -> bool:
        return self.format in shown.FOR_PRINT

    @cached_property
    def intervals(self) -> dict[str, Intervals]:
        """λ's confidence sets, by the test that each inverts.

        The score set takes hundreds of passes over the data, so a reader gets it only on request.
        """
        fitted = self.fitted
        with_score_set = self.format in shown.FOR_PROGRAMS or SCORE_SET in fitted.chosen_tests
        return fitted.intervals((LR, SCORE_SET) if with_score_set else (LR,), self.level)

    @cached_property
    def multiplier(self) -> Multiplier | None:
        if not self.tidy["estimate"].get("lambda", math.nan) < 1:
            return None
        lam, error = map(float, self.tidy.loc["lambda", ["estimate", "std_error"]])
        lr, score = self.intervals.get(LR), self.intervals.get(SCORE_SET)
        return multiplier_of(lam, error, self.level, lr=lr, score=score)

    @cached_property
    def _outcomes(self) -> list[ChiSquareTest | EstimationError]:
        """Each test, or why it has no value."""
        fitted, done = self.fitted, self.fitted.found.tests
        names = (
            [*fitted.chosen_tests] if self.for_print else [*fitted.estimator.reported_tests, *done]
        )
        if self.intervals.get(LR) and self.format not in shown.FOR_PROGRAMS:
            names.insert(0, LR)
        outcomes: list[ChiSquareTest | EstimationError] = []
        for name in dict.fromkeys(name for name in names if name != SCORE_SET):
            try:
                outcomes.append(single_test(done[name]) if name in done else run_test(fitted, name))
            except EstimationError as error:
                outcomes.append(error)
        return outcomes

    @property
    def tests(self) -> list[ChiSquareTest]:
        own = [test for test in self._outcomes if isinstance(test, ChiSquareTest)]
        return list(dict.fromkeys([*own, *self.further_tests]))

    @cached_property
    def on_lambda(self) -> tuple[Intervals, float] | None:
        """The interval for λ, and the p-value of λ = 0 that agrees with it, unless Wald's."""
        fitted = self.fitted
        if pieces := self.intervals.get(LR):
            return pieces, float(fitted.test(LR).pvalue[0])
        return fitted.estimator.lambda_inference(fitted.estimates, self.level)

    def contradiction(self, test: ChiSquareTest) -> Caveat:
        return contradiction(test, self.intervals, self.level)

    def line(self, test: ChiSquareTest) -> Caveat:
        remark = self.contradiction(test)
        return Caveat(f"{test}. {remark.fact}".strip(), remark.removeprefix(remark.fact).strip())

    @property
    def disagreements(self) -> list[Caveat]:
        """The lines of the tests that are at odds with an interval."""
        return [self.line(test) for test in self.tests if self.contradiction(test)]

    @cached_property
    def diagnostics(self) -> list[str]:
        notes = fit_notes(self.fitted, self.level)
        if SCORE_SET in self.intervals:
            notes += shape_notes("score set", self.intervals[SCORE_SET])
        return notes

    @property
    def notes(self) -> list[str]:
        failures = (error for error in self._outcomes if isinstance(error, EstimationError))
        return [*self.diagnostics, *(Caveat(str(error)) for error in failures)]

    def headlines(self) -> Iterator[tuple[pd.Series, dict[str, Intervals]]]:
        """λ and the multiplier as rows of `tidy`, each with its confidence sets by their names."""

        def named(sets: dict[str, Intervals | None]) -> dict[str, Intervals]:
            return {str(TESTS[test].interval): pieces for test, pieces in sets.items() if pieces}

        if "lambda" in self.tidy.index:
            yield self.tidy.loc["lambda"], named({**self.intervals})
        if m := self.multiplier:
            values = [m.estimate, m.std_error, math.nan, math.nan, *m.conf_int]
            row = pd.Series(values, self.tidy.columns, name=MULTIPLIER)
            yield row, named({LR: m.lr_interval, SCORE_SET: m.score_interval})
