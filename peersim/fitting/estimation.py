"""Runs an estimator on one data set, and keeps what it found."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from peersim.errors import ConfigError, EstimationError
from peersim.estimators import ESTIMATORS, Estimator, FunctionEstimator
from peersim.estimators.declarations import options_of
from peersim.estimators.estimates import Estimates, Flag
from peersim.formula import Formula
from peersim.formula.members import PoolFactor
from peersim.formula.terms import Term
from peersim.inference.fit import ChiSquare, LikelihoodFit
from peersim.inference.lambda_tests import lr_interval, score_set
from peersim.inference.registry import ANDERSON_RUBIN, TESTS
from peersim.inference.regression import FirstStage
from peersim.inference.sets import Intervals
from peersim.model.numerics.compiled import Floats
from peersim.model.sample import Sample
from peersim.notes import Note
from peersim.parameters import Parameters, Role, by_name
from peersim.plugins import describe_error
from peersim.readers import Dataset
from peersim.sample.frames import as_frame, label_columns
from peersim.sample.groups import Roles
from peersim.sample.partners import Varying, varying_terms
from peersim.sample.prepare import Prepared, prepare
from peersim.sample.screening import lone_groups
from peersim.sample.subset import mask_column

# By the name of the test that each inverts.
LR = "robust_lr"
SCORE_SET = "score_set"
_INVERSES = {LR: lr_interval, SCORE_SET: score_set}


@dataclass(frozen=True, eq=False)
class Estimation:
    """One fit: the record behind a `FitResult`, its tables and its check."""

    roles: Roles
    prepared: Prepared
    estimator: Estimator | FunctionEstimator
    found: Estimates  # as the estimator gave them, which for a built-in one is standardised
    estimates: Estimates  # in the user's units
    index: pd.Index | None = None  # of the data's rows
    has_mask: bool = False  # whether its subset was given as one
    frame: pd.DataFrame | None = None  # that a function was given, if the outcome is a column
    _tests: dict[tuple[str, float], ChiSquare] = field(default_factory=dict)
    _intervals: dict[tuple[str, float], Intervals] = field(default_factory=dict)
    refits: dict[float, Any] = field(default_factory=dict, init=False)  # `Refits.of`, by level

    @classmethod
    def of(cls, estimator: Estimator, prepared: Prepared, roles: Roles) -> "Estimation":
        found = estimator.estimate(prepared.sample, None)
        if np.isnan(found.params).all():
            remedy = (estimator.uses_between and lone_groups(prepared.order)) or estimator.remedy
            raise EstimationError(
                f"The fit of '{estimator.method}' failed: {found.why_failed(0)}. {remedy}"
            )
        return cls(roles, prepared, estimator, found, found.in_users_units(prepared))

    def takes_option(self, name: str) -> bool:
        return name in options_of(type(self.estimator))

    def names_of(self, role: Role) -> list[str]:
        return [parameter.name for parameter in self.estimates.parameters if parameter.role is role]

    @cached_property
    def estimated(self) -> Estimates:
        """The `estimates` of the parameters that have one."""
        return self.estimates.select(np.flatnonzero(~np.isnan(self.estimates.params[0])).tolist())

    @property
    def peer_effect(self) -> float:
        """The estimate of λ, or NaN."""
        lam = self.estimates.peer_effect
        return math.nan if lam is None else float(lam[0])

    @property
    def has_effects(self) -> bool:
        """Whether the estimator gives both λ and coefficients, which together imply effects."""
        return bool(self.names_of(Role.PEER_EFFECT) and self.names_of(Role.COEFFICIENT))

    @property
    def title(self) -> str:
        return f"{self.estimator.title}: {self.formula.text}"

    @property
    def subset(self) -> str:
        """Who was fitted, in words, or nothing if that is everyone."""
        subset = self.prepared.roster.subset
        if subset is None:
            return ""
        return "chosen rows" if self.has_mask else subset.text

    @property
    def refittable(self) -> Estimator:
        """The estimator, for callers that its capabilities allow to fit other samples with it."""
        assert not self.estimator.takes_frame
        return self.estimator

    @property
    def formula(self) -> Formula:
        return self.prepared.roster.formula

    @cached_property
    def varying_terms(self) -> list[Varying]:
        return varying_terms(self.prepared, within_only=not self.estimator.uses_between)

    @property
    def left_out(self) -> tuple[str, ...]:
        """The partners that the terms lack, as a formula would have them."""
        lacking = (one.partner.written for one in self.varying_terms if one.lacks_partner)
        return tuple(dict.fromkeys(lacking))

    @property
    def sample(self) -> Sample:
        return self.prepared.sample

    @property
    def follows_formula(self) -> bool:
        """Whether the fit has the formula's terms and pools. A user's function may have any."""
        return not self.estimator.takes_frame

    @property
    def nobs(self) -> int:
        return self.sample.deviations.shape[1]

    @property
    def npools(self) -> int:
        return self.prepared.order.npools if self.follows_formula else 0

    @property
    def pools(self) -> tuple[PoolFactor, ...]:
        """The factors after |."""
        return self.formula.pools if self.follows_formula else ()

    @property
    def terms(self) -> list[Term]:
        """The formula's terms that were kept. None are known for a user's function."""
        terms = self.prepared.roster.terms
        return [terms[name] for name in self.prepared.terms] if self.follows_formula else []

    @property
    def outcomes(self) -> Floats:
        """The outcomes that were fitted, in the user's units."""
        roster = self.prepared.roster
        assert roster.outcome is not None
        return roster.outcome[roster.seen]

    @property
    def likelihood_kind(self) -> str | None:
        """Full, restricted or conditional. Likelihoods of two kinds cannot be compared."""
        fit = self.found.fit
        if fit is None:
            return None
        if not self.estimator.uses_between:
            return "conditional"
        return "restricted" if fit.blocks.is_restricted else "full"

    @property
    def has_fallback(self) -> bool:
        return bool(self.estimates.has(Flag.SE_FALLBACK)[0])

    @property
    def clustered_by(self) -> tuple[str, ...]:
        """The columns by which the standard errors are clustered, if they are. A fallback is."""
        is_clustered = self.estimator.error_kind.is_clustered or self.has_fallback
        return self.roles.cluster_by or self.roles.group if is_clustered else ()

    @property
    def chosen_tests(self) -> tuple[str, ...]:
        """The tests that the user named, as against the estimator's default."""
        return self.estimator.reported_tests if "tests" in self.estimator.model_fields_set else ()

    @property
    def loglik(self) -> float | None:
        fit = self.found.fit
        return None if fit is None else float(self.in_outcomes_unit(fit.top.loglik)[0])

    @property
    def first_stage_f(self) -> float | None:
        strength = self.found.first_stage_f
        return None if strength is None else float(strength[0])

    @property
    def r_squared(self) -> float | None:
        """The share that the terms explain of what the factors after |, or the mean, leave."""
        if self.found.residual_squares is None:
            return None
        residual = self.found.residual_squares[0] * self.prepared.basis.outcome_scale**2
        return float(1 - residual / self.prepared.total_squares)

    def in_outcomes_unit(self, standardised: Floats) -> Floats:
        """Convert ln L to the outcome's own unit."""
        assert self.found.fit is not None
        blocks = self.found.fit.blocks
        basis = self.prepared.basis
        if not blocks.is_restricted:
            return standardised - blocks.df.sum() * np.log(basis.outcome_scale)
        rows = blocks.df.sum() - len(self.sample.group_level) - self.sample.pool_count
        return standardised - rows * np.log(basis.outcome_scale) + basis.log_det

    def notes(self) -> list[Note]:
        """What was done to the data, and what the estimator says of its method."""
        return [*self.prepared.notes, *self.estimator.notes(self.prepared, self.found)]

    def describe_errors(self) -> str:
        kind = self.estimator.error_kind
        words = kind.label
        if kind.is_clustered and not kind.is_adjusted:
            clusters = self.sample.cluster_count
            words = "clustered by group" if clusters is None else f"{clusters:,} clusters"
        return f"{words}, with a fallback" if self.has_fallback else words

    def refusal(self, asked: str, able: str) -> ConfigError:
        """The error for what is `asked` of this fit, but only other estimators are `able` to do."""
        return ConfigError(f"{asked} is for {able}, and this fit is '{self.estimator.method}'.")

    def likelihood(self, test: str, purpose: str = "This test") -> LikelihoodFit:
        """The fit that a test runs on, if this estimator offers the test."""
        if test not in self.estimator.capabilities.offers or self.found.fit is None:
            kinds = [kind for kind in ESTIMATORS.values() if test in kind.capabilities.offers]
            able = " and ".join(f"the {kind.title}" for kind in kinds)
            raise self.refusal(purpose, able)
        return self.found.fit

    def first_stage(self) -> FirstStage:
        if self.found.first_stage is None:
            raise self.refusal("The AR interval", "2SLS")
        return self.found.first_stage

    @np.errstate(all="ignore")  # Where a test has no value, that is said in words.
    def test(self, name: str, null: float = 0.0) -> ChiSquare:
        if name in self.found.tests:  # The estimator always runs it.
            return self.found.tests[name]
        if name == ANDERSON_RUBIN:
            return self.first_stage().anderson_rubin(null)
        if (name, null) not in self._tests:
            fit = self.likelihood(name)
            TESTS[name].require(fit.sample.cells, fit.blocks.variance_model)
            self._tests[name, null] = TESTS[name].run(fit, null, 0.95)
        return self._tests[name, null]

    @np.errstate(all="ignore")
    def interval(self, test: str, level: float) -> Intervals:
        """The λ that a test does not reject."""
        if (test, level) not in self._intervals:
            if test == ANDERSON_RUBIN:
                pieces = self.first_stage().interval(level).pieces(0)
                why_not = (
                    "There is no Anderson–Rubin interval: it takes more clusters than instruments."
                )
            else:
                fit = self.likelihood(test, f"The {TESTS[test].interval}")
                pieces = _INVERSES[test](fit, level)
                why_not = "The restricted likelihood has no maximum, so it gives no interval."
            if pieces is None:
                raise EstimationError(why_not)
            self._intervals[test, level] = pieces
        return list(self._intervals[test, level])

    def intervals(self, tests: Iterable[str], level: float) -> dict[str, Intervals]:
        """Invert each of these tests that the estimator offers. A set with no value is empty."""
        offered = self.estimator.capabilities.offers
        found: dict[str, Intervals] = {test: [] for test in tests if test in offered}
        for test in found:
            with suppress(EstimationError):
                found[test] = self.interval(test, level)
        return found


