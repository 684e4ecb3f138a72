"""What a table says of a fit: its estimates, intervals and tests, its notes and its legend."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self

import pandas as pd
from pydantic import Field

from peersim.errors import EstimationError
from peersim.estimators.base import LambdaInference
from peersim.fitting.brevity import for_people, in_short, on_rows
from peersim.fitting.check import CheckResult
from peersim.fitting.combinations import combinations_of
from peersim.fitting.diagnostics import diagnose, shape_notes
from peersim.fitting.effects import Multiplier, effects_of, multiplier_of, shared_columns
from peersim.fitting.estimation import LR, SCORE_SET, Estimation
from peersim.fitting.hypotheses import AnyTest, ChiSquareTest, LambdaTest, run_test, wald_table
from peersim.fitting.sensitivity import Refits
from peersim.inference.fit import holds
from peersim.inference.registry import ALL_TESTS, ANDERSON_RUBIN
from peersim.inference.sets import Intervals
from peersim.notes import Note, Severity
from peersim.parameters import GAMMA2, PEER_EFFECT, Role
from peersim.printing import Audience, numbers_text, p_equals
from peersim.settings import Settings, Whole, parse

WALD = "Wald interval"
_STAR_LEVELS = {"one": 0.1, "two": 0.05, "three": 0.01}
_WIDE = 0.5  # the length of an interval for λ


class Choices(Settings):
    """What the user asked a table to show."""

    sensitivity: bool | None = None  # By default, people get the two intervals, but no rows.
    effects: bool = False
    digits: Annotated[Whole, Field(ge=0, le=15)] | None = None
    stars: bool = False
    notes: bool = True

    @classmethod
    def checked(cls, fits: Sequence[Estimation], **given: Any) -> Self:
        """Refuse to show the refits where no fit has any."""
        choices = parse(cls, given)
        has_refits = any(fit.estimator.capabilities.has_sensitivity for fit in fits)
        if choices.sensitivity and not has_refits:
            Refits.require(fits[0])
        return choices


class Estimate(NamedTuple):
    """One parameter, as a table for people gives it."""

    value: float
    std_error: float
    pvalue: float
    sets: dict[str, Intervals]  # by name. The first is the one to report, and has the p-value.
    digits: int | None
    stars: str = ""
    shows_error: bool = True

    def written(self, *ends: float) -> list[str]:
        """The value, the standard error and any `ends` of an interval, to the same decimals."""
        numbers = [self.value, self.std_error if self.shows_error else math.nan, *ends]
        value, *others = numbers_text(numbers, self.std_error, digits=self.digits)
        return [value + self.stars, *others]


@dataclass(frozen=True, eq=False)
class Report:
    """One fit, for one audience. Each part is computed when a layout first asks for it."""

    fitted: Estimation
    level: float
    audience: Audience = Audience.ANALYST
    choices: Choices = field(default_factory=Choices)
    further_tests: Sequence[AnyTest] = ()
    check: CheckResult | None = None
    combine: str | Sequence[str] = ()

    # Estimates and intervals

    @property
    def refits(self) -> Refits | None:
        """The refits behind the cautious and joint intervals, if the table has those."""
        is_wanted = self.choices.sensitivity
        if is_wanted is None:
            is_wanted = self.audience is not Audience.PROGRAM
        has_refits = self.fitted.estimator.capabilities.has_sensitivity
        return Refits.of(self.fitted, self.level) if is_wanted and has_refits else None

    @property
    def shows_effects(self) -> bool:
        return self.choices.effects and self.fitted.has_effects

    @cached_property
    def effects(self) -> pd.DataFrame:
        return wald_table(effects_of(self.fitted), self.level)

    @cached_property
    def tidy(self) -> pd.DataFrame:
        """Wald's inference on every parameter, with any effects in place of the coefficients."""
        rows = wald_table(self.fitted.estimates, self.level)
        if not self.shows_effects:
            return rows
        return pd.concat([rows.drop(index=self.fitted.names_of(Role.COEFFICIENT)), self.effects])

    @cached_property
    def combinations(self) -> pd.DataFrame:
        """The same for the linear combinations that were asked for."""
        if not len(self.combine):
            return self.tidy.iloc[:0]
        return wald_table(combinations_of(self.fitted, self.combine), self.level)

    @cached_property
    def intervals(self) -> dict[str, Intervals]:
        """λ's confidence sets, by the test that each inverts. One without a value has no pieces."""
        # The score set takes hundreds of passes over the data, so people get it on request.
        if self.audience is Audience.PROGRAM or SCORE_SET in self.fitted.chosen_tests:
            return self.fitted.intervals((LR, SCORE_SET, ANDERSON_RUBIN), self.level)
        return self.fitted.intervals(self.fitted.estimator.capabilities.lambda_tests, self.level)

    @property
    def confidence_sets(self) -> dict[str, Intervals]:
        """The `intervals` that have a value, by the names that tables give them."""
        found = self.intervals
        return {str(ALL_TESTS[test].interval): found[test] for test in found if found[test]}

    @cached_property
    def lambda_inference(self) -> LambdaInference | None:
        """The best interval for λ, with the matching p-value of λ = 0, if λ has an estimate."""
        fitted = self.fitted
        if PEER_EFFECT.name not in self.tidy.index:
            return None
        if self.intervals.get(LR):
            pvalue = float(fitted.test(LR).pvalue[0])
            test = ALL_TESTS[LR]
            return LambdaInference(self.intervals[LR], pvalue, str(test.interval), test.label)
        row = self.tidy.loc[PEER_EFFECT.name]
        by_wald = LambdaInference([(row.lower, row.upper)], row.pvalue, WALD, "Wald's test")
        return fitted.estimator.lambda_inference(fitted.estimates, self.level) or by_wald

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """Every parameter for people, by name."""
        return self.as_estimates(self.tidy)

    def as_estimates(self, tidy: pd.DataFrame) -> dict[str, Estimate]:
        variances = self.fitted.names_of(Role.VARIANCE)
        estimates = {}
        for name, value, error, _, pvalue, lower, upper in tidy.itertuples():
            interval = [(lower, upper)]
            if name in variances:  # Wald's interval may be negative, and 0 is no natural null.
                interval, pvalue = [], math.nan
            sets = {WALD: interval}
            if name == PEER_EFFECT.name and self.lambda_inference:
                interval, pvalue, kind, _ = self.lambda_inference
                of_refits = self.refits.sets if self.refits else {}
                sets = {kind: interval} | of_refits | self.confidence_sets
            stars = ""
            if self.choices.stars and interval and name != GAMMA2.name:
                stars = "*" * sum(pvalue < level for level in _STAR_LEVELS.values())
            # A reader would set Wald's error against a p-value that does not come from it.
            shows_error = WALD in sets or self.audience is not Audience.READER
            estimates[name] = Estimate(
                value, error, pvalue, sets, self.choices.digits, stars, shows_error
            )
        return estimates

    @cached_property
    def multiplier(self) -> Multiplier | None:
        return multiplier_of(self.fitted, self.level, self.intervals)

    # Tests

    @cached_property
    def _own_tests(self) -> list[ChiSquareTest | EstimationError]:
        """People get those that were asked for, and the analyst any that are part of the method."""
        fitted = self.fitted
        is_program = self.audience is Audience.PROGRAM
        names = list(fitted.estimator.reported_tests if is_program else fitted.chosen_tests)
        if self.audience is not Audience.READER:
            names += fitted.found.tests

        tests: list[ChiSquareTest | EstimationError] = []
        for name in dict.fromkeys(name for name in names if name != SCORE_SET):
            try:
                tests.append(run_test(fitted, name))
            except EstimationError as error:
                tests.append(error)
        return tests

    @property
    def tests(self) -> list[AnyTest]:
        own = [test for test in self._own_tests if isinstance(test, ChiSquareTest)]
        return list(dict.fromkeys([*own, *self.further_tests]))

    def _is_at_odds(self, null: float, pvalue: float) -> bool:
        """Whether a test of λ = `null` disagrees with the LR interval."""
        lr_interval = self.intervals.get(LR)
        if not lr_interval or math.isnan(pvalue):
            return False
        return holds(lr_interval, null) != (pvalue >= 1 - self.level)

    def disagreement(self, test: AnyTest) -> Note | None:
        """The result of a test, if it is at odds with an interval that the table gives."""
        if not isinstance(test, LambdaTest):
            return None
        accepts = test.pvalue >= 1 - self.level
        is_score = test.method == "score"  # It holds its level too, so neither overrules the other.
        null = test.null
        found = []
        if self._is_at_odds(null, test.pvalue):
            note = Note.of("lr_interval_disagrees", excludes=accepts, null=null, is_mixed=is_score)
            found.append(note)
        score_set = self.intervals.get(SCORE_SET)
        if is_score and accepts and score_set is not None and not holds(score_set, null):
            found.append(Note.of("score_set_drops_piece", null=null))
        if not found:
            return None
        return Note.of(
            "test_disagrees", test=test._line, disagreements=found, prefer_interval=not is_score
        )

    @property
    def disagreements(self) -> list[Note]:
        return list(filter(None, map(self.disagreement, self.tests)))

    # Notes

    def fit_notes(self) -> Iterator[Note]:
        """What was done to the data, what λ rests on, and anything that calls for care."""
        yield from diagnose(self.fitted, self.level)
        if SCORE_SET in self.intervals:
            yield from shape_notes("score set", self.intervals[SCORE_SET])
        pieces = self.intervals.get(LR)
        if pieces and self.fitted.prepared.slopes and not self.shows_effects:
            low = pieces[0][0]
            high = pieces[-1][1]
            # A coefficient is on the scale 1 − λ, so it is as uncertain as that.
            if high - low > _WIDE or 1 - low > 2 * (1 - high):
                # The spillover of a term that lacks its partner comes from λ alone.
                yield Note.of("wide_lr_interval", effects_move=bool(self.fitted.left_out))

    def notes(self) -> Iterator[Note]:
        """What the refits show, the fit's own notes, and why any test has no value."""
        if self.refits:
            yield from self.refits.verdict()
            if self.audience is Audience.PROGRAM:
                yield from self.refits.row_notes()
        yield from self.fit_notes()
        for error in self._own_tests:
            if isinstance(error, EstimationError):
                yield Note.of("test_without_value", reason=str(error))

    def _on_score_test(self) -> Iterator[Note]:
        """The default score test, if the table lacks it and it is at odds with the LR interval."""
        shown = [(test.method, test.null) for test in self.tests if isinstance(test, LambdaTest)]
        if "score" in self.fitted.estimator.reported_tests and ("score", 0) not in shown:
            pvalue = float(self.fitted.test("score").pvalue[0])
            if self._is_at_odds(0.0, pvalue):
                yield Note.of("mixed_evidence", pvalue=p_equals(pvalue))

    @cached_property
    def table_notes(self) -> list[Note]:
        """The `notes` for a table. People get fewer, in fewer words."""
        if self.audience is Audience.PROGRAM:
            return list(self.notes())
        notes = [*self._on_score_test(), *self.notes()]
        return list(dict.fromkeys(for_people(notes, self.intervals.get(LR, []))))

    def printed(self, notes: Iterable[Note]) -> list[Note]:
        """Those of these notes that the table prints, and as it does."""
        if self.audience is Audience.PROGRAM:
            return list(notes)
        return self.audience.reads(map(in_short, notes)) if self.choices.notes else []

    def withheld(self, notes: Iterable[Note]) -> list[Note]:
        """Those that it does not print in full, but that the analyst should see."""
        if self.choices.notes or self.audience is Audience.PROGRAM:
            return self.audience.misses(notes)
        return [note for note in notes if note.severity is Severity.ALERT]

    def test_of_lambda(self, table: Collection["Report"]) -> Note | str:
        """The words for the test behind λ's interval, in the legend of a table of these reports."""
        assert self.lambda_inference is not None
        if not self.intervals.get(LR):
            return self.lambda_inference.source
        # The ratio is always restricted. That needs saying only beside a full likelihood.
        beside_full = any(report.fitted.likelihood_kind == "full" for report in table)
        return Note.of("likelihood_ratio", beside_full=beside_full)


def choices_legend(reports: Collection[Report]) -> Iterator[Note]:
    """What the refits' intervals, the effects and the stars are, where a table has them."""
    if any(report.refits for report in reports):
        yield Note.of("cautious_legend")
    shared = [shared_columns(report.fitted) for report in reports if report.shows_effects]
    if shared:
        yield Note.of("effects_legend", shared=sorted(set().union(*shared)))
    if any(report.choices.stars for report in reports):
        yield Note.of("stars_legend", **_STAR_LEVELS)


def rows_in_brief(reports: Sequence[Report]) -> Iterator[Note]:
    """For a paper's reader, what became of the rows that have gaps."""
    if reports[0].audience is Audience.READER:
        yield from on_rows([report.table_notes for report in reports])
