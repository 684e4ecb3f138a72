"""The two likelihood estimators: the paper's QMLE, and Lee's CMLE from the within equation."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from peersim.errors import ConfigError, suggest
from peersim.estimators.base import Estimator
from peersim.estimators.declarations import Bounds, Capabilities, MissingOption
from peersim.estimators.estimates import Estimates, Flag
from peersim.inference.covariance import Curvature, Kind
from peersim.inference.fit import LikelihoodFit, ScoreVariance
from peersim.inference.registry import TESTS
from peersim.model.blocks import Blocks, all_blocks
from peersim.model.identification import describe_sizes, require_two_sizes, size_span
from peersim.model.numerics.compiled import Bools
from peersim.model.sample import Cells, Missing, Sample
from peersim.model.search import maximum
from peersim.model.variances import ErrorVariance, GroupVariance, VarianceModel
from peersim.notes import Note
from peersim.sample.prepare import Prepared
from peersim.settings import InvalidKeyError, Keywords
from peersim.wording import option

_MANY_CONTROLS = 0.1  # group-level terms for each group


def _known(test: str) -> str:
    if test not in TESTS:
        raise ValueError(f"has no test '{test}'. {suggest(test, TESTS)}")
    return test


class Qmle(Estimator):
    """The quasi-maximum likelihood estimator of Kuersteiner, Prucha and Zeng: `"qmle"`.

    It uses the variation within and between groups, so the group effects must be unrelated to the
    covariates, as they are under random assignment.

    Returns
    -------
    FitResult
        From `fit`: `lambda`, `sigma2_alpha`, `sigma2_eps` and the coefficients.

    Examples
    --------
    >>> result = peersim.fit(formula, pupils, group="team")
    >>> round(float(result.params["lambda"]), 2)
    0.32
    """

    method: str = "qmle"
    bounds: Bounds = "model"
    se: Kind = "sandwich"
    fallback: Annotated[
        bool,
        Field(description="Whether the groups' scores replace a covariance that is not usable."),
    ] = True
    tests: Annotated[
        tuple[Annotated[str, AfterValidator(_known)], ...],
        Keywords,
        Field(description=f"The tests to run: any of {', '.join(TESTS)}."),
    ] = ("score",)
    score_variance: Annotated[
        ScoreVariance, Field(description="Where the score test takes its variance from.")
    ] = "auto"
    likelihood: Annotated[
        Literal["full", "restricted"] | None,
        Field(
            description="Whether to allow for the group-level terms that are estimated. With"
            " pools, it is restricted by default."
        ),
    ] = None
    missing: MissingOption = None
    group_effect: Annotated[
        bool,
        Field(description="Whether groups may share a shock. If not, one group size identifies λ."),
    ] = True
    error_variance: Annotated[
        ErrorVariance, Field(description="Whether the error variance may move with group size.")
    ] = "constant"
    group_variance: Annotated[
        GroupVariance,
        Field(
            description="Whether the group effects' variance may move with size, or by category."
        ),
    ] = "constant"

    title = "QMLE"
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=True,
        uses_categories=True,
        needs_identified_lambda=True,
        needs_within_variation=True,
        clusters_whole_pools=True,
        takes_pools=True,
        takes_spanning_groups=False,
        takes_split_groups=False,
        takes_true_sizes=True,
        takes_instrument=False,
        gives_covariance=True,
        has_permutation_test=False,
        has_sensitivity=True,
        offers=tuple(TESTS),
        tested_through={},
    )
    remedy = "Check that the outcome varies within the groups of each category, or merge them."

    @property
    def variance_model(self) -> VarianceModel:
        return VarianceModel(self.group_effect, self.group_variance, self.error_variance)

    @property
    def needs_full_rank(self) -> bool:
        return True

    def treats_missing(self, *, pools: bool, sizes: bool = False) -> Missing:
        if sizes and self.missing == "drop":
            raise ConfigError(
                f"For the QMLE, {option('size')} counts the members who have no outcome, which"
                f" {option('missing', 'drop')} forbids. Leave one of them out."
            )
        return self.missing or ("model" if pools or sizes else "drop")

    @model_validator(mode="after")
    def _check_variances(self) -> Self:
        options = {"error_variance": self.error_variance, "group_variance": self.group_variance}
        richer = " and ".join(option(key, how) for key, how in options.items() if how != "constant")
        if self.group_variance != "constant" and not self.group_effect:
            raise InvalidKeyError(
                f"describes the group effect, which {option('group_effect', False)} leaves out",
                "group_variance",
            )
        if richer and self.bounds == "free":
            raise InvalidKeyError(
                f"cannot be free with {richer}: a released component can make the variance of a few"
                " groups zero, where the likelihood is infinite",
                "bounds",
            )
        if richer and self.score_variance == "moments":
            raise InvalidKeyError(
                f"cannot be moments with {richer}: the paper's formula for the score's variance"
                " holds only for its own variances",
                "score_variance",
            )
        return self

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        if self.score_variance == "moments" and (pools or cells.missing_share.any()):
            raise ConfigError(
                "With pools or missing outcomes, the paper's formula for the score's variance does"
                f" not hold. Leave out {option('score_variance', 'moments')}."
            )

    def blocks(self, sample: Sample) -> Blocks:
        likelihood = self.likelihood or ("full" if sample.pools is None else "restricted")
        return all_blocks(sample, self.variance_model, restricted=likelihood == "restricted")

    def _estimate(self, sample: Sample) -> Estimates:
        blocks = self.blocks(sample)
        fit = LikelihoodFit.of(sample, blocks, self.bounds == "free", self.score_variance)
        cov, replaced = fit.curvature.covariance(self.se, fallback=self.fallback)
        at_limit = fit.top.status == maximum.AT_LIMIT
        identified = _is_identified(fit, at_limit)
        undetermined = fit.curvature.undetermined & identified[:, None]
        is_unknown = undetermined | ~identified[:, None]
        cov[is_unknown[:, :, None] | is_unknown[:, None, :]] = np.nan
        cov[at_limit] = np.nan
        parameters = blocks.parameters(sample)
        names = np.array(parameters.names)
        return Estimates(
            parameters,
            np.where(is_unknown, np.nan, fit.top.params),
            cov,
            messages={
                b: Note.of("undetermined", names=names[undetermined[b]].tolist())
                for b in np.flatnonzero(undetermined.any(axis=1)).tolist()
            },
            flagged={
                Flag.ON_BOUND: blocks.on_bound(fit.top.params) & ~is_unknown,
                Flag.AT_LIMIT: at_limit,
                Flag.SE_FALLBACK: replaced & ~at_limit,
                Flag.NOT_CONVERGED: fit.top.status == maximum.UNFINISHED,
            },
            failure="the likelihood has no maximum that identifies λ and every variance",
            fit=fit,
        )

    def rests_on(self, sample: Sample, left_out: Sequence[str]) -> Iterator[Note]:
        yield from exclusion_note(left_out)
        if self.group_effect:
            is_one = len(self.variance_model.of_group_effects(sample.cells)) == 1
            yield identification_note(sample.cells, one_group_variance=is_one)
        else:
            yield Note.of("no_group_effect")

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        sample = prepared.sample
        assert estimates.fit is not None
        if estimates.fit.is_outside_bounds[0]:
            yield Note.of("peak_within_bounds", peak=estimates.fit.peak[0])
        if self.group_variance == "category" and len(sample.cells.levels) == 1:
            yield Note.of("idle_group_variance")
        if not estimates.fit.blocks.is_restricted:
            yield from many_controls_note(sample)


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
        takes_split_groups=False,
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

    def rests_on(self, sample: Sample, left_out: Sequence[str]) -> Iterator[Note]:
        yield from exclusion_note(left_out)
        yield Note.of("identified_within", **_sizes(sample.cells))


def _is_identified(fit: LikelihoodFit, at_limit: Bools) -> Bools:
    """Whether each sample identifies δ. Γ is nearly singular at a limit, so is taken at 0 then."""
    identified = fit.curvature.is_identified
    doubtful = at_limit & ~identified
    if doubtful.any():
        few = fit.take(np.flatnonzero(doubtful))
        identified[doubtful] = Curvature(few.sample, few.blocks, few.at(0.0).params).is_identified
    return identified


def exclusion_note(left_out: Sequence[str]) -> Iterator[Note]:
    if left_out:
        yield Note.of("rests_on_exclusion", left_out=left_out)


def identification_note(cells: Cells, *, one_group_variance: bool) -> Note:
    """Say what identifies λ, besides any exclusion, given that something does.

    Without `one_group_variance`, the categories' variances say nothing of λ.
    """
    by_variances = len(cells.levels) > 1 and one_group_variance
    figures = {"by_variances": by_variances, **_sizes(cells)}
    if any(len(sizes) > 1 for sizes in cells.sizes_by_category()):
        return Note.of("identified_by_size", **figures)
    if len(np.unique(cells.size)) > 1:
        return Note.of("identified_by_categories_sizes", **figures)
    size = cells.size[0]
    if by_variances:
        return Note.of("identified_by_variances", size=size, categories=cells.levels)
    return Note.of("identified_by_exclusion", size=size)


def _sizes(cells: Cells) -> dict[str, str]:
    """A note's figures for the sizes of all groups, and for those of any categories."""
    (sizes,) = cells.merged().sizes_by_category()
    by_category = describe_sizes(cells) if len(cells.levels) > 1 else ""
    return {"sizes": size_span(sizes), "by_category": by_category}


def many_controls_note(sample: Sample) -> Iterator[Note]:
    controls = len(sample.group_level) + sample.pool_count
    if controls > max(_MANY_CONTROLS * sample.groups, 5):
        can_absorb = sample.pools is None
        yield Note.of("many_controls", terms=controls, groups=sample.groups, can_absorb=can_absorb)
