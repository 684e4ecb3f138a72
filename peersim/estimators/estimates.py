"""What every estimator returns, the contract that it must keep, and the model that it implies."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntFlag, auto
from typing import NamedTuple, Self

import numpy as np

from peersim.inference.few_groups import Influence, wald_ends
from peersim.inference.fit import ChiSquare, LikelihoodFit
from peersim.inference.regression import FirstStage
from peersim.inference.sets import ConfidenceSets
from peersim.model.blocks import Blocks
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.sample import Sample
from peersim.model.search.profile import profile
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT, Parameter, Parameters, Role, coefficient
from peersim.sample.prepare import Prepared


class Flag(IntFlag):
    """What a reader should know about one estimate. The values are part of the stored format."""

    ON_BOUND = auto()  # on a bound of the model
    AT_LIMIT = auto()  # at the limit of the likelihood's domain; its standard error is infinite
    SE_FALLBACK = auto()  # the standard error asked for was undefined, and another stands in
    NOT_CONVERGED = auto()


@dataclass(frozen=True, eq=False)
class Estimates:
    """One estimator's results on a batch. A parameter without an estimate is NaN."""

    parameters: Parameters  # (P,)
    params: Floats  # (B, P)
    cov: Floats  # (B, P, P)
    failure: str  # why this estimator may have no estimate
    messages: Mapping[int, Note | str] = field(default_factory=dict)  # why one sample has none
    flagged: dict[Flag, Bools] = field(default_factory=dict)  # where each holds: (B,) or (B, P)
    tests: dict[str, ChiSquare] = field(default_factory=dict)
    influence: Influence | None = None  # if any standard errors are from the groups' own scores
    fit: LikelihoodFit | None = None  # of an estimator that maximises a likelihood
    first_stage_f: Floats | None = None  # (B,) of one that has instruments
    first_stage: FirstStage | None = None  # of one that has instruments for peer(y)
    residual_squares: Floats | None = None  # (B,) of one that has an R², in the sample's units
    intervals: Mapping[str, ConfidenceSets] = field(default_factory=dict)  # a function's, by name

    @property
    def names(self) -> tuple[str, ...]:
        return self.parameters.names

    @property
    def peer_effect(self) -> Floats | None:
        """λ, if the estimator has one. Shape (B,)."""
        column = self.parameters.peer_effect
        return None if column is None else self.params[:, column]

    @property
    def flags(self) -> np.ndarray:
        """The flags of each estimate, as bits. Shape (B, P)."""
        flags = np.zeros(self.params.shape, dtype=np.uint8)
        for flag, holds in self.flagged.items():
            flags[holds] |= np.uint8(flag)
        return flags

    @property
    def at_edge(self) -> Bools:
        """Whether each estimate is on a bound, or at the limit of its domain. Shape (B, P)."""
        return self.flags & (Flag.ON_BOUND | Flag.AT_LIMIT) > 0

    def has(self, flag: Flag) -> Bools:
        """Whether any of a replication's estimates has this flag. Shape (B,)."""
        return np.any(self.flags & flag, axis=1)

    @property
    def std_errors(self) -> Floats:
        """The standard errors (B, P), with NaN where the variance is negative or undefined."""
        variance = np.diagonal(self.cov, axis1=1, axis2=2)
        errors = np.sqrt(np.where(variance > 0, variance, np.nan))
        return np.where(self.flags & Flag.AT_LIMIT, np.inf, errors)

    @property
    def df(self) -> Floats:
        """The degrees of freedom (B, P) of each t: infinite for the normal, and NaN for no test."""
        return np.full(self.params.shape, np.inf) if self.influence is None else self.influence.df

    def wald_ends(self, level: float) -> tuple[Floats, Floats]:
        """The lower and the upper ends of Wald's intervals, each of shape (B, P)."""
        return wald_ends(self.params, self.std_errors, self.df, level)

    def why_failed(self, replication: int) -> str:
        return str(self.messages.get(replication, self.failure))

    def select(self, columns: list[int]) -> Self:
        """The estimates of these parameters alone, in this order."""
        influence = self.influence
        return replace(
            self,
            influence=influence and replace(influence, mix=influence.mix.take(columns, axis=1)),
            parameters=Parameters(self.parameters[column] for column in columns),
            params=self.params.take(columns, axis=1),
            cov=self.cov.take(columns, axis=1).take(columns, axis=2),
            flagged={
                flag: holds if holds.ndim == 1 else holds[:, columns]
                for flag, holds in self.flagged.items()
            },
        )

    def in_users_units(self, prepared: Prepared, *, with_dummies: bool = False) -> Self:
        """Undo the standardisation. The formula's coefficients come last, in its order.

        Every parameter is scaled as its record says. The coefficients β* are also remixed, to
        β = Aβ* + (1 − λ)c, with λ = 0 for an estimator that has none. The dummies of a second
        factor after | are left out, unless they are asked for.
        """
        powers = np.array([parameter.outcome_power for parameter in self.parameters])
        scale = prepared.basis.outcome_scale**powers
        coefficients = self.parameters.columns(Role.COEFFICIENT)
        terms = [self.names[column] for column in coefficients]
        mix, shift = prepared.coefficient_map(terms)
        sources = coefficients
        if self.parameters.peer_effect is not None:
            sources = [*coefficients, self.parameters.peer_effect]
            mix = np.column_stack([mix, -shift])

        def linear_part(rows: Floats) -> Floats:
            """Convert (B, X, P). A NaN spreads only to what it is a source of."""
            converted = rows * scale
            converted[..., coefficients] = rows.take(sources, axis=2) @ mix.T
            return converted

        params = linear_part(self.params[:, None])[:, 0]
        params[:, coefficients] += shift
        cov = linear_part(linear_part(self.cov).mT)
        others = [column for column in range(len(powers)) if column not in coefficients]
        column_of = dict(zip(terms, coefficients, strict=True))
        wanted = terms if with_dummies else prepared.terms
        kept = [column_of[term] for term in wanted if term in column_of]
        influence = self.influence
        if influence:
            influence = replace(influence, mix=linear_part(influence.mix[None])[0])
        converted = replace(self, params=params, cov=cov, influence=influence, fit=None)
        return converted.select(others + kept)


