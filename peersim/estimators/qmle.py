"""The paper's quasi-maximum likelihood estimator (eq:Def_QMLE)."""

from typing import Annotated, ClassVar, Literal

import numpy as np

from peersim.estimators.base import Estimates, Estimator, flags_where
from peersim.inference.covariance import Curvature, Kind
from peersim.inference.lambda_tests import LambdaTests, ScoreVariance
from peersim.inference.specification import (
    equal_variances,
    hausman,
    require_categories,
    require_hausman,
)
from peersim.model.blocks import blocks_of, parameter_names
from peersim.model.numerics import search
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.profile import restricted
from peersim.model.sample import Cells, Sample
from peersim.settings import Keywords

Test = Literal["score", "score_set", "lr", "hausman", "equal_variances"]


def on_model_bounds(params: Floats) -> Bools:
    """(B, P) which of δ = (λ, σ²α, ...) are at λ = −1 or σ²α = 0."""
    on_bound = np.zeros(params.shape, dtype=bool)
    on_bound[:, :2] = params[:, :2] == [-1, 0]
    return on_bound


class Qmle(Estimator):
    method: str = "qmle"
    bounds: Literal["model", "free"] = "model"
    se: Kind = "sandwich"
    fallback: bool = True
    tests: Annotated[tuple[Test, ...], Keywords] = ("score",)
    score_variance: ScoreVariance = "auto"

    title: ClassVar[str] = "QMLE"

    def require(self, cells: Cells, covariates: int) -> None:
        if "hausman" in self.tests:
            require_hausman(cells)
        if "equal_variances" in self.tests:
            require_categories(cells.variance_names)

    def _estimate(self, sample: Sample, null_lambda: float) -> Estimates:
        blocks = blocks_of(sample)
        top = search.maximise(blocks, free=self.bounds == "free")
        curvature = Curvature(sample, blocks, top.params)
        cov, replaced = curvature.covariance(self.se, fallback=self.fallback)
        at_limit = top.status == search.AT_LIMIT
        identified = np.isfinite(curvature.gamma_inverse[:, 0, 0])
        if (doubtful := at_limit & ~identified).any():
            # Γ is nearly singular at any limit, so judge these samples at an ordinary point.
            ordinary = restricted(blocks, np.zeros(len(sample)))[0]
            singular = np.isnan(Curvature(sample, blocks, ordinary).gamma_inverse[:, 0, 0])
            identified |= doubtful & ~singular
        params = np.where(identified[:, None], top.params, np.nan)
        cov[at_limit | ~identified] = np.nan

        of_lambda = LambdaTests(sample, blocks, top.peaks[:, 0], self.score_variance)
        available = {
            "score": lambda: of_lambda.score(null_lambda),
            "score_set": lambda: of_lambda.score_set_test(null_lambda),
            "lr": lambda: of_lambda.likelihood_ratio(null_lambda),
            "hausman": lambda: hausman(curvature),
            "equal_variances": lambda: equal_variances(curvature),
        }
        return Estimates(
            parameter_names(sample),
            params,
            cov,
            flags_where(
                params.shape,
                on_bound=on_model_bounds(params),
                at_limit=at_limit,
                se_fallback=replaced & ~at_limit,
                not_converged=top.status == search.UNFINISHED,
            ),
            failure="the likelihood has no maximum that identifies λ and every variance",
            tests={name: available[name]() for name in self.tests},
            extras={"loglik": top.loglik, "peaks": top.peaks},
        )
