"""Two-stage least squares, with the covariates' peer means as instruments for the outcome's."""

from collections.abc import Iterator
from typing import ClassVar, Literal

from peersim.errors import IdentificationError
from peersim.estimators.base import Estimates, Estimator, flags_where
from peersim.inference.two_stage import two_stage
from peersim.model.sample import Cells, Sample

_NEEDS = (
    "a covariate that varies within groups, and either groups of different sizes or a covariate"
    " that enters only as its own value or only as a peer mean"
)


class TwoSls(Estimator):
    """Two-stage least squares, with the covariates' peer means as instruments: `"2sls"`.

    Parameters
    ----------
    se : {"cluster"}
        Clustered by group or by `fit`'s `cluster_by`, with the usual small-sample factor.
    categories : bool, default True
        It has no effect, as no variance is modelled.

    Returns
    -------
    FitResult
        From `fit`: `lambda` and the coefficients.

    Examples
    --------
    >>> import peersim
    >>> formula, data = "score ~ baseline + peer(baseline) + tutor | school", peersim.example_data()
    >>> result = peersim.fit(formula, data, group="team", estimator="2sls")
    >>> round(float(result.params["lambda"]), 2)
    0.47
    """

    method: str = "2sls"
    se: Literal["cluster"] = "cluster"

    title: ClassVar[str] = "2SLS"
    takes_pools: ClassVar[bool] = True

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        if not covariates:
            raise IdentificationError(f"2SLS has no instrument for λ: it needs {_NEEDS}.")

    def _estimate(self, sample: Sample) -> Estimates:
        params, cov = two_stage(sample, peers=sample.varying[1:])
        failure = f"it has no instrument for λ, which takes {_NEEDS}"
        names = ("lambda", *sample.covariates)
        return Estimates(names, params, cov, flags_where(params.shape), failure)

    def notes(self, sample: Sample, estimates: Estimates) -> Iterator[str]:
        yield "The instruments are the peer means of the terms that vary within groups."