def contract_fault(estimates: Estimates, sample: Sample) -> str | None:
    """Say how an estimator's results on this sample break the contract, if they do."""
    parameters = estimates.parameters
    if not isinstance(parameters, Parameters) or not all(
        isinstance(parameter, Parameter) for parameter in parameters
    ):
        return "its parameters must be a `Parameters` of `Parameter` records"
    if len(set(parameters.names)) < len(parameters):
        return f"two of its parameters have one name: {', '.join(parameters.names)}"
    shape = (len(sample), len(parameters))
    if estimates.params.shape != shape or estimates.cov.shape != (*shape, len(parameters)):
        return (
            f"for {shape[0]} samples and {shape[1]} parameters, its estimates have the shape"
            f" {estimates.params.shape} and their covariances {estimates.cov.shape}"
        )
    for parameter in parameters:
        is_named_so = parameter.name == PEER_EFFECT.name
        if (is_named_so or parameter.role is Role.PEER_EFFECT) and parameter != PEER_EFFECT:
            return f"the peer effect must be the record PEER_EFFECT, not {parameter}"
        if parameter.role is Role.COEFFICIENT and parameter != coefficient(parameter.name):
            return f"a coefficient must be a record from `coefficient`, not {parameter}"

    # The covariates are mixes of the user's, and a mix can be undone only as a whole.
    terms = {parameters[column].name for column in parameters.columns(Role.COEFFICIENT)}
    varying = set(sample.varying_covariates)
    if terms not in (set(), varying, set(sample.covariates)):
        return (
            "it must give the coefficients of all the sample's covariates, of those that vary"
            f" within groups, or of none; it gives {', '.join(sorted(terms))}"
        )
    return None


class FittedModel(NamedTuple):
    """The model from which `check` draws outcomes, in the units and the basis of the sample."""

    parameters: Parameters  # those that have a value in it; any coefficients act on the outcome
    values: Floats  # (P,)
    group_variance: Floats  # (R,) σ²α
    error_variance: Floats  # (R,) σ²ε

    def as_estimates(self) -> Estimates:
        """Its values, in the form that knows the way to the user's units."""
        size = len(self.parameters)
        return Estimates(self.parameters, self.values[None], np.zeros((1, size, size)), "")


def best_model_at(
    sample: Sample, blocks: Blocks, lam: float, estimates: Estimates | None = None
) -> FittedModel:
    """The likelihood's best δ at this λ, with any of its parameters' `estimates` put in."""
    parameters = blocks.parameters(sample)
    values = profile(blocks, lam).params[0]
    if estimates is not None:
        for parameter, estimate in zip(estimates.parameters, estimates.params[0], strict=True):
            if parameter in parameters and np.isfinite(estimate):
                is_variance = parameter.role is Role.VARIANCE
                values[parameters.index(parameter)] = max(estimate, 0) if is_variance else estimate
    return FittedModel(parameters, values, *variances_by_group(sample, blocks, values))


def variances_by_group(sample: Sample, blocks: Blocks, values: Floats) -> tuple[Floats, Floats]:
    """Each group's σ²α and σ²ε in one sample, at these `values` (P,) of δ."""
    of_groups = blocks.group_components.by_cell(values[None, blocks.layout.group_variance])
    of_errors = blocks.error_components.by_cell(values[None, blocks.layout.error_variance])
    return sample.of_groups(of_groups)[0], sample.of_groups(of_errors)[0]
