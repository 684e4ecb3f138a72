"""The tests of terms that an experiment scores, which are those of `fit` on each sample."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
from numpy.random import SeedSequence

from peersim.errors import ConfigError, PeersimError
from peersim.estimators import Estimator, estimators_that
from peersim.estimators.estimates import Estimates
from peersim.estimators.permutation import Reshuffles
from peersim.estimators.restrictions import Restrictions
from peersim.model.numerics.compiled import Floats
from peersim.simulation.processes.coding import View


class TermTests:
    """One estimator's tests in one view, whose `estimates` are in the user's units.

    `stored` has the summary's names for terms, such as `beta2` for x1. Either may be written.
    """

    def __init__(
        self, estimator: Estimator, view: View, estimates: Estimates, stored: Mapping[str, str]
    ) -> None:
        self._estimator = estimator
        self._view = view
        self._estimates = estimates
        self._stored = stored
        self._names = [stored.get(name, view.renamed.get(name, name)) for name in estimates.names]
        self._lacking = {stored.get(name, name) for name in view.lacking}

    @np.errstate(all="ignore")
    def parameter(self, test: str) -> str:
        """The first parameter that a test is of. Refuse a test that the sample does not have."""
        if test == "wald_test":
            return self._names[self._restrictions().columns[0]]
        self._reshuffles()
        return self._permuted

    @np.errstate(all="ignore")
    def pvalues(self, seed_of: Callable[[int], SeedSequence]) -> dict[str, Floats]:
        """By test, and NaN where it has no value. `seed_of` takes a sample's place in its batch."""
        samples = len(self._view.indices)
        found = {test: np.full(samples, np.nan) for test in self._estimator.term_tests}
        if self._estimator.wald_test:
            with suppress(PeersimError):
                restrictions = self._restrictions()
                if self._lacking.isdisjoint(self._names[i] for i in restrictions.columns):
                    found["wald_test"] = restrictions.test(self._estimates).pvalue
        if (keys := self._estimator.permutation_test) and self._permuted not in self._lacking:
            (index,) = self._view.indices.tolist()
            rng = np.random.default_rng(seed_of(index))
            with suppress(PeersimError):
                found["permutation_test"][0], _ = self._reshuffles().test(rng, keys.permutations)
        return found

    def _restrictions(self) -> Restrictions:
        prepared = self._view.prepared
        terms = [] if prepared is None else prepared.roster.terms.values()
        text = ", ".join(self._estimator.wald_test)
        restrictions = Restrictions.parse(text, self._names, terms, self._stored)
        restrictions.require_testable_by(self._estimator)
        return restrictions

    @property
    def _permuted(self) -> str:
        assert self._estimator.permutation_test is not None
        term = self._estimator.permutation_test.term
        return self._stored.get(term, term)

    def _reshuffles(self) -> Reshuffles:
        """The view must be of one sample, with its own members."""
        assert self._view.prepared is not None
        if not self._estimator.capabilities.has_permutation_test:
            able = estimators_that("has_permutation_test")
            raise ConfigError(f"It is for {able}, and not for {self._estimator.method}.")
        terms = {name: term for term, name in self._stored.items()}
        term = terms.get(self._permuted, self._permuted)
        return Reshuffles(self._estimator, self._view.prepared, self._estimates, term)
