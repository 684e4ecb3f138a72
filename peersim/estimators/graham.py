"""The conditional-variance estimator of Graham (2008), for the full-mean model."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from peersim.errors import IdentificationError
from peersim.estimators.base import Estimator, LambdaInference
from peersim.estimators.declarations import Capabilities
from peersim.estimators.estimates import Estimates, FittedModel
from peersim.inference.few_groups import two_sided_pvalue
from peersim.inference.regression import WEAK_F
from peersim.inference.sets import ConfidenceSets
from peersim.inference.variables import conventional_factor
from peersim.model.equations import within_residuals
from peersim.model.identification import describe_sizes
from peersim.model.information import outer_product
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.linalg import inverse, quadratic_form, sandwich
from peersim.model.sample import Cells, Sample
from peersim.notes import Note
from peersim.parameters import GAMMA2, PEER_EFFECT, Parameters
from peersim.sample.prepare import Prepared

_PARAMETERS = Parameters([PEER_EFFECT, GAMMA2])
_GAMMA2_COLUMN = _PARAMETERS.index(GAMMA2)


class Graham(Estimator):
    """Graham's (2008) conditional-variance estimator of the full-mean model: `"graham"`.

    The instrument is `fit`'s `instrument`, or else its `category`.

    Returns
    -------
    FitResult
        From `fit`: `gamma2`, `lambda` = 1 − 1/γ if γ² is positive, and the first-stage F.

    Examples
    --------
    >>> graham = {"estimator": "graham", "instrument": "tutor"}
    >>> result = peersim.fit("score ~ 1 | school", pupils, group="team", **graham)
    >>> "gamma2" in result.params
    True
    """

    method: str = "graham"
    se: Literal["cluster"] = "cluster"

    title = "Graham's conditional-variance estimator"
    capabilities = Capabilities(
        peer_mean="full",
        has_coefficients=False,
        uses_categories=True,
        needs_identified_lambda=True,
        needs_within_variation=True,
        clusters_whole_pools=False,
        takes_pools=True,
        takes_spanning_groups=False,
        takes_split_groups=False,
        takes_true_sizes=True,
        takes_instrument=True,
        gives_covariance=True,
        has_permutation_test=False,
        has_sensitivity=False,
        offers=(),
        tested_through={PEER_EFFECT.name: GAMMA2.name},
    )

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
        between = terms[..., 0].copy()
        within = terms[..., 1].copy()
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
            _PARAMETERS,
            params,
            slopes_cov[:, :1, :1] * gradient[:, :, None] * gradient[:, None, :],
            failure="the instrument does not move the within-group variance, given the controls",
            messages=dict.fromkeys(
                np.flatnonzero(gamma2 <= 0).tolist(), Note.of("gamma2_not_positive")
            ),
            first_stage_f=strength,
        )

    def fitted_model(self, sample: Sample, estimates: Estimates) -> FittedModel:
        """In Graham's model σ²ε is linear in the instruments, and the controls play no part."""
        between, within, variance = (term[0] for term in variance_terms(sample))
        instruments = np.column_stack([np.ones_like(variance), instruments_of(sample)[0]])
        predicted = instruments @ np.linalg.lstsq(instruments, variance)[0]
        gamma2 = estimates.params[0, _GAMMA2_COLUMN]
        group_variance = max(float((between / gamma2 - within).mean()), 0.0)
        return FittedModel(
            estimates.parameters,
            estimates.params[0],
            group_variance=np.full(sample.groups, group_variance),
            error_variance=np.maximum(predicted, variance.mean() / 100),
        )

    def wald_intervals(self, estimates: Estimates, level: float) -> dict[str, ConfidenceSets]:
        """λ takes over γ²'s interval. It is far from linear in γ², so its own covers too rarely."""
        found = super().wald_intervals(estimates, level)
        with np.errstate(divide="ignore"):
            ends = 1 - np.maximum(found[GAMMA2.name].ends, 0) ** -0.5
        return found | {PEER_EFFECT.name: ConfidenceSets(ends)}

    def lambda_inference(self, estimates: Estimates, level: float) -> LambdaInference:
        """Carry over γ²'s interval and test."""
        gamma2 = estimates.params[0, _GAMMA2_COLUMN]
        error = estimates.std_errors[0, _GAMMA2_COLUMN]
        df = estimates.df[0, _GAMMA2_COLUMN]
        low, high = self.wald_intervals(estimates, level)[PEER_EFFECT.name].ends[0, 0].tolist()
        pvalue = float(two_sided_pvalue((gamma2 - 1) / error, df))
        return LambdaInference([(low, high)], pvalue, name="interval", source="γ²")

    def rests_on(self, sample: Sample, left_out: Sequence[str]) -> Iterator[Note]:
        yield Note.of("rests_on_instrument")

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        sample = prepared.sample
        yield Note.of("full_mean_model")
        # Taking out a pool's mean mixes its groups' variances. That bias is of the order of the
        # controls' share of the groups, and matters unless it is small beside 1/√groups too.
        controls = sample.pool_count + len(sample.group_level)
        harmless = min(0.05 * sample.groups, 3 * sample.groups**0.5)
        if controls > max(harmless, 5):
            mostly_pools = 2 * sample.pool_count > controls
            yield Note.of(
                "graham_is_biased",
                controls=controls,
                groups=sample.groups,
                mostly_pools=mostly_pools,
            )
        yield Note.of("group_sizes", sizes=describe_sizes(sample.cells))
        assert estimates.first_stage_f is not None
        strength = estimates.first_stage_f[0]
        if np.isnan(strength):
            yield Note.of("no_first_stage_f")
        elif strength < WEAK_F:
            yield Note.of("weak_instrument", strength=strength)


def instruments_of(sample: Sample) -> Floats:
    """The sample's instruments (B, R, q), or else dummies for all categories but the first."""
    if sample.instruments is not None:
        return sample.by_group(sample.instruments)
    return np.ascontiguousarray(sample.cells.membership[sample.group_cell][..., 1:])


def variance_terms(sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Return Graham's Gb and Gw, and the residuals' variance s², each as (B, R).

    The residuals are those of least squares of y on the covariates and the instruments. With n of
    M members seen, Gw = s²/M and Gb = r̄² − (1/n − 1/M) s².
    """
    seen = sample.cells.seen[sample.group_cell]
    size = sample.cells.size[sample.group_cell]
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
    groups = used.sum(axis=1)
    clusters = groups if sample.cluster_count is None else sample.cluster_count
    pools = np.rint(sample.pool_shares(used.astype(float)).sum(axis=1))
    correction = conventional_factor(clusters, groups, regressors.shape[2] + pools)[:, None, None]
    return slopes[..., 0], correction * sandwich(bread, outer_product(sample, fitted * residuals))
