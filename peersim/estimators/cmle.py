"""The conditional maximum likelihood estimator of Lee (2007), from the within equation alone."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np

from peersim.estimators.base import Estimates, Estimator, flags_where
from peersim.inference.fit import LikelihoodFit
from peersim.model.identification import describe_within_source, require_two_sizes
from peersim.model.layout import LAMBDA
from peersim.model.numerics import search
from peersim.model.sample import Cells, Missing, Sample


class Cmle(Estimator):
    """Lee's (2007) conditional maximum likelihood estimator: `"cmle"`.

    It uses only the variation within groups, so it allows any group effects, and needs two sizes.

    Parameters
    ----------
    se : {"cluster", "normal", "hessian"}, default "cluster"
        The kind of standard error. Lee's own are `normal`.
    missing : {"drop", "model"}, optional
        Whether a member with no outcome stays in the group. They do with pools.
    categories : bool, default True
        Whether each category has its own error variance.

    Returns
    -------
    FitResult
        From `fit`: `lambda`, `sigma2_eps` and the coefficients of terms that vary within groups.

    Examples
    --------
    >>> import peersim
    >>> formula, data = "score ~ baseline + peer(baseline) + tutor | school", peersim.example_data()
    >>> result = peersim.fit(formula, data, group="team", estimator="cmle")
    >>> round(float(result.params["lambda"]), 2)
    0.4
    """

    method: str = "cmle"
    se: Literal["cluster", "normal", "hessian"] = "cluster"
    missing: Missing | None = None

    title: ClassVar[str] = "CMLE"
    offers: ClassVar[tuple[str, ...]] = ("equal_variances",)
    takes_pools: ClassVar[bool] = True
    takes_true_sizes: ClassVar[bool] = True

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
        failed = fit.top.status == search.AT_LIMIT
        failed |= np.isnan(fit.curvature.gamma_inverse[:, LAMBDA, LAMBDA])
        cov[failed] = np.nan
        return Estimates(
            fit.blocks.names(sample),
            np.where(failed[:, None], np.nan, fit.top.params),
            cov,
            flags_where(
                fit.top.params.shape,
                se_fallback=replaced,
                not_converged=fit.top.status == search.UNFINISHED,
            ),
            failure="the conditional likelihood has no maximum at a finite λ",
            fit=fit,
        )

    def notes(self, sample: Sample, estimates: Estimates) -> Iterator[str]:
        yield describe_within_source(sample.cells)
