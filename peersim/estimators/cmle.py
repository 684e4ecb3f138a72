"""The conditional maximum likelihood estimator of Lee (2007), from the within equation alone."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from peersim.estimators.base import Estimator
from peersim.estimators.declarations import Capabilities, MissingOption
from peersim.estimators.estimates import Estimates, Flag
from peersim.inference.fit import LikelihoodFit
from peersim.model.identification import describe_sizes, require_two_sizes
from peersim.model.sample import Cells, Missing, Sample
from peersim.model.search import maximum
from peersim.notes import Note


class Cmle(Estimator):
    """Lee's (2007) conditional maximum likelihood estimator: `"cmle"`.

    It uses only the variation within groups, so it allows any group effects, and needs two sizes.

    Returns
    -------
    FitResult
        From `fit`: `lambda`, `sigma2_eps` and the coefficients of terms that vary within groups.

    Examples
    --------
    >>> result = peersim.fit(formula, pupils, group="team", estimator="cmle")
    >>> round(float(result.params["lambda"]), 2)
    0.4
    """

    method: str = "cmle"
    se: Literal["cluster", "normal", "hessian"] = "cluster"
    missing: MissingOption = None

    title = "CMLE"
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=True,
        uses_categories=True,
        needs_identified_lambda=True,
        needs_within_variation=True,
        clusters_whole_pools=False,
        takes_pools=True,
        takes_spanning_groups=False,
        takes_true_sizes=True,
        takes_instrument=False,
        gives_covariance=True,
        has_permutation_test=False,
        has_sensitivity=False,
        offers=("equal_variances",),
        tested_through={},
    )

    @property
    def uses_between(self) -> bool:
        return False

    def treats_missing(self, *, pools: bool, sizes: bool = False) -> Missing:
        return self.missing or ("model" if pools else "drop")

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        require_two_sizes(cells, "The CMLE")

    def _estimate(self, sample: Sample) -> Estimates:
        fit = LikelihoodFit.of(sample, self.blocks(sample))
        cov, replaced = fit.curvature.covariance(self.se)
        failed = (fit.top.status == maximum.AT_LIMIT) | ~fit.curvature.is_identified
        cov[failed] = np.nan
        return Estimates(
            fit.blocks.parameters(sample),
            np.where(failed[:, None], np.nan, fit.top.params),
            cov,
            flagged={
                Flag.SE_FALLBACK: replaced,
                Flag.NOT_CONVERGED: fit.top.status == maximum.UNFINISHED,
            },
            failure="the conditional likelihood has no maximum at a finite λ",
            fit=fit,
        )

    def rests_on(self, sample: Sample, left_out: Sequence[str]) -> Note:
        return Note.of("identified_within", sizes=describe_sizes(sample.cells), left_out=left_out)
