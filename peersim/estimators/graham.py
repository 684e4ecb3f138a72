"""The conditional-variance estimator of Graham (2008), for the full-mean model (sec:cv)."""

from typing import ClassVar, Literal

import numpy as np

from peersim.errors import IdentificationError
from peersim.estimators.base import Estimates, Estimator, flags_where
from peersim.inference.covariance import sandwich
from peersim.model.equations import within_residuals
from peersim.model.information import outer_product
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import inverse, quadratic_form
from peersim.model.sample import Cells, Sample


class Graham(Estimator):
    method: str = "graham"
    se: Literal["cluster"] = "cluster"

    title: ClassVar[str] = "Graham's conditional-variance estimator"
    takes_true_sizes: ClassVar[bool] = True
    has_coefficients: ClassVar[bool] = False

    def require(self, cells: Cells, covariates: int) -> None:
        if len(cells.levels) < 2:
            raise IdentificationError(
                "Graham's estimator needs an instrument that moves the variance of a group's mean"
                " error, such as small against large classes. Give two or more categories or,"
                " for data, an instrument."
            )

    def _estimate(self, sample: Sample, null_lambda: float) -> Estimates:
        instruments = instruments_of(sample)
        between, within, _ = variance_terms(sample)
        group_level = np.setdiff1d(np.arange(len(sample.means)), sample.varying)
        controls = _by_group(sample, sample.means[group_level])

        exogenous = np.concatenate([instruments, controls], axis=2)
        first_stage, first_cov = _two_stage(sample, within, exogenous, exogenous)
        q = instruments.shape[2]
        strength = quadratic_form(inverse(first_cov[:, :q, :q]), first_stage[:, :q]) / q

        regressors = np.concatenate([within[..., None], controls], axis=2)
        fitted = np.concatenate([exogenous @ first_stage[..., None], controls], axis=2)
        slopes, slopes_cov = _two_stage(sample, between, regressors, fitted)

        gamma2 = slopes[:, 0]
        positive = np.where(gamma2 > 0, gamma2, np.nan)
        params = np.column_stack([1 - positive**-0.5, gamma2])
        gradient = np.column_stack([positive**-1.5 / 2, np.ones_like(gamma2)])
        return Estimates(
            ("lambda", "gamma2"),
            params,
            slopes_cov[:, :1, :1] * gradient[:, :, None] * gradient[:, None, :],
            flags_where(params.shape),
            failure="the instrument does not move the within-group variance, given the controls",
            messages={
                int(b): "γ² is not positive, so λ = 1 − 1/γ has no value"
                for b in np.flatnonzero(gamma2 <= 0)
            },
            extras={"first_stage_f": strength},
        )


def _by_group(sample: Sample, columns: Floats) -> Floats:
    """(K, B·R) to (B, R, K)."""
    return np.ascontiguousarray(columns.T).reshape(len(sample), sample.groups, len(columns))


def instruments_of(sample: Sample) -> Floats:
    """(B, R, q) the sample's instruments, or else dummies for all categories but the first."""
    if sample.instruments is not None:
        return _by_group(sample, sample.instruments)
    return np.ascontiguousarray(sample.cells.membership[sample.group_cell][..., 1:])


def variance_terms(sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Return Graham's Gb and Gw, and the residuals' variance s², each as (B, R).

    The residuals are those of least squares of y on the covariates and the instruments. With n of
    M members seen, Gw = s²/M and Gb = r̄² − (1/n − 1/M) s².
    """
    seen, size = sample.cells.seen[sample.group_cell], sample.cells.size[sample.group_cell]
    means = np.concatenate([_by_group(sample, sample.means), instruments_of(sample)], axis=2)
    gram = (means * seen[..., None]).mT @ means
    gram[:, sample.varying[:, None], sample.varying] += sample.within_gram.sum(axis=1)
    beta = inverse(gram[:, 1:, 1:]) @ gram[:, 1:, :1]

    mean = means[..., 0] - (means[..., 1:] @ beta)[..., 0]
    no_peers = np.zeros(len(sample))
    deviations = within_residuals(sample, no_peers, beta[:, sample.varying[1:] - 1, 0])
    variance = sample.sum_by_group(deviations[None] ** 2)[..., 0] / (seen - 1)
    return mean**2 - (1 / seen - 1 / size) * variance, variance / size, variance


def _two_stage(
    sample: Sample, outcome: Floats, regressors: Floats, fitted: Floats
) -> tuple[Floats, Floats]:
    """2SLS over groups, given the regressors' `fitted` values, with HC1 or clustered errors."""
    bread = inverse(fitted.mT @ fitted)
    slopes = bread @ (fitted.mT @ outcome[..., None])
    residuals = outcome[..., None] - regressors @ slopes
    groups, width = regressors.shape[1:]
    clusters = groups if sample.clusters is None else sample.clusters.max() + 1
    correction = np.float64(clusters * (groups - 1)) / ((clusters - 1) * (groups - width))
    return slopes[..., 0], correction * sandwich(bread, outer_product(sample, fitted * residuals))
