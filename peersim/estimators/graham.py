"""The conditional-variance estimator of Graham (2008), for the full-mean model."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from peersim.errors import IdentificationError
from peersim.estimators.base import Estimates, Estimator, flags_where
from peersim.inference.covariance import sandwich
from peersim.inference.fit import Intervals
from peersim.inference.two_stage import small_sample_factor
from peersim.model.equations import within_residuals
from peersim.model.identification import describe_sizes
from peersim.model.information import outer_product
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.linalg import inverse, quadratic_form
from peersim.model.sample import Cells, Sample
from peersim.wording import Caveat

_WEAK_F = 10


class Graham(Estimator):
    """Graham's (2008) conditional-variance estimator of the full-mean model: `"graham"`.

    The instrument is `fit`'s `instrument`, or else its `category`.

    Parameters
    ----------
    se : {"cluster"}
        HC1 over groups, or over `fit`'s `cluster_by`.
    categories : bool, default True
        Whether the categories may serve as the instrument.

    Returns
    -------
    FitResult
        From `fit`: `gamma2`, `lambda` = 1 − 1/γ if γ² is positive, and the first-stage F.

    Examples
    --------
    >>> import peersim
    >>> formula, data = "score ~ 1 | school", peersim.example_data()
    >>> result = peersim.fit(formula, data, group="team", estimator="graham", instrument="tutor")
    >>> "gamma2" in result.params
    True
    """

    method: str = "graham"
    se: Literal["cluster"] = "cluster"

    title: ClassVar[str] = "Graham's conditional-variance estimator"
    peer_mean: ClassVar[Literal["leave_out", "full"]] = "full"
    takes_pools: ClassVar[bool] = True
    takes_true_sizes: ClassVar[bool] = True
    takes_instrument: ClassVar[bool] = True
    has_coefficients: ClassVar[bool] = False

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        if len(cells.levels) < 2:
            raise IdentificationError(
                "Graham's estimator needs an instrument that moves the variance of a group's mean"
                " error, such as small against large classes. Give two or more categories or,"
                " for data, an instrument."
            )

    def _estimate(self, sample: Sample) -> Estimates:
        used = sample.cells.seen[sample.group_cell] > 1

        def absorbed(values: Floats) -> Floats:
            return sample.within_pools(values, used.astype(float)) * used[..., None]

        instruments = absorbed(instruments_of(sample))
        terms = absorbed(np.stack(variance_terms(sample)[:2], axis=2))
        between, within = terms[..., 0].copy(), terms[..., 1].copy()
        controls = absorbed(sample.by_group(sample.means[sample.group_level]))

        exogenous = np.concatenate([instruments, controls], axis=2)
        first_stage, first_cov = _two_stage(sample, used, within, exogenous, exogenous)
        q = instruments.shape[2]
        strength = quadratic_form(inverse(first_cov[:, :q, :q]), first_stage[:, :q]) / q

        regressors = np.concatenate([within[..., None], controls], axis=2)
        fitted = np.concatenate([exogenous @ first_stage[..., None], controls], axis=2)
        slopes, slopes_cov = _two_stage(sample, used, between, regressors, fitted)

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
            first_stage_f=strength,
        )

    def lambda_inference(self, estimates: Estimates, level: float) -> tuple[Intervals, float]:
        """Those of γ², carried over. λ is so far from linear in it that its own over-reject."""
        gamma2, error = estimates.params[0, 1], estimates.std_errors[0, 1]
        ends = gamma2 + special.ndtri((1 + level) / 2) * error * np.array([-1, 1])
        with np.errstate(divide="ignore"):
            low, high = (1 - np.maximum(ends, 0) ** -0.5).tolist()
        return [(low, high)], float(2 * special.ndtr(-abs(gamma2 - 1) / error))

    def notes(self, sample: Sample, estimates: Estimates) -> Iterator[str]:
        yield Caveat(
            "Graham's estimator fits the full-mean model, in which a member's own outcome is part"
            " of the peer mean. Its λ = 1 − 1/γ is not the leave-out λ of the other estimators."
            " Tables take its interval and p-value from γ²."
        )
        yield f"The sample has {describe_sizes(sample.cells)}."
        assert estimates.first_stage_f is not None
        if np.isnan(strength := estimates.first_stage_f[0]):
            yield "The first-stage F has no value: there are too few clusters for the instruments."
        elif strength < _WEAK_F:
            yield Caveat(
                f"The instrument is weak (first-stage F {strength:.1f}): do not trust the errors."
            )


def instruments_of(sample: Sample) -> Floats:
    """(B, R, q) the sample's instruments, or else dummies for all categories but the first."""
    if sample.instruments is not None:
        return sample.by_group(sample.instruments)
    return np.ascontiguousarray(sample.cells.membership[sample.group_cell][..., 1:])


def variance_terms(sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Return Graham's Gb and Gw, and the residuals' variance s², each as (B, R).

    The residuals are those of least squares of y on the covariates and the instruments. With n of
    M members seen, Gw = s²/M and Gb = r̄² − (1/n − 1/M) s².
    """
    seen, size = sample.cells.seen[sample.group_cell], sample.cells.size[sample.group_cell]
    means = np.concatenate([sample.by_group(sample.means), instruments_of(sample)], axis=2)
    means = sample.within_pools(means, seen.astype(float))
    gram = (means * seen[..., None]).mT @ means
    gram[:, sample.varying[:, None], sample.varying] += sample.within_gram.sum(axis=1)
    beta = inverse(gram[:, 1:, 1:]) @ gram[:, 1:, :1]

    mean = means[..., 0] - (means[..., 1:] @ beta)[..., 0]
    no_peers = np.zeros(len(sample))
    deviations = within_residuals(sample, no_peers, beta[:, sample.varying[1:] - 1, 0])
    variance = sample.group_squares(deviations) / np.maximum(seen - 1, 1)
    return mean**2 - (1 / np.maximum(seen, 1) - 1 / size) * variance, variance / size, variance


def _two_stage(
    sample: Sample, used: Bools, outcome: Floats, regressors: Floats, fitted: Floats
) -> tuple[Floats, Floats]:
    """2SLS over groups, given the regressors' `fitted` values, with HC1 or clustered errors."""
    bread = inverse(fitted.mT @ fitted)
    slopes = bread @ (fitted.mT @ outcome[..., None])
    residuals = outcome[..., None] - regressors @ slopes
    correction = small_sample_factor(sample, used, used.sum(axis=1), regressors.shape[2])
    return slopes[..., 0], correction * sandwich(bread, outer_product(sample, fitted * residuals))
