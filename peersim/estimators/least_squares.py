"""The two least-squares regressions: the reduced form, and the naive one on peer(y)."""

from collections.abc import Iterator

from peersim.errors import ConfigError
from peersim.estimators.base import Estimator
from peersim.estimators.declarations import Capabilities, MissingOption
from peersim.estimators.estimates import Estimates
from peersim.inference.regression import regress
from peersim.inference.variables import Clustering, Variables
from peersim.model.blocks import Blocks, all_blocks
from peersim.model.numerics.linalg import quadratic_form
from peersim.model.sample import Cells, Missing, Sample
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT, Parameters, coefficient
from peersim.sample.prepare import Prepared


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
    missing: MissingOption = "model"

    title = "Reduced form"
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=True,
        uses_categories=False,
        needs_identified_lambda=False,
        needs_within_variation=False,
        clusters_whole_pools=False,
        takes_pools=True,
        takes_spanning_groups=True,
        takes_true_sizes=False,
        takes_instrument=False,
        gives_covariance=True,
        has_permutation_test=True,
        has_sensitivity=False,
        offers=(),
        tested_through={},
    )
    remedy = "Drop a term."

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

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        yield Note.of("reduced_form", has_pools=prepared.sample.pools is not None)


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

    title = "Naive OLS"
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=True,
        uses_categories=False,
        needs_identified_lambda=False,
        needs_within_variation=True,
        clusters_whole_pools=False,
        takes_pools=True,
        takes_spanning_groups=True,
        takes_true_sizes=False,
        takes_instrument=False,
        gives_covariance=True,
        has_permutation_test=False,
        has_sensitivity=False,
        offers=(),
        tested_through={},
    )

    def _estimate(self, sample: Sample) -> Estimates:
        variables = Variables.of(sample, peer_means_of=sample.varying[:1])
        width = len(sample.means)  # peer(y) comes after v = (y, z).
        found = regress(variables, variables.columns([width, *range(1, width)]), self.se)
        failure = "the peers' mean outcome is collinear with the other terms"
        parameters = Parameters([PEER_EFFECT, *map(coefficient, sample.covariates)])
        return Estimates(parameters, found.slopes, found.cov, failure, influence=found.influence)

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        yield Note.of("naive_ols")
