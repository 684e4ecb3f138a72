"""The paper's quasi-maximum likelihood estimator, and its extension to field data."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator

from peersim.errors import ConfigError, suggest
from peersim.estimators.base import Estimates, Estimator, flags_where
from peersim.inference.covariance import Curvature, Kind
from peersim.inference.fit import LikelihoodFit, ScoreVariance
from peersim.inference.registry import TESTS
from peersim.model.blocks import Blocks, all_blocks
from peersim.model.identification import describe_sizes, describe_source
from peersim.model.layout import LAMBDA
from peersim.model.numerics import search
from peersim.model.sample import Cells, Missing, Sample
from peersim.settings import Keywords
from peersim.wording import Caveat, option

_MANY_CONTROLS = 0.1  # group-level terms for each group


def _known(test: str) -> str:
    if test not in TESTS:
        raise ValueError(f"has no test '{test}'. {suggest(test, TESTS)}")
    return test


class Qmle(Estimator):
    """The quasi-maximum likelihood estimator of Kuersteiner, Prucha and Zeng: `"qmle"`.

    It uses the variation within and between groups, so the group effects must be unrelated to the
    covariates, as they are under random assignment.

    Parameters
    ----------
    bounds : {"model", "free"}, default "model"
        Whether to keep −1 ≤ λ < 1 and σ²α ≥ 0, or to release them as the paper's tables do.
    se : {"sandwich", "normal", "hessian", "cluster"}, default "sandwich"
        The kind of standard error. `normal` and `hessian` assume normal errors.
    fallback : bool, default True
        Whether a covariance with a negative variance is replaced by one from the groups' scores.
    tests : str or list of str, default "score"
        Of `score`, `score_set`, `lr`, `robust_lr`, `hausman` and `equal_variances`.
    score_variance : {"auto", "moments", "groups"}, default "auto"
        Where the score test takes its variance from.
    likelihood : {"full", "restricted"}, optional
        Whether to allow for the group-level terms that are estimated. It does with pools.
    missing : {"drop", "model"}, optional
        Whether a member with no outcome stays in the group. They do with pools or true sizes.
    group_effect : bool, default True
        False fixes σ²α at 0, so that groups of one size, even pairs, identify λ.
    categories : bool, default True
        Whether each category has its own error variance.

    Returns
    -------
    FitResult
        From `fit`: `lambda`, `sigma2_alpha`, `sigma2_eps` and the coefficients.

    Examples
    --------
    >>> import peersim
    >>> formula, data = "score ~ baseline + peer(baseline) + tutor | school", peersim.example_data()
    >>> result = peersim.fit(formula, data, group="team")
    >>> round(float(result.params["lambda"]), 2)
    0.32
    """

    method: str = "qmle"
    bounds: Literal["model", "free"] = "model"
    se: Kind = "sandwich"
    fallback: bool = True
    tests: Annotated[tuple[Annotated[str, AfterValidator(_known)], ...], Keywords] = ("score",)
    score_variance: ScoreVariance = "auto"
    likelihood: Literal["full", "restricted"] | None = None  # by default, restricted with pools
    missing: Missing | None = None
    group_effect: bool = True

    title: ClassVar[str] = "QMLE"
    offers: ClassVar[tuple[str, ...]] = tuple(TESTS)
    takes_pools: ClassVar[bool] = True
    clusters_whole_pools: ClassVar[bool] = True
    takes_true_sizes: ClassVar[bool] = True
    remedy: ClassVar[str] = (
        "Check that the outcome varies within the groups of each category, or merge them."
    )

    @property
    def has_group_effect(self) -> bool:
        return self.group_effect

    @property
    def needs_full_rank(self) -> bool:
        return True

    @property
    def reported_tests(self) -> tuple[str, ...]:
        return self.tests

    def treats_missing(self, *, pools: bool, sizes: bool = False) -> Missing:
        if sizes and self.missing == "drop":
            raise ConfigError(
                f"For the QMLE, {option('size')} counts the members who have no outcome, which"
                f" {option('missing', 'drop')} forbids. Leave one of them out."
            )
        return self.missing or ("model" if pools or sizes else "drop")

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        if self.score_variance == "moments" and (pools or (cells.seen < cells.size).any()):
            raise ConfigError(
                "With pools or unseen outcomes, the paper's formula for the score's variance does"
                f" not hold. Leave out {option('score_variance', 'moments')}."
            )

    def blocks(self, sample: Sample) -> Blocks:
        likelihood = self.likelihood or ("full" if sample.pools is None else "restricted")
        return all_blocks(
            sample, group_effect=self.group_effect, restricted=likelihood == "restricted"
        )

    def _estimate(self, sample: Sample) -> Estimates:
        blocks = self.blocks(sample)
        fit = LikelihoodFit.of(sample, blocks, self.bounds == "free", self.score_variance)
        cov, replaced = fit.curvature.covariance(self.se, fallback=self.fallback)
        at_limit = fit.top.status == search.AT_LIMIT
        identified = np.isfinite(fit.curvature.gamma_inverse[:, LAMBDA, LAMBDA])
        if (doubtful := at_limit & ~identified).any():
            # Γ is nearly singular at any limit, so judge these samples at an ordinary point.
            few = fit.take(np.flatnonzero(doubtful))
            ordinary = Curvature(few.sample, few.blocks, few.at(0.0).params)
            identified[doubtful] = np.isfinite(ordinary.gamma_inverse[:, LAMBDA, LAMBDA])
        params = np.where(identified[:, None], fit.top.params, np.nan)
        cov[at_limit | ~identified] = np.nan
        return Estimates(
            blocks.names(sample),
            params,
            cov,
            flags_where(
                params.shape,
                on_bound=params == blocks.layout.lower_bounds,
                at_limit=at_limit,
                se_fallback=replaced & ~at_limit,
                not_converged=fit.top.status == search.UNFINISHED,
            ),
            failure="the likelihood has no maximum that identifies λ and every variance",
            fit=fit,
        )

    def notes(self, sample: Sample, estimates: Estimates) -> Iterator[str]:
        if self.group_effect:
            yield describe_source(sample.cells)
        else:
            yield Caveat(
                "There is no group effect in the model, so every shock that a group shares counts"
                " as a peer effect.",
                f"The sample has {describe_sizes(sample.cells)}.",
            )
        assert estimates.fit is not None
        if estimates.fit.is_outside_bounds[0]:
            yield Caveat(
                "The estimate is outside the model's bounds, but λ's tests, likelihood-based"
                " intervals and profile keep to them, and peak at"
                f" λ = {estimates.fit.peak[0]:.3f}."
            )
        if not estimates.fit.blocks.restricted:
            yield from many_controls_note(sample)


def many_controls_note(sample: Sample) -> Iterator[str]:
    controls = len(sample.group_level) + sample.pool_count
    if controls > max(_MANY_CONTROLS * sample.groups, 5):
        remedy = f"the QMLE with {option('likelihood', 'restricted')}"
        if sample.pools is None:
            remedy = f"absorbing the dummies, as in 'y ~ x | school', or by {remedy}"
        yield Caveat(
            f"There are {controls:,} group-level terms for {sample.groups:,} groups. That many bias"
            " λ, often downwards, and can distort its intervals.",
            f"Allow for them by {remedy}.",
        )
