"""What a table holds of one fit: its estimates, intervals and tests, and the facts of the fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import pandas as pd
from pydantic import Field

from peersim.errors import EstimationError
from peersim.fitting.check import CheckResult
from peersim.fitting.effects import (
    Multiplier,
    effects_of,
    has_effects,
    multiplier_of,
    to_multiplier,
)
from peersim.fitting.estimation import LR, SCORE_SET, Estimation
from peersim.fitting.hypotheses import AnyTest, ChiSquareTest, run_test, single_test, wald_table
from peersim.fitting.printing import Audience, numbers_text
from peersim.fitting.refits import Refits, has_refits
from peersim.fitting.sensitivity import CAUTIOUS
from peersim.fitting.tables.naming import Naming
from peersim.formula.labels import Label
from peersim.inference.fit import Intervals, holds
from peersim.inference.registry import ALL_TESTS, ANDERSON_RUBIN
from peersim.output.numbers import counted
from peersim.parameters import PEER_EFFECT, Role, is_reserved
from peersim.settings import Settings, Whole

STAR_LEVELS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class IntervalSource:
    """Where an interval and the p-value that agrees with it come from, in a legend's words."""

    interval: str  # its name
    test: str  # that both "come from"


WALD = IntervalSource("Wald interval", "Wald's test")
LIKELIHOOD_RATIO = IntervalSource("LR interval", "the robust likelihood ratio")


@dataclass(frozen=True)
class Estimate:
    """One parameter as people are shown it, with the interval that they should report."""

    value: float
    std_error: float
    pvalue: float
    interval: Intervals
    source: IntervalSource = WALD
    other_sets: dict[str, Intervals] = field(default_factory=dict)  # by name; a row for each
    stars: str = ""
    digits: int | None = None

    def written(self, *ends: float) -> list[str]:
        """The value, the standard error and any `ends` of an interval, to the same decimals."""
        numbers = [self.value, self.std_error, *ends]
        value, *others = numbers_text(numbers, self.std_error, digits=self.digits)
        return [value + self.stars, *others]


class Choices(Settings):
    """What the user asked a table to show."""

    sensitivity: bool | None = None  # By default, people get the cautious interval alone.
    effects: bool = False
    digits: Annotated[Whole, Field(ge=0, le=15)] | None = None
    stars: bool = False


