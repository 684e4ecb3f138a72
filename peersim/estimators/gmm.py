"""GMM on the paper's moments χʷ, χᵇ, χᶻʷ and χᶻᵇ.

The instruments are dummies for sets of cells, so the moments g are sums of χ over each set. With
D their expected Jacobian and W the inverse of their covariance, both at a first-step estimate, the
estimator solves D′W g(δ) = 0. With a dummy for every cell and Gaussian W, D′W is the paper's φ,
and the equations are the likelihood's scores.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from peersim.errors import ConfigError, IdentificationError
from peersim.estimators.base import Estimator
from peersim.estimators.declarations import Bounds, Capabilities
from peersim.estimators.estimates import Estimates, Flag
from peersim.estimators.maximum_likelihood import (
    Cmle,
    Qmle,
    exclusion_note,
    identification_note,
    many_controls_note,
)
from peersim.inference.covariance import has_negative_variance
from peersim.inference.fit import ChiSquare
from peersim.model.blocks import LAMBDA
from peersim.model.identification import require_two_sizes
from peersim.model.information import outer_product
from peersim.model.moments import Conditions, estimate_cumulants
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.numerics.linalg import inverse, quadratic_form, sandwich
from peersim.model.sample import Cells, Sample
from peersim.notes import Note
from peersim.parameters import Parameters
from peersim.sample.prepare import Prepared
from peersim.settings import Keywords

Moment = Literal["w", "b", "zw", "zb"]
_ALL: tuple[Moment, ...] = ("w", "b", "zw", "zb")
_MAX_STEPS = 50
_CONVERGED = 1e-7  # a step, in standard errors, that is not worth taking


class Gmm(Estimator):
    """The paper's class of moment estimators, in two steps: `"gmm"`.

    Returns
    -------
    FitResult
        From `fit`: the parameters that the moments bear on, and Hansen's test.

    Examples
    --------
    >>> without_pools = "score ~ baseline + peer(baseline) + tutor"
    >>> result = peersim.fit(without_pools, pupils, group="team", estimator="gmm")
    >>> result.hansen_test().df
    23
    """

    method: str = "gmm"
    moments: Annotated[
        tuple[Moment, ...],
        Keywords,
        Field(
            description="all, within, or a list: w and b are the squared residuals within and"
            " between groups, and zw and zb the residuals times the covariates."
        ),
    ] = _ALL
    instruments: Annotated[
        Literal["cells", "size", "category", "constant"],
        Field(description="The sets of groups in which the moments hold."),
    ] = "cells"
    weights: Annotated[
        Literal["gaussian", "optimal"],
        Field(
            description="Whether the moments' covariance assumes normal errors, or is estimated."
        ),
    ] = "gaussian"
    bounds: Bounds = "model"
    se: Literal["sandwich", "normal", "cluster"] = "sandwich"

    title = "GMM"
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=True,
        uses_categories=True,
        needs_identified_lambda=True,
        needs_within_variation=True,
        clusters_whole_pools=False,
        takes_pools=False,
        takes_spanning_groups=False,
        takes_split_groups=False,
        takes_true_sizes=False,
        takes_instrument=False,
        gives_covariance=True,
        has_permutation_test=False,
        has_sensitivity=False,
        offers=(),
        tested_through={},
    )

    @field_validator("moments", mode="before")
    @classmethod
    def _expand_shorthand(cls, value: Any) -> Any:
        shorthand = {"all": _ALL, "within": ("w", "zw")}
        words = value if isinstance(value, list) and len(value) == 1 else [value]
        return shorthand.get(words[0], value) if isinstance(words[0], str) else value

    @field_validator("moments")
    @classmethod
    def _check_moments(cls, moments: tuple[Moment, ...]) -> tuple[Moment, ...]:
        if not moments:
            raise ValueError("must name at least one of w, b, zw and zb")
        if "b" in moments and not {"w", "zb"} <= set(moments):
            raise ValueError(
                "must have w and zb along with b: without them, nothing estimates the error"
                " variance and the group-level coefficients that b depends on"
            )
        return tuple(moment for moment in _ALL if moment in moments)

    @property
    def uses_between(self) -> bool:
        return "zb" in self.moments

    @property
    def needs_full_rank(self) -> bool:
        return self.uses_between

    def rests_on(self, sample: Sample, left_out: Sequence[str]) -> Iterator[Note]:
        if not self.uses_between:
            yield from Cmle().rests_on(sample, left_out)
            return
        yield from exclusion_note(left_out)
        yield identification_note(sample.cells, one_group_variance=True)
        yield Note.of("identified_by_moments")

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        sample = prepared.sample
        if self.uses_between:
            yield from many_controls_note(sample)
        yield Note.of(
            "gmm_options", moments=self.moments, instruments=self.instruments, weights=self.weights
        )
        if sample.clusters is not None:
            yield Note.of("hansen_not_clustered")

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        if not self.uses_between:
            require_two_sizes(cells, "GMM on the within moments")
        if covariates and self.moments == ("w",):
            raise ConfigError("With covariates, GMM needs the moments zw or zb to estimate β.")
        # Each set has one χʷ and one χᵇ. They must fix the variances, and λ if no covariate can.
        within = "w" in self.moments
        between = "b" in self.moments
        squares = (self._sets(cells).max() + 1) * (within + between)
        needed = within * len(cells.levels) + between + (not covariates)
        if squares < needed:
            raise IdentificationError(
                f"GMM needs {needed} conditions on squared residuals here: one for each variance"
                f"{'' if covariates else ', and one for λ as there are no covariates'}. The moments"
                f" {', '.join(self.moments)} with the instruments '{self.instruments}' give"
                f" {squares}. Use more moments, or the instruments 'cells'."
            )

    def _sets(self, cells: Cells) -> Ints:
        keys = {
            "cells": cells.first_alike,
            "size": cells.size,
            "category": cells.category,
            "constant": np.zeros(len(cells)),
        }
        return np.unique(keys[self.instruments], return_inverse=True)[1]

    def _conditions(self, sample: Sample) -> Conditions:
        blocks = self.blocks(sample)
        layout = blocks.layout
        covariates = len(blocks.variables) - 1
        kinds = ["w", *["zw"] * covariates]
        if blocks.has_between:
            kinds += ["b", *["zb"] * covariates]
        # Each variance needs its own moment; λ and β enter them all.
        is_estimated = np.ones(layout.size, dtype=bool)
        is_estimated[layout.group_variance] = "b" in self.moments
        is_estimated[layout.error_variance] = "w" in self.moments
        return Conditions(
            sample,
            blocks,
            sets=self._sets(sample.cells),
            rows=np.flatnonzero([kind in self.moments for kind in kinds]),
            columns=np.flatnonzero(is_estimated),
        )

    def _estimate(self, sample: Sample) -> Estimates:
        conditions = self._conditions(sample)
        first_step = (
            Qmle(bounds=self.bounds, se="normal", tests=())
            if self.uses_between
            else Cmle(se="normal")
        ).estimate(sample)
        at_limit = first_step.has(Flag.AT_LIMIT)[:, None]
        params = self._solve(conditions, np.where(at_limit, np.nan, first_step.params))
        cov, replaced = self._covariance(conditions, params)
        params[np.isnan(cov[:, LAMBDA, LAMBDA])] = np.nan
        parameters = Parameters(first_step.parameters[column] for column in conditions.columns)
        estimated = params.take(conditions.columns, axis=1)
        on_bound = (estimated == parameters.lower_bounds) & self.uses_between
        return Estimates(
            parameters,
            estimated,
            cov,
            failure="these moments and instruments have no solution that identifies the parameters",
            flagged={Flag.ON_BOUND: on_bound, Flag.SE_FALLBACK: replaced},
            tests={"hansen": _hansen(conditions, params)},
        )

    def _combination(self, conditions: Conditions, params: Floats) -> tuple[Floats, Floats]:
        """Return −D′W (B, S, P, M), signed to point uphill like a score, and D′WD (B, P, P)."""
        jacobian = conditions.expected_jacobian(params)
        weighted = jacobian.mT @ conditions.weights(params, optimal=self.weights == "optimal")[0]
        return -weighted, (weighted @ jacobian).sum(axis=1)

    def _solve(self, conditions: Conditions, params: Floats) -> Floats:
        """Newton's method from the first step, holding any parameter that pushes on its bound."""
        blocks = conditions.blocks
        columns = conditions.columns
        combination, information = self._combination(conditions, params)
        lower = np.full(params.shape[1], -np.inf)
        if self.uses_between and self.bounds == "model":
            lower[:] = blocks.parameters(conditions.sample).lower_bounds
        moving = np.isfinite(inverse(information)[:, 0, 0])
        solved = np.zeros_like(moving)
        for _ in range(_MAX_STEPS):
            chi, jacobian = conditions.observed(params)
            equations = (combination @ chi).sum(axis=1)
            slopes = -(combination @ jacobian).sum(axis=1)
            held = (params == lower)[:, columns] & (equations[..., 0] <= 0)
            slopes = np.where(held[:, :, None] | held[:, None, :], np.eye(len(columns)), slopes)
            equations[held] = 0
            step = np.zeros_like(params)
            step[:, columns] = (inverse(slopes, definite=False) @ equations)[..., 0]
            length = np.sqrt(quadratic_form(information, step.take(columns, axis=1)))
            solved |= moving & (length < _CONVERGED)
            moving &= length >= _CONVERGED
            if not moving.any():
                break
            # Go at most half way to where a multiplier or a variance is zero.
            fall = np.maximum(
                (1 - blocks.multiplier(params + step) / blocks.multiplier(params)),
                -blocks.variance(step) / blocks.variance(params),
            )
            damping = 1 / np.maximum(1, 2 * np.where(blocks.df > 0, fall, 0).max(axis=1))
            params[moving] = np.maximum(params + damping[:, None] * step, lower)[moving]
        return np.where(solved[:, None], params, np.nan)

    def _covariance(self, conditions: Conditions, params: Floats) -> tuple[Floats, Bools]:
        combination, information = self._combination(conditions, params)
        bread = inverse(information)
        cov = np.full_like(bread, np.nan)
        if self.se != "cluster":
            cumulants = None
            if self.se == "sandwich":
                cumulants = estimate_cumulants(conditions.sample, conditions.blocks, params)
                if self.weights == "optimal":
                    cumulants = cumulants.feasible()
            filling = sandwich(combination, conditions.covariance(params, cumulants)).sum(axis=1)
            cov = sandwich(bread, filling)
        lacking = has_negative_variance(cov, conditions.sample, conditions.blocks)
        lacking &= np.isfinite(bread[:, 0, 0])
        if lacking.any():
            terms = conditions.group_terms(conditions.by_group(params), combination)
            filling = outer_product(conditions.sample, terms)
            cov[lacking] = sandwich(bread, filling)[lacking]
        return cov, lacking & (self.se != "cluster")


def _hansen(conditions: Conditions, params: Floats) -> ChiSquare:
    """Hansen's J under the estimated third and fourth moments, whichever weights gave `params`.

    The part of g that a change of δ could remove is taken out, which is what efficient GMM does.
    J is then scaled so that the groups' own gᵣ′Wgᵣ sum to their expectation, the number of moments.
    The factor tends to one. Without it, noise in W makes the test reject far too often.
    """
    weights, count = conditions.weights(params, optimal=True)
    chi = conditions.observed(params)[0]
    jacobian = conditions.expected_jacobian(params)
    weighted = jacobian.mT @ weights
    removable = quadratic_form(
        inverse((weighted @ jacobian).sum(axis=1)), (weighted @ chi).sum(axis=1)[..., 0]
    )
    total = quadratic_form(weights, chi[..., 0]).sum(axis=1)
    own = conditions.by_group(params)
    spread = (own * conditions.group_terms(own, weights)).sum(axis=2).sum(axis=1)
    df = count - len(conditions.columns)
    why_not = "the weights are singular" if df.any() else "the model is exactly identified"
    return ChiSquare((total - removable) * count / spread, df, "Hansen's test", why_not)
