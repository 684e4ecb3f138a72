"""The paper's process: random group sizes, and the standard normal x1, x2 and x3.

Groups are exchangeable, so a replication draws how many fall in each cell and lays them out cell
by cell; no sorting is needed. The order of the draws is part of the stored format.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import model_validator
from scipy import special

from peersim.estimators import Estimator
from peersim.model.blocks import Blocks, blocks_from
from peersim.model.equations import solve_outcome, within_slope
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Cells, Sample
from peersim.sample.groups import Roles
from peersim.settings import InvalidKeyError, Listed, Number
from peersim.simulation.processes.attrition import as_seen
from peersim.simulation.processes.base import Viewer
from peersim.simulation.processes.coding import View
from peersim.simulation.processes.groups import DrawnGroups
from peersim.simulation.processes.population import Shape, TrueModel, peer_effects, true_components
from peersim.simulation.processes.streams import States, Streams, fill_normal, generators
from peersim.simulation.sizes import UserSizes

# The paper's name for the coefficient of each term.
_COEFFICIENTS = {"Intercept": "beta1", "x1": "beta2", "peer(x2)": "beta3", "x3": "beta4"}
_COVARIATES = {"distinct": "x1 and x2 independent", "same": "x2 = x1", "none": "no covariates"}
# A sample's variables, in order. Its deviations are those of y, x1 and peer(x2).
_Y, _CONSTANT, _X1, _PEER_X2, _X3 = range(5)


class PaperBatch(NamedTuple):
    whole: Sample  # with every outcome, and the constant
    seen: Bools | None = None  # (rows,)


class _PaperViewer(Viewer):
    def _batched(self, batch: PaperBatch, exact: bool) -> Iterable[View]:
        if self.estimator.has_own_terms:
            return ()
        sample = batch.whole
        has_pools = sample.pools is not None
        if has_pools:  # They absorb the constant.
            means = np.delete(sample.means, _CONSTANT, axis=0)
            varying = sample.varying - (sample.varying > _CONSTANT)
            sample = replace(sample, means=means, varying=varying, covariates=sample.covariates[1:])
        if batch.seen is None:
            return [View(np.arange(len(sample)), sample)]
        drop = self.estimator.treats_missing(pools=has_pools) == "drop"
        return (View(*part) for part in as_seen(sample, batch.seen, peer_means=[2], drop=drop))


class PaperProcess(DrawnGroups):
    covariates: Literal["distinct", "same", "none"] = "distinct"
    beta: Annotated[tuple[Number, ...], Listed] = ()
    peer_mean: Literal["leave_out", "full"] = "leave_out"
    group_effect_on_x1: Number = 0.0

    viewer_class = _PaperViewer
    always_in_stream = (
        "covariates",
        "beta",
        "group_effect",
        "error",
        "category_from_size",
        "peer_mean",
        "group_effect_on_x1",
    )

    @model_validator(mode="after")
    def _check_coefficients(self) -> Self:
        if self.beta and len(self.beta) != len(self.coefficient_names):
            wanted = "four numbers: the intercept, x1, peer(x2) and x3"
            if self.covariates == "none":
                wanted = "the intercept alone, as there are no covariates"
            raise InvalidKeyError(f"must be {wanted}", "beta")
        if self.covariates == "none" and self.group_effect_on_x1:
            raise InvalidKeyError("needs x1, but 'covariates' is none", "group_effect_on_x1")
        self._check_signals(
            beta=np.abs(self.coefficients).max(), group_effect_on_x1=abs(self.group_effect_on_x1)
        )
        return self

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        names = tuple(_COEFFICIENTS.values())
        return names[:1] if self.covariates == "none" else names

    @property
    def coefficients(self) -> Floats:
        return np.array(self.beta or [1.0] * len(self.coefficient_names))

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        return super().resolved(defaults=defaults) | {"beta": self.coefficients.tolist()}

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        return True

    @cached_property
    def shape(self) -> Shape:
        has_function = isinstance(self.group_size, UserSizes)
        return replace(self.shape_of_groups(), is_batched=not has_function, trial_groups=400)

    @property
    def true_model(self) -> TrueModel:
        terms = "1" if self.covariates == "none" else "x1 + peer(x2) + x3"
        is_broken = {
            "group_effect_on_x1": self.group_effect_on_x1 != 0,
            "peer_mean: full": self.peer_mean == "full",
        }
        return TrueModel(
            f"y ~ {terms} | pool" if self.pools else f"y ~ {terms}",
            Roles(group=("group",), category="category" if len(self.levels) > 1 else None),
            names=_COEFFICIENTS,
            violations=tuple(key for key in is_broken if is_broken[key]),
        )

    def truth(self) -> dict[str, float]:
        beta = dict(zip(self.coefficient_names, self.coefficients.tolist(), strict=True))
        return peer_effects(self.lambda_) | self.noise.truth() | beta

    def describe(self) -> str:
        parts = [self.group_size.describe(), _COVARIATES[self.covariates], self.noise.describe()]
        parts += self.describe_categories()
        if self.peer_mean == "full":
            parts.append("peer means that include oneself")
        if self.group_effect_on_x1:
            parts.append(f"{self.group_effect_on_x1:g} times the mean of x1 in the group effect")
        parts += self.describe_pools_and_gaps()
        return f"Groups of {'; '.join(parts)}."

    def draw(self, streams: Streams, groups: int) -> PaperBatch:
        cells, counts = self._count_groups(streams.for_groups, groups)
        cells = self.shape.cells.adopt(cells)
        row_bounds = segments.bounds_of(counts * cells.size)
        edges = row_bounds[:: len(cells)].copy()
        drawn = {"none": 1, "same": 2, "distinct": 3}[self.covariates]  # columns, of ε, x1 and x2
        has_covariates = drawn > 1

        rows = np.empty((3 if has_covariates else 1, edges[-1]))  # ε, x1, x2
        by_group = np.empty((2 if has_covariates else 1, len(counts) * groups))  # α, x3
        fill_normal(streams.for_values, rows[:drawn], edges)
        fill_normal(streams.for_values, by_group, np.arange(len(counts) + 1) * groups)
        pools, pool_effects = self._assign_pools(streams, groups)
        seen = self._choose_seen(streams, edges)
        self.noise.reshape(streams, rows[0], edges, by_group[0].reshape(-1, groups))

        sizes = np.tile(cells.size, len(counts))
        row_means = [segments.demean(row, counts.ravel(), sizes) for row in rows[:drawn]]
        columns = [row_means[0], np.ones_like(row_means[0])]
        variances = self.noise.variances(cells.size, cells.category)
        effect_sd = np.tile(np.sqrt(variances.group_effect), len(counts))
        effects = by_group[0] * effect_sd.repeat(counts.ravel()) + pool_effects
        beta = self.coefficients
        full_mean = self.peer_mean == "full"
        if has_covariates:
            mean_x1 = row_means[1]
            mean_x2 = row_means[-1]
            columns += [mean_x1, mean_x2, by_group[1]]
            to_peer = -within_slope(sizes)[:, None]
            segments.combine(rows[drawn - 1 : drawn], row_bounds, to_peer, rows[2])
            if self.group_effect_on_x1:
                effects += self.group_effect_on_x1 * mean_x1
            if full_mean:  # x2's full mean is the same for all of a group.
                effects += beta[2] * mean_x2
                beta[2] = 0
        varying = np.array([_Y, _X1, _PEER_X2] if has_covariates else [_Y])
        noise = Sample(cells, counts, np.array(columns), rows, varying, self.coefficient_names)
        error_sd = np.sqrt(variances.error)
        whole = solve_outcome(noise, self.lambda_, beta, error_sd, effects, full_mean=full_mean)
        return PaperBatch(replace(whole, pools=pools), seen)

    def _count_groups(self, states: States, groups: int) -> tuple[Cells, Ints]:
        """Draw the groups' sizes. Return the cells, and how many groups each has, as (B, C)."""
        streams = generators(states)
        parts = 1 if self.category_from_size else len(self.levels)
        split = [groups // parts + (j < groups % parts) for j in range(parts)]
        if isinstance(self.group_size, UserSizes):
            (rng,) = streams  # Its cells differ by replication, so it cannot be batched.
            drawn = rng.permutation(self.group_size.draw(rng, groups))
            sizes, index = np.unique(drawn, return_inverse=True)
            cell = np.repeat(np.arange(parts), split) * len(sizes) + index
            return self.cells(sizes), np.bincount(cell, minlength=parts * len(sizes))[None]
        sizes, shares = self.group_size.table()
        counts = np.array([[rng.multinomial(n, shares) for n in split] for rng in streams])
        return self.cells(sizes), counts.reshape(len(states), -1)

    def _assign_pools(self, streams: Streams, groups: int) -> tuple[Ints | None, Floats | float]:
        """Each group's pool and that pool's effect, of shape (B·R,). The last pool may be short."""
        if self.pools is None:
            return None, 0.0
        draws = np.empty((2, len(streams), groups))
        fill_normal(streams.for_values, draws.reshape(2, -1), np.arange(len(streams) + 1) * groups)
        pools = draws[0].argsort(axis=1) // self.pools.groups
        effects = np.take_along_axis(draws[1], pools, axis=1) * np.sqrt(self.pools.variance)
        return pools.ravel(), effects.ravel()

    def _choose_seen(self, streams: Streams, edges: Ints) -> Bools | None:
        if not self.missing_outcomes:
            return None
        draws = np.empty((1, edges[-1]))
        fill_normal(streams.for_values, draws, edges)
        return draws[0] > special.ndtri(self.missing_outcomes)

    def frame(self, batch: PaperBatch, index: int) -> pd.DataFrame:
        """The columns are group, category, any pool, y, and any x1, x2 and x3."""
        sample = batch.whole
        cell = sample.group_cell[index]
        rows = slice(*sample.row_bounds[:: len(sample.cells)][index : index + 2])
        sizes = sample.cells.size[cell]
        group = np.repeat(np.arange(sample.groups), sizes)
        in_batch = index * sample.groups + group
        means = sample.means[:, in_batch]
        deviations = dict(zip(sample.varying, sample.deviations[:, rows], strict=True))
        columns = {"group": group + 1, "category": sample.cells.category[cell][group] + 1}
        if sample.pools is not None:
            columns["pool"] = sample.pools[in_batch] + 1
        columns["y"] = means[_Y] + deviations[_Y]
        if batch.seen is not None:
            columns["y"][~batch.seen[rows]] = np.nan
        if self.covariates != "none":
            columns["x1"] = columns["x2"] = means[_X1] + deviations[_X1]
            if self.covariates == "distinct":
                columns["x2"] = means[_PEER_X2] - deviations[_PEER_X2] / within_slope(sizes)[group]
            columns["x3"] = means[_X3]
        return pd.DataFrame(columns)

    def expected_blocks(self, estimator: Estimator) -> tuple[Blocks, Floats] | None:
        if self.pools or self.missing_outcomes or estimator.has_own_terms:
            return None
        cells = self.shape.cells
        shares = self.shape.shares[np.searchsorted(self.shape.sizes, cells.size)]
        shares /= shares.sum()
        within, between = self._expected_grams(cells.size) * shares[:, None, None]
        model = estimator.variance_model
        fitted_cells = cells if estimator.categories else cells.merged()
        blocks = blocks_from(fitted_cells, shares[None], within[None], between[None], model)
        params = [self.lambda_]
        for components, variance in self.noise.components(model, categories=estimator.categories):
            # A component with no true value is taken at the variance's mean where it applies.
            truth = true_components(components, variance)
            for parameter, weights in zip(components.parameters, components.weights.T, strict=True):
                mean = float(np.average(variance, weights=shares * weights))
                params.append(truth.get(parameter.name, mean))
        # The intercept has no bearing on λ's precision.
        return blocks, np.array([[*params, 0, *self.coefficients[1:]]])

    def _expected_grams(self, size: Ints) -> Floats:
        """E Σ z̈z̈′ and E m z̄z̄′ for a group of each size, with 0 for y. Shape (2, C, 1+k, 1+k)."""
        variables = 1 + len(self.coefficients)
        grams = np.zeros((2, len(size), variables, variables))
        within, between = grams
        between[:, _CONSTANT, _CONSTANT] = size
        if self.covariates != "none":
            both = slice(_X1, _PEER_X2 + 1)
            correlation = np.ones((2, 2)) if self.covariates == "same" else np.eye(2)
            scale = np.column_stack([np.ones(len(size)), -within_slope(size)])
            within[:, both, both] = (size - 1)[:, None, None] * correlation
            within[:, both, both] *= scale[:, :, None] * scale[:, None, :]
            between[:, both, both] = correlation
            between[:, _X3, _X3] = size
        return grams
