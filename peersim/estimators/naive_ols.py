"""Least squares on the peers' mean outcome: the regression that the other estimators improve on."""

from collections.abc import Iterator
from typing import ClassVar, Literal

from peersim.estimators.base import Estimates, Estimator, flags_where
from peersim.inference.two_stage import two_stage
from peersim.model.sample import Sample
from peersim.wording import Caveat


class NaiveOls(Estimator):
    """Least squares on the peers' mean outcome: `"naive_ols"`. It is inconsistent.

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
    >>> result = peersim.fit(formula, data, group="team", estimator="naive_ols")
    >>> round(float(result.params["lambda"]), 2)
    0.59
    """

    method: str = "naive_ols"
    se: Literal["cluster"] = "cluster"

    title: ClassVar[str] = "Naive OLS"
    is_consistent: ClassVar[bool] = False
    takes_pools: ClassVar[bool] = True

    def _estimate(self, sample: Sample) -> Estimates:
        params, cov = two_stage(sample, peers=sample.varying[:1])
        failure = "the peers' mean outcome is collinear with the other terms"
        names = ("lambda", *sample.covariates)
        return Estimates(names, params, cov, flags_where(params.shape), failure)

    def notes(self, sample: Sample, estimates: Estimates) -> Iterator[str]:
        yield Caveat(
            "Naive OLS is inconsistent, and is here only for comparison: the peers' mean outcome"
            " depends on the member's own, and on all that the group shares."
        )
