"""Least squares of the outcome on the formula's terms, with no λ."""

from collections.abc import Iterator
from typing import ClassVar

from peersim.errors import ConfigError
from peersim.estimators.base import Estimator
from peersim.estimators.estimates import Estimates
from peersim.estimators.options import MissingOutcomes
from peersim.inference.regression import regress
from peersim.inference.variables import Clustering, Variables
from peersim.model.blocks import Blocks, all_blocks
from peersim.model.numerics.linalg import quadratic_form
from peersim.model.sample import Cells, Missing, Sample
from peersim.parameters import Parameters, coefficient
from peersim.wording import Caveat


class ReducedForm(Estimator):
    """Least squares on the formula's terms alone: `"reduced_form"`.

    Under random assignment, the coefficient of `peer(x)` is the effect of the peers' x through
    every channel. That needs no variation in size, and no assumption on variances.

    Returns
    -------
    FitResult
        From `fit`: the coefficients, and `permutation_test`.

    Examples
    --------
    >>> result = peersim.fit(formula, pupils, group="team", estimator="reduced_form")
    >>> list(result.params.index)
    ['baseline', 'peer(baseline)', 'tutor']
    """

    method: str = "reduced_form"
    se: Clustering = "adjusted"
    missing: MissingOutcomes = "model"

    title: ClassVar[str] = "Reduced form"
    needs_identified_lambda: ClassVar[bool] = False
    needs_within_variation: ClassVar[bool] = False
    uses_categories: ClassVar[bool] = False
    takes_pools: ClassVar[bool] = True
    takes_spanning_groups: ClassVar[bool] = True
    can_adjust_errors: ClassVar[bool] = True
    has_permutation_test: ClassVar[bool] = True
    remedy: ClassVar[str] = "Drop a term."

    def treats_missing(self, *, pools: bool, sizes: bool = False) -> Missing:
        return self.missing or "model"

    def blocks(self, sample: Sample) -> Blocks:
        """For a check. The full likelihood would make too little of the shocks in small pools."""
        return all_blocks(sample, restricted=True)

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        if not covariates:
            raise ConfigError(
                "The reduced form has no term to estimate. It takes the peers' traits, as in"
                " 'y ~ x + peer(x)', and they must vary within any pools."
            )

    def _estimate(self, sample: Sample) -> Estimates:
        variables = Variables.of(sample)
        found = regress(variables, variables.columns(range(1, len(sample.means))), self.se)
        return Estimates(
            Parameters(map(coefficient, sample.covariates)),
            found.slopes,
            found.cov,
            failure="the terms are collinear",
            influence=found.influence,
            residual_squares=quadratic_form(variables.gram, found.residual[..., 0]),
        )

    def notes(self, sample: Sample, estimates: Estimates) -> Iterator[str]:
        where = "" if sample.pools is None else " within pools"
        yield Caveat(
            "A coefficient of the peers' traits is their effect through every channel, if members"
            f" were assigned to groups at random{where}."
        )