def fit_built_in(
    estimator: Estimator,
    data: Dataset,
    formula: Formula,
    roles: Roles,
    source: object,
    subset: Any,
) -> Estimation:
    """`subset` is a condition, a mask for the rows of `source`, or None."""
    index = _index(source, data)
    condition = subset
    has_mask = not isinstance(subset, str | None)
    if has_mask:
        condition = data.unused_name("subset")
        mask = mask_column(subset, index, is_labelled=isinstance(source, pd.DataFrame))
        data = data.with_columns({condition: mask})
    estimator = estimator.model_copy(update={"subset": condition})
    fitted = Estimation.of(estimator, estimator.prepare(data, formula, roles), roles)
    return replace(fitted, index=index, has_mask=has_mask)


def fit_function(
    function: FunctionEstimator,
    source: object,
    data: Dataset,
    formula: Formula,
    roles: Roles,
) -> Estimation:
    """Run a user's function. The formula only counts the sample, and gives a check its model."""
    prepared = prepare(data, formula, roles, missing="model")
    # The notes so far, without those on further columns, which may play no part.
    prepared = replace(prepared, notes=tuple(data.notes))
    frame = as_frame(source, data, label_columns(formula, roles, data)).copy()
    if formula.outcome.is_column:
        (use,) = formula.outcome.uses()
        outcome = data.header(use.column)
        frame[outcome] = data.values(outcome).to_numpy(dtype=float)
    found = _function_estimates(function, frame.copy())
    kept = frame if formula.outcome.is_column else None
    return Estimation(roles, prepared, function, found, found, _index(source, data), frame=kept)


def _index(source: object, data: Dataset) -> pd.Index:
    return source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(len(data))


def _function_estimates(function: FunctionEstimator, frame: pd.DataFrame) -> Estimates:
    """A function that requires `rng` gets the same one each time, so that a fit can be repeated."""
    try:
        found = function.call(frame, np.random.SeedSequence(0))
    except Exception as error:
        reason = describe_error(error).rstrip(".")
        raise EstimationError(f"The function '{function.method}' failed: {reason}.") from error
    lacking = found.lacking
    messages = {0: Note.of("function_gave_no_estimate", names=lacking)} if lacking else {}
    if np.isnan(found.params).all():
        raise EstimationError(f"{messages[0]}.")
    columns = range(len(found.names))
    cov = np.where(np.eye(len(columns), dtype=bool), found.std_errors**2, np.nan)[None]
    flagged = {Flag.NOT_CONVERGED: np.array([not found.has_converged])}
    parameters = Parameters(map(by_name, found.names))
    estimates = Estimates(parameters, found.params, cov, "", messages, flagged)
    estimates = replace(estimates, intervals=found.intervals)
    return estimates.select(sorted(columns, key=lambda column: column != parameters.peer_effect))