@dataclass(frozen=True, eq=False)
class Report:
    """Each part is computed when a layout first asks for it."""

    fitted: Estimation
    level: float
    audience: Audience
    choices: Choices
    get_refits: Callable[[], Refits]
    further_tests: Sequence[AnyTest] = ()
    check: CheckResult | None = None

    @cached_property
    def refits(self) -> Refits | None:
        """Those behind the cautious interval, if the table has one."""
        is_wanted = self.choices.sensitivity
        if is_wanted is None:
            is_wanted = self.audience is not Audience.PROGRAM
        return self.get_refits() if is_wanted and has_refits(self.fitted) else None

    @property
    def shows_effects(self) -> bool:
        return self.choices.effects and has_effects(self.fitted)

    @cached_property
    def effects(self) -> pd.DataFrame:
        return wald_table(effects_of(self.fitted), self.level)

    @cached_property
    def tidy(self) -> pd.DataFrame:
        """Wald's inference on every parameter, with any effects in place of the coefficients."""
        estimates = self.fitted.estimates
        rows = wald_table(estimates, self.level)
        if not self.shows_effects:
            return rows
        terms = [estimates.names[i] for i in estimates.parameters.columns(Role.COEFFICIENT)]
        return pd.concat([rows.drop(index=terms), self.effects])

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """Every parameter for people, by name. λ may be absent."""
        estimates = {
            row.Index: Estimate(row.estimate, row.std_error, row.pvalue, [(row.lower, row.upper)])
            for row in self.tidy.itertuples()
        }
        if PEER_EFFECT.name in estimates:
            estimates[PEER_EFFECT.name] = self._with_best_interval(estimates[PEER_EFFECT.name])
        return {
            name: replace(estimate, stars=self._stars(name, estimate), digits=self.choices.digits)
            for name, estimate in estimates.items()
        }

    def _stars(self, name: str, estimate: Estimate) -> str:
        """None goes on a variance or on γ², for which 0 is no natural hypothesis."""
        is_effect = name == PEER_EFFECT.name or not is_reserved(name)
        if not (self.choices.stars and is_effect and estimate.interval):
            return ""
        return "*" * sum(estimate.pvalue < level for level in STAR_LEVELS)

    @property
    def peer_effect(self) -> Estimate | None:
        return self.estimates.get(PEER_EFFECT.name)

    @cached_property
    def intervals(self) -> dict[str, Intervals]:
        """λ's confidence sets, by the test that each inverts. One without a value has no pieces."""
        return self.fitted.intervals(self._inverted_tests, self.level)

    @cached_property
    def confidence_sets(self) -> dict[str, Intervals]:
        """Those that have a value, by the names that tables give them."""
        return {
            str(ALL_TESTS[test].interval): pieces
            for test, pieces in self.intervals.items()
            if pieces
        }

    @cached_property
    def multiplier(self) -> Multiplier | None:
        return multiplier_of(self.fitted, self.level, self._inverted_tests)

    @property
    def multiplier_estimate(self) -> Estimate | None:
        """The multiplier for people. It takes over λ's intervals, unless they are Wald's."""
        lam = self.peer_effect
        if lam is None or self.multiplier is None:
            return None
        is_wald = lam.source is WALD
        return Estimate(
            value=self.multiplier.estimate,
            std_error=self.multiplier.std_error,
            pvalue=math.nan,
            interval=[self.multiplier.conf_int] if is_wald else to_multiplier(lam.interval),
            source=lam.source,
            other_sets={
                name: to_multiplier(pieces)
                for name, pieces in lam.other_sets.items()
                if name != CAUTIOUS
            },
            digits=lam.digits,
        )

    @property
    def tests(self) -> list[AnyTest]:
        own = [test for test in self._own_tests if isinstance(test, ChiSquareTest)]
        return list(dict.fromkeys([*own, *self.further_tests]))

    @property
    def failed_tests(self) -> list[EstimationError]:
        """Why each test that has no value has none."""
        return [error for error in self._own_tests if isinstance(error, EstimationError)]

    def is_at_odds(self, null: float, pvalue: float) -> bool:
        """Whether a test of λ = `null` disagrees with the LR interval."""
        lr_interval = self.intervals.get(LR)
        if not lr_interval or math.isnan(pvalue):
            return False
        return holds(lr_interval, null) != (pvalue >= 1 - self.level)

    @property
    def _inverted_tests(self) -> tuple[str, ...]:
        """The score set takes hundreds of passes over the data, so people get it on request."""
        if self.audience is Audience.PROGRAM or SCORE_SET in self.fitted.chosen_tests:
            return LR, SCORE_SET, ANDERSON_RUBIN
        return LR, ANDERSON_RUBIN

    def _with_best_interval(self, by_wald: Estimate) -> Estimate:
        """λ with the best interval that the fit has, and the matching p-value of λ = 0."""
        fitted = self.fitted
        estimators_own = fitted.estimator.lambda_inference(fitted.estimates, self.level)
        if self.intervals.get(LR):
            source = LIKELIHOOD_RATIO
            interval = self.intervals[LR]
            pvalue = float(fitted.test(LR).pvalue[0])
        elif estimators_own:
            source = IntervalSource(estimators_own.name, estimators_own.source)
            interval = estimators_own.interval
            pvalue = estimators_own.pvalue
        else:
            source = WALD
            interval = by_wald.interval
            pvalue = by_wald.pvalue
        others = {CAUTIOUS: [self.refits.interval]} if self.refits else {}
        others |= self.confidence_sets
        others.pop(source.interval, None)
        return Estimate(by_wald.value, by_wald.std_error, pvalue, interval, source, others)

    @cached_property
    def _own_tests(self) -> list[ChiSquareTest | EstimationError]:
        """People get the test behind the LR interval. A reader gets others only if named.

        The score test is an exception where it disagrees, since the evidence is then mixed.
        """
        fitted = self.fitted
        done = fitted.found.tests
        names = []
        if self.audience is not Audience.PROGRAM and self.intervals.get(LR):
            names.append(LR)
        if self.audience is Audience.READER:
            names += fitted.chosen_tests
            has_score_test = "score" in fitted.estimator.reported_tests
            if has_score_test and self.is_at_odds(0.0, float(fitted.test("score").pvalue[0])):
                names.append("score")
        else:
            names += [*fitted.estimator.reported_tests, *done]

        tests: list[ChiSquareTest | EstimationError] = []
        for name in dict.fromkeys(name for name in names if name != SCORE_SET):
            try:
                tests.append(single_test(done[name]) if name in done else run_test(fitted, name))
            except EstimationError as error:
                tests.append(error)
        return tests


