"""Least squares on the peers' mean outcome: the regression that the other estimators improve on."""

from collections.abc import Iterator
from typing import ClassVar

from peersim.estimators.base import Estimator
from peersim.estimators.estimates import Estimates
from peersim.inference.regression import regress
from peersim.inference.variables import Clustering, Variables
from peersim.model.sample import Sample
from peersim.parameters import PEER_EFFECT, Parameters, coefficient
from peersim.wording import Caveat


class NaiveOls(Estimator):
    """Least squares on the peers' mean outcome: `"naive_ols"`. It is inconsistent.

    Returns
    -------
    FitResult
        From `fit`: `lambda` and the coefficients.

    Examples
    --------
    >>> result = peersim.fit(formula, pupils, group="team", estimator="naive_ols")
    >>> round(float(result.params["lambda"]), 2)
    0.59
    """

    method: str = "naive_ols"
    se: Clustering = "cluster"

    title: ClassVar[str] = "Naive OLS"
    needs_identified_lambda: ClassVar[bool] = False
    uses_categories: ClassVar[bool] = False
    takes_pools: ClassVar[bool] = True
    takes_spanning_groups: ClassVar[bool] = True
    can_adjust_errors: ClassVar[bool] = True

    def _estimate(self, sample: Sample) -> Estimates:
        variables = Variables.of(sample, peer_means_of=sample.varying[:1])
        width = len(sample.means)  # peer(y) comes after v = (y, z).
        found = regress(variables, variables.columns([width, *range(1, width)]), self.se)
        failure = "the peers' mean outcome is collinear with the other terms"
        parameters = Parameters([PEER_EFFECT, *map(coefficient, sample.covariates)])
        return Estimates(parameters, found.slopes, found.cov, failure, influence=found.influence)

    def notes(self, sample: Sample, estimates: Estimates) -> Iterator[str]:
        yield Caveat(
            "Naive OLS is inconsistent, and is here only for comparison: the peers' mean outcome"
            " depends on the member's own, and on all that the group shares. Its λ rests on neither"
            " being so."
        )
