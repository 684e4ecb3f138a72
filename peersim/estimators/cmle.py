"""The conditional maximum likelihood estimator of Lee (2007), from the within equation alone."""

from typing import ClassVar, Literal

import numpy as np

from peersim.estimators.base import Estimates, Estimator, flags_where
from peersim.inference.covariance import Curvature
from peersim.model.blocks import blocks_of, parameter_names
from peersim.model.identification import require_two_sizes
from peersim.model.numerics import search
from peersim.model.sample import Cells, Sample


class Cmle(Estimator):
    method: str = "cmle"
    se: Literal["cluster", "normal", "hessian"] = "cluster"

    title: ClassVar[str] = "CMLE"
    takes_true_sizes: ClassVar[bool] = True

    @property
    def uses_between(self) -> bool:
        return False

    def require(self, cells: Cells, covariates: int) -> None:
        require_two_sizes(cells, "The CMLE")

    def _estimate(self, sample: Sample, null_lambda: float) -> Estimates:
        blocks = blocks_of(sample, between=False)
        top = search.maximise(blocks)
        curvature = Curvature(sample, blocks, top.params)
        cov, replaced = curvature.covariance(self.se)
        failed = (top.status == search.AT_LIMIT) | np.isnan(curvature.gamma_inverse[:, 0, 0])
        cov[failed] = np.nan
        return Estimates(
            parameter_names(sample, between=False),
            np.where(failed[:, None], np.nan, top.params),
            cov,
            flags_where(
                top.params.shape,
                se_fallback=replaced,
                not_converged=top.status == search.UNFINISHED,
            ),
            failure="the conditional likelihood has no maximum at a finite λ",
            extras={"loglik": top.loglik, "peaks": top.peaks},
        )