class Fact(NamedTuple):
    """One fact of a fit, in each form that a layout needs. A form that is empty is left out."""

    label: str  # of its row, beside other fits
    cell: str  # in that row
    sentence: str = ""  # under the table of one fit
    key: str = ""  # of `number`, for programs
    number: float | None = None
    is_usual: bool = False  # whether the row goes without saying if every fit is like this


class Facts(NamedTuple):
    """In four parts, which each layout puts in its own order."""

    model: list[Fact]
    errors: list[Fact]
    sample: list[Fact]
    statistics: list[Fact]

    @classmethod
    def of(cls, fitted: Estimation, naming: Naming, unlisted: Sequence[Label] = ()) -> "Facts":
        """`unlisted` are the factors whose dummies are in the fit, but not in the table."""
        return cls(
            model=_model(fitted, naming, unlisted),
            errors=_errors(fitted, naming),
            sample=_sample(fitted),
            statistics=_statistics(fitted),
        )


def numbers_of(fitted: Estimation) -> dict[str, float | None]:
    """The facts for programs, by their keys. One that the estimator lacks is None."""
    facts = [*_sample(fitted), *_statistics(fitted)]
    return {fact.key: fact.number for fact in facts if fact.key}


def _model(fitted: Estimation, naming: Naming, unlisted: Sequence[Label]) -> list[Fact]:
    (mean,) = numbers_text([fitted.outcome_mean], math.nan)
    effects = ", ".join(map(naming.words, [*map(naming.factor, fitted.pools), *unlisted]))
    if effects:
        fixed_effects = Fact("Fixed effects", effects, f"Fixed effects: {effects}.")
    else:
        is_known = fitted.terms is not None
        fixed_effects = Fact("Fixed effects", "None" if is_known else "", is_usual=True)
    return [
        Fact("Outcome", naming.term(fitted.prepared.outcome)),
        Fact("Outcome's mean", mean),
        Fact("Estimator", naming.estimator(fitted.estimator)),
        fixed_effects,
    ]


def _errors(fitted: Estimation, naming: Naming) -> list[Fact]:
    unit = naming.combination(fitted.clustered_by)
    clusters = fitted.sample.cluster_count
    kind = fitted.estimator.error_kind
    in_words = f"clustered by {unit}" if unit else kind.label
    if unit and clusters is not None:
        in_words += f" ({clusters:,} clusters)"
    if kind.is_adjusted:
        in_words += ", and adjusted"
        if fitted.npools:
            in_words += " for each group's share of its pool"
    if fitted.has_fallback:
        in_words += ", as a fallback"
    cell = "fallback" if fitted.has_fallback else kind.label
    return [
        Fact("Standard errors", cell, f"Standard errors: {in_words}."),
        Fact("Clustered by", unit),
    ]


def _sample(fitted: Estimation) -> list[Fact]:
    rows = fitted.nobs
    groups = fitted.sample.groups
    pools = fitted.npools
    and_pools = f" and {counted([pools], 'pool')}" if pools else ""
    sentence = f"{rows:,} observations in {groups:,} groups{and_pools}."
    return [
        Fact("Observations", f"{rows:,}", sentence, key="nobs", number=rows),
        Fact("Groups", f"{groups:,}", key="ngroups", number=groups),
        Fact("Pools", f"{pools:,}" if pools else "", key="npools", number=pools),
    ]


def _statistics(fitted: Estimation) -> list[Fact]:
    kind = fitted.likelihood_kind or ""
    return [
        _statistic("Log-likelihood", "loglik", fitted.loglik, f"({kind}) {{:,.3f}}"),
        Fact("Likelihood", kind),
        _statistic("First-stage F", "first_stage_f", fitted.first_stage_f, "{:.2f}"),
        _r_squared("R²", None if fitted.npools else fitted.r_squared),
        _r_squared("R² within pools", fitted.r_squared if fitted.npools else None),
    ]


def _r_squared(label: str, share: float | None) -> Fact:
    if share is None:
        return Fact(label, "")
    return Fact(label, f"{share:.3f}", f"{label} {share:.3f}.", key="r_squared", number=share)


def _statistic(label: str, key: str, number: float | None, pattern: str) -> Fact:
    """A number that not every fit has. In a sentence, `pattern` follows the label."""
    if number is None or not math.isfinite(number):
        return Fact(label, "", key=key, number=number)
    sentence = f"{label} {pattern.format(number)}."
    return Fact(label, f"{number:,.2f}", sentence, key=key, number=number)
