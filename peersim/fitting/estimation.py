"""What was estimated, on which sample: the record behind a result, its tables and its check."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from peersim.data.formula import Formula
from peersim.data.prepare import Prepared
from peersim.data.readers import Dataset
from peersim.data.roles import Roles
from peersim.data.screening import lone_groups
from peersim.errors import ConfigError, EstimationError
from peersim.estimators import ESTIMATORS, Estimator, FunctionEstimator
from peersim.estimators.base import Estimates, Flag
from peersim.inference.chi_square import ChiSquare
from peersim.inference.fit import Intervals, LikelihoodFit
from peersim.inference.likelihood_ratio import lr_interval
from peersim.inference.registry import TESTS
from peersim.inference.score import score_set
from peersim.model.numerics.compiled import Floats
from peersim.model.sample import Sample
from peersim.output.numbers import counted, some_of

# By the name of the test that each inverts.
LR, SCORE_SET = "robust_lr", "score_set"
_INVERSES = {LR: lr_interval, SCORE_SET: score_set}


class Rows(NamedTuple):
    """The user's own columns, and the one in which a check writes new outcomes."""

    frame: pd.DataFrame
    outcome: str


@dataclass(frozen=True, eq=False)
class Estimation:
    formula: Formula
    roles: Roles
    prepared: Prepared
    estimator: Estimator | FunctionEstimator
    found: Estimates  # as the estimator gave them, which for a built-in one is standardised
    rows: Rows | None = None  # for an estimator that takes a frame
    _tests: dict[tuple[str, float], ChiSquare] = field(default_factory=dict)
    _intervals: dict[tuple[str, float], Intervals] = field(default_factory=dict)

    @classmethod
    def of(
        cls, estimator: Estimator, data: Dataset, formula: Formula, roles: Roles
    ) -> "Estimation":
        prepared = estimator.prepare(data, formula, roles)
        found = estimator.estimate(prepared.sample, None)
        if np.isnan(found.params).all():
            remedy = (estimator.uses_between and lone_groups(prepared.order)) or estimator.remedy
            raise EstimationError(
                f"The fit of '{estimator.method}' failed: {found.why_failed(0)}. {remedy}"
            )
        return cls(formula, roles, prepared, estimator, found)

    @property
    def sample(self) -> Sample:
        return self.prepared.sample

    @cached_property
    def estimates(self) -> Estimates:
        return self.found.in_users_units(self.prepared)

    @property
    def nobs(self) -> int:
        return self.sample.deviations.shape[1]

    @property
    def npools(self) -> int:
        return self.prepared.order.npools

    @property
    def pools(self) -> list[str]:
        """The factors after |."""
        return [":".join(columns) for columns in self.formula.pools]

    @property
    def terms(self) -> tuple[str, ...] | None:
        """Those that the fit allows for, if that is known."""
        return self.prepared.terms

    @property
    def columns(self) -> set[str]:
        """The columns that a table may name."""
        uses, roles = [*self.formula.outcome.uses(), *self.formula.uses()], self.roles
        named = {use.column for use in uses}.union(*self.formula.pools)
        return {*named, *roles.group, *roles.cluster_by, *filter(None, [roles.category])}

    @property
    def outcome_mean(self) -> float:
        roster = self.prepared.roster
        assert roster.outcome is not None
        return float(roster.outcome[roster.seen].mean())

    @property
    def likelihood_kind(self) -> str | None:
        """Log-likelihoods of different kinds cannot be compared."""
        if (fit := self.found.fit) is None:
            return None
        if not self.estimator.uses_between:
            return "conditional"
        return "restricted" if fit.blocks.restricted else "full"

    @property
    def has_fallback(self) -> bool:
        return bool(self.estimates.flags[0, 0] & Flag.SE_FALLBACK)

    @property
    def clustered_by(self) -> tuple[str, ...]:
        """The columns by which the standard errors are clustered, if they are. A fallback is."""
        is_clustered = self.estimator.se == "cluster" or self.has_fallback
        return self.roles.cluster_by or self.roles.group if is_clustered else ()

    @property
    def chosen_tests(self) -> tuple[str, ...]:
        """Those that the user named, as against the estimator's default."""
        return self.estimator.reported_tests if "tests" in self.estimator.model_fields_set else ()

    @property
    def loglik(self) -> float | None:
        fit = self.found.fit
        return None if fit is None else float(self.in_outcomes_unit(fit.top.loglik)[0])

    @property
    def first_stage_f(self) -> float | None:
        strength = self.found.first_stage_f
        return None if strength is None else float(strength[0])

    def in_outcomes_unit(self, standardised: Floats) -> Floats:
        """Convert ln L to the outcome's own unit."""
        assert self.found.fit is not None
        blocks, basis = self.found.fit.blocks, self.prepared.basis
        if not blocks.restricted:
            return standardised - blocks.df.sum() * np.log(basis.outcome_scale)
        rows = blocks.df.sum() - len(self.sample.group_level) - self.sample.pool_count
        return standardised - rows * np.log(basis.outcome_scale) + basis.log_det

    def notes(self) -> list[str]:
        """What was done to the data, and what the method rests on."""
        notes = [*self.prepared.notes, *self.estimator.notes(self.sample, self.found)]
        if self.estimator.uses_between and (lone := lone_groups(self.prepared.order)):
            notes.append(lone)
        lost = [term for term in self.prepared.terms if term not in self.estimates.names]
        if lost and not self.estimator.uses_between:
            notes.append(
                "This estimator uses only variation within groups, so it cannot estimate"
                f" sigma2_alpha or these terms, which have none of their own: {some_of(lost)}."
            )
        return notes

    def pool_notes(self) -> list[str]:
        """For a list of notes that stands alone. A table counts the pools itself."""
        if not self.npools or (pools := self.prepared.order.pools) is None:
            return []
        each, name = counted(np.bincount(pools).tolist(), "group"), self.prepared.roster.pool_name
        return [f"Absorbed {counted([self.npools], 'pool')} of '{name}', with {each} each."]

    def model(self) -> "Estimation":
        """The fit from which a check draws outcomes."""
        return self

    def describe_errors(self) -> str:
        kind = self.estimator.se
        if kind == "cluster":
            clusters = self.sample.clusters
            kind = "clustered by group" if clusters is None else f"{clusters.max() + 1:,} clusters"
        return f"{kind}, with a fallback" if self.has_fallback else kind

    def likelihood(self, test: str, purpose: str = "This test") -> LikelihoodFit:
        """The fit that a test runs on, if this estimator offers the test."""
        if test not in self.estimator.offers or self.found.fit is None:
            able = (f"the {kind.title}" for kind in ESTIMATORS.values() if test in kind.offers)
            raise ConfigError(
                f"{purpose} is for {' and '.join(able)}, and this fit is '{self.estimator.method}'."
            )
        return self.found.fit

    @np.errstate(all="ignore")  # Where a test has no value, that is said in words.
    def test(self, name: str, null: float = 0.0) -> ChiSquare:
        if (name, null) not in self._tests:
            fit = self.likelihood(name)
            TESTS[name].require(fit.sample.cells)
            self._tests[name, null] = TESTS[name].run(fit, null, 0.95)
        return self._tests[name, null]

    @np.errstate(all="ignore")
    def interval(self, test: str, level: float) -> Intervals:
        """The λ that a test does not reject."""
        if (test, level) not in self._intervals:
            fit = self.likelihood(test, f"The {TESTS[test].interval}")
            self._intervals[test, level] = _INVERSES[test](fit, level)
        return list(self._intervals[test, level])

    def intervals(self, tests: tuple[str, ...], level: float) -> dict[str, Intervals]:
        """Those of these tests that the estimator offers. One that has no value has no pieces."""
        found: dict[str, Intervals] = {test: [] for test in tests if test in self.estimator.offers}
        for test in found:
            with suppress(EstimationError):
                found[test] = self.interval(test, level)
        return found
