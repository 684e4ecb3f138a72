"""A fit in the standardised basis, and its translation into the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from peersim.data.prepare import Prepared
from peersim.errors import ConfigError
from peersim.estimators import Estimator, Qmle
from peersim.estimators.base import Estimates, Flag
from peersim.inference.covariance import Curvature
from peersim.inference.lambda_tests import LambdaTests
from peersim.model.blocks import Blocks, blocks_of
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
    def blocks(self) -> Blocks:
        return blocks_of(self.sample, between=self.estimator.uses_between)

    @cached_property
    def estimates(self) -> Estimates:
        return self.in_users_units(self.standardised)

    @property
    def nobs(self) -> int:
        return self.sample.deviations.shape[1]

    def loglik(self, standardised: Floats) -> Floats:
        """Convert ln L to the outcome's own unit."""
        return standardised - self.blocks.df.sum() * np.log(self.prepared.basis.outcome_scale)

    def describe_errors(self) -> str:
        kind = self.estimator.se
        if kind == "cluster":
            clusters = self.sample.clusters
            kind = "clustered by group" if clusters is None else f"{clusters.max() + 1:,} clusters"
        return f"{kind}, with a fallback" if self.estimates.flags[0, 0] & Flag.SE_FALLBACK else kind

    @property
    def curvature(self) -> Curvature:
        return Curvature(self.sample, self.blocks, self.standardised.params)

    def lambda_tests(self, purpose: str) -> LambdaTests:
        variance = self.require_qmle(purpose).score_variance
        peaks = self.standardised.extras["peaks"]
        return LambdaTests(self.sample, self.blocks, peaks[:, 0], variance)

    def require_qmle(self, purpose: str) -> Qmle:
        if not isinstance(self.estimator, Qmle):
            raise ConfigError(
                f"{purpose} is for the QMLE, and this fit is '{self.estimator.method}'."
            )
        return self.estimator

    def in_users_units(self, estimates: Estimates) -> Estimates:
        """Undo the standardisation, and put the coefficients in the formula's order."""
        names = estimates.names
        order, params, cov = self.prepared.in_users_units(names, estimates.params, estimates.cov)
        shown = tuple(names[i] for i in order)
        return Estimates(shown, params, cov, estimates.flags[:, order], estimates.failure)
