"""A fit in the standardised basis, and its translation into the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from peersim.data.prepare import Prepared
from peersim.errors import ConfigError
from peersim.estimators import ESTIMATORS, Estimator
from peersim.estimators.base import Estimates, Flag
from peersim.inference.fit import LikelihoodFit
from peersim.model.numerics.compiled import Floats
from peersim.model.sample import Sample


@dataclass(frozen=True, eq=False)
class Fitted:
    formula: str
    prepared: Prepared
    estimator: Estimator
    standardised: Estimates

    @property
    def sample(self) -> Sample:
        return self.prepared.sample

    @cached_property
    def estimates(self) -> Estimates:
        return self.standardised.in_users_units(self.prepared)

    @property
    def nobs(self) -> int:
        return self.sample.deviations.shape[1]

    def loglik(self, standardised: Floats) -> Floats:
        """Convert ln L to the outcome's own unit."""
        assert self.standardised.fit is not None
        blocks, basis = self.standardised.fit.blocks, self.prepared.basis
        if not blocks.restricted:
            return standardised - blocks.df.sum() * np.log(basis.outcome_scale)
        rows = blocks.df.sum() - len(self.sample.group_level) - self.sample.pool_count
        return standardised - rows * np.log(basis.outcome_scale) + basis.log_det

    def describe_errors(self) -> str:
        kind = self.estimator.se
        if kind == "cluster":
            clusters = self.sample.clusters
            kind = "clustered by group" if clusters is None else f"{clusters.max() + 1:,} clusters"
        return f"{kind}, with a fallback" if self.estimates.flags[0, 0] & Flag.SE_FALLBACK else kind

    def likelihood(self, test: str, purpose: str) -> LikelihoodFit:
        """The fit that a test runs on, if this estimator offers the test."""
        if test not in self.estimator.offers or self.standardised.fit is None:
            able = (f"the {kind.title}" for kind in ESTIMATORS.values() if test in kind.offers)
            raise ConfigError(
                f"{purpose} is for {' and '.join(able)}, and this fit is '{self.estimator.method}'."
            )
        return self.standardised.fit
