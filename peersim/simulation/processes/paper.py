"""The paper's process: random group sizes, and the standard normal x1, x2 and x3.

Groups are exchangeable, so a replication draws how many fall in each cell and lays them out cell
by cell; no sorting is needed. The order of the draws is part of the stored format.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator
from scipy import special

from peersim.data.roles import Roles
from peersim.estimators import Estimator
from peersim.model.blocks import Blocks, blocks_from
from peersim.model.equations import solve_outcome, within_slope
from peersim.model.identification import require_identified
from peersim.model.information import expected_information
from peersim.model.layout import LAMBDA
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.numerics.linalg import inverse
from peersim.model.sample import Cells, Sample, variance_names
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation.config import limits
from peersim.simulation.config.sizes import Size, Sizes, UserSizes, sizes_from
from peersim.simulation.processes.attrition import as_seen
from peersim.simulation.processes.base import Process, View
from peersim.simulation.processes.normals import States, fill_normal
from peersim.simulation.processes.streams import Streams, generators

_TRIAL_GROUPS = 400
_COEFFICIENTS = {"Intercept": "beta1", "x1": "beta2", "peer(x2)": "beta3", "x3": "beta4"}


class Pools(Settings):
    groups: Annotated[Whole, Field(ge=2, le=limits.GROUPS)]  # in each
    variance: Annotated[Number, Field(ge=0, le=1e50)] = 1.0  # of their effects


class Batch(NamedTuple):
    whole: Sample  # with every outcome, and the constant
    seen: Bools | None = None  # (rows,)


class PaperProcess(Process):
    group_size: Annotated[Sizes, BeforeValidator(sizes_from)]
    covariates: Literal["distinct", "same", "none"] = "distinct"
    beta: Annotated[tuple[Number, ...], Listed] = ()
    category_from_size: Annotated[
        tuple[Size, ...], Listed, Field(max_length=limits.CATEGORIES - 1)
    ] = ()
    peer_mean: Literal["leave_out", "full"] = "leave_out"
    group_effect_on_x1: Number = 0.0
    pools: Pools | None = None
    missing_outcomes: Annotated[Number, Field(ge=0, lt=1)] = 0.0

    always_in_stream: ClassVar[tuple[str, ...]] = (
        "covariates",
        "beta",
        "group_effect",
        "error",
        "category_from_size",
        "peer_mean",
        "group_effect_on_x1",
    )

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        return True

    @field_validator("group_size")
    @classmethod
    def _prepare_sizes(cls, sizes: Sizes, info: ValidationInfo) -> Sizes:
        return sizes.for_groups(info.data["groups"][0]) if "groups" in info.data else sizes

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self._check_coefficients()
        self._check_categories()
        signals = {
            "beta": np.abs(self.coefficients).max(),
            "group_effect_on_x1": abs(self.group_effect_on_x1),
            "pools": self.pools.variance**0.5 if self.pools else 0,
        }
        self.check_limits(signals)
        return self

    def _check_coefficients(self) -> None:
        if self.beta and len(self.beta) != len(self.coefficient_names):
            wanted = (
                "the intercept alone, as there are no covariates"
                if self.covariates == "none"
                else "four numbers: the intercept, x1, peer(x2) and x3"
            )
            raise InvalidKeyError(f"must be {wanted}", "beta")
        if self.covariates == "none" and self.group_effect_on_x1:
            raise InvalidKeyError("needs x1, but 'covariates' is none", "group_effect_on_x1")

    def _check_categories(self) -> None:
        cuts, sizes = self.category_from_size, self.group_size.table()[0]
        if cuts and len(self.error.variance) not in (1, len(cuts) + 1):
            raise InvalidKeyError(
                f"must be one number, or one for each of the {len(cuts) + 1} categories that"
                " 'category_from_size' makes",
                "error",
                "variance",
            )
        if cuts and (
            list(cuts) != sorted(cuts) or len(np.unique(self.category_of(sizes))) <= len(cuts)
        ):
            raise InvalidKeyError(
                "must rise, and leave some size in every category; the sizes run from"
                f" {sizes[0]} to {sizes[-1]}",
                "category_from_size",
            )
        if not cuts and len(sizes) * self.categories > limits.CELLS:
            raise InvalidKeyError(
                f"with the categories makes more than {limits.CELLS:,} cells", "group_size"
            )

    @property
    def categories(self) -> int:
        return max(len(self.error.variance), len(self.category_from_size) + 1)

    def category_of(self, sizes: Ints) -> Ints:
        return np.searchsorted(self.category_from_size, sizes, side="right")

    def cells(self, sizes: Ints) -> Cells:
        """The cells that groups of these sizes fall into, ordered by category and then size."""
        if self.category_from_size:
            category = self.category_of(sizes)
        else:
            category = np.repeat(np.arange(self.categories), len(sizes))
            sizes = np.tile(sizes, self.categories)
        return Cells(sizes, sizes, category, tuple(str(j + 1) for j in range(self.categories)))

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return ("beta1",) if self.covariates == "none" else ("beta1", "beta2", "beta3", "beta4")

    @property
    def coefficients(self) -> Floats:
        return np.array(self.beta or [1.0] * len(self.coefficient_names))

    @property
    def error_variances(self) -> Floats:
        return np.broadcast_to(self.error.variance, self.categories)

    @property
    def is_batched(self) -> bool:
        return not isinstance(self.group_size, UserSizes)

    @property
    def seen_share(self) -> float:
        return 1 - self.missing_outcomes

    def fit_arguments(self) -> tuple[str, Roles]:
        terms = "1" if self.covariates == "none" else "x1 + peer(x2) + x3"
        roles = Roles(group=("group",), category="category" if self.categories > 1 else None)
        return f"y ~ {terms}{' | pool' if self.pools else ''}", roles

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        return super().resolved(defaults=defaults) | {"beta": self.coefficients.tolist()}

    def size_table(self) -> tuple[Ints, Floats]:
        return self.group_size.table()

    def truth(self) -> dict[str, float]:
        names = variance_names(self.cells(np.array([2])).levels)
        variances = dict(zip(names, self.error_variances.tolist(), strict=True))
        beta = dict(zip(self.coefficient_names, self.coefficients.tolist(), strict=True))
        return self.model_truth(variances) | beta

    def parameter_name(self, name: str) -> str:
        return _COEFFICIENTS.get(name, name)

    def violations(self) -> list[str]:
        broken = {
            "group_effect_on_x1": self.group_effect_on_x1 != 0,
            "peer_mean: full": self.peer_mean == "full",
        }
        return [key for key, holds in broken.items() if holds]

    def describe(self) -> str:
        covariates = {
            "distinct": "x1 and x2 independent",
            "same": "x2 = x1",
            "none": "no covariates",
        }
        parts = [self.group_size.describe(), covariates[self.covariates], *self.describe_noise()]
        if self.category_from_size:
            parts.append(f"categories cut at size {', '.join(map(str, self.category_from_size))}")
        elif self.categories > 1:
            parts.append(f"{self.categories} categories of equal share")
        if self.peer_mean == "full":
            parts.append("peer means that include oneself")
        if self.group_effect_on_x1:
            parts.append(f"{self.group_effect_on_x1:g} times the mean of x1 in the group effect")
        if pools := self.pools:
            parts.append(
                f"pools of {pools.groups:,} whose effects have variance {pools.variance:g}"
            )
        if self.missing_outcomes:
            parts.append(f"{100 * self.missing_outcomes:.3g}% of outcomes unseen")
        return f"Groups of {'; '.join(parts)}."

    def _count_groups(self, states: States, groups: int) -> tuple[Cells, Ints]:
        streams = generators(states)
        parts = 1 if self.category_from_size else self.categories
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

    def draw(self, streams: Streams, groups: int) -> Batch:
        cells, counts = self._count_groups(streams.for_groups, groups)
        row_bounds = segments.bounds_of(counts * cells.size)
        edges = row_bounds[:: len(cells)].copy()
        drawn = {"none": 1, "same": 2, "distinct": 3}[self.covariates]
        has_covariates = drawn > 1

        rows = np.empty((3 if has_covariates else 1, edges[-1]))  # ε, x1, x2
        by_group = np.empty((1 + has_covariates, len(counts) * groups))  # α, x3
        fill_normal(streams.for_values, rows[:drawn], edges)
        fill_normal(streams.for_values, by_group, np.arange(len(counts) + 1) * groups)
        pools, pool_effects = self._assign_pools(streams, groups)
        seen = self._choose_seen(streams, edges)
        self.shape_noise(streams, rows[0], edges, by_group[0].reshape(-1, groups))

        sizes = np.tile(cells.size, len(counts))
        row_means = [segments.demean(row, counts.ravel(), sizes) for row in rows[:drawn]]
        columns = [row_means[0], np.ones_like(row_means[0])]
        effects = by_group[0] * np.sqrt(self.group_effect.variance[0]) + pool_effects
        beta = self.coefficients
        if has_covariates:
            x1, x2 = row_means[1], row_means[-1]
            columns += [x1, x2, by_group[1]]
            to_peer = -within_slope(sizes)[:, None]
            segments.combine(rows[drawn - 1 : drawn], row_bounds, to_peer, rows[2])
            if self.group_effect_on_x1:
                effects += self.group_effect_on_x1 * x1
            if self.peer_mean == "full":  # x2's full mean is the same for all of a group.
                effects += beta[2] * x2
                beta[2] = 0
        varying = np.array([0, 2, 3] if has_covariates else [0])
        noise = Sample(cells, counts, np.array(columns), rows, varying, self.coefficient_names)
        scale = np.sqrt(self.error_variances)[cells.category]
        full_mean = self.peer_mean == "full"
        whole = solve_outcome(noise, self.lambda_, beta, scale, effects, full_mean=full_mean)
        return Batch(replace(whole, pools=pools), seen)

    def _assign_pools(self, streams: Streams, groups: int) -> tuple[Ints | None, Floats | float]:
        """(B·R,) each group's pool, and that pool's effect. The last pool may be short."""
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

    def frame(self, batch: Batch, index: int) -> pd.DataFrame:
        """The columns are group, category, any pool, y, and any x1, x2 and x3."""
        sample, cell = batch.whole, batch.whole.group_cell[index]
        rows = slice(*sample.row_bounds[:: len(sample.cells)][index : index + 2])
        sizes = sample.cells.size[cell]
        group = np.repeat(np.arange(sample.groups), sizes)
        in_batch = index * sample.groups + group
        means, deviations = sample.means[:, in_batch], sample.deviations[:, rows]
        columns = {"group": group + 1, "category": sample.cells.category[cell][group] + 1}
        if sample.pools is not None:
            columns["pool"] = sample.pools[in_batch] + 1
        columns["y"] = means[0] + deviations[0]
        if batch.seen is not None:
            columns["y"][~batch.seen[rows]] = np.nan
        if self.covariates != "none":
            columns["x1"] = columns["x2"] = means[2] + deviations[1]
            if self.covariates == "distinct":
                columns["x2"] = means[3] - deviations[2] / within_slope(sizes)[group]
            columns["x3"] = means[4]
        return pd.DataFrame(columns)

    def views(self, batch: Batch, estimator: Estimator) -> Iterable[View] | None:
        if estimator.formula is not None:
            return None
        sample = batch.whole
        if self.pools:  # They absorb the constant.
            means, varying = np.delete(sample.means, 1, axis=0), np.maximum(sample.varying - 1, 0)
            sample = replace(sample, means=means, varying=varying, covariates=sample.covariates[1:])
        if batch.seen is None:
            return [View(np.arange(len(sample)), sample)]
        drop = estimator.treats_missing(pools=self.pools is not None) == "drop"
        return (View(*part) for part in as_seen(sample, batch.seen, peer_means=[2], drop=drop))

    def trial(self) -> tuple[Self, int]:
        return self, _TRIAL_GROUPS

    def settles(self, estimator: Estimator) -> float | None:
        if self.pools or self.missing_outcomes or estimator.formula is not None:
            return None
        cells, blocks, params = self._one_group(estimator)
        gamma = expected_information(blocks, params)
        if estimator.is_consistent:
            require_identified(cells, gamma)
        estimator.require(cells, len(self.coefficients) - 1)
        return float(inverse(gamma)[0, LAMBDA, LAMBDA])

    def _one_group(self, estimator: Estimator) -> tuple[Cells, Blocks, Floats]:
        """Return the cells, the expected blocks of one group, and δ. Only z's part is filled in."""
        sizes, shares = self.group_size.table()
        cells = self.cells(sizes)
        shares = shares[np.searchsorted(sizes, cells.size)]
        shares /= shares.sum()
        variances = self.error_variances
        if not estimator.categories:
            cells, variances = cells.merged(), variances.mean(keepdims=True)

        m, k = cells.size, len(self.coefficients)
        within, between = np.zeros((2, 1, len(cells), 1 + k, 1 + k))
        between[..., 1, 1] = m
        if self.covariates != "none":
            correlation = np.array([[1, same := self.covariates == "same"], [same, 1]])
            scale = np.column_stack([np.ones(len(cells)), -within_slope(m)])
            within[..., 2:4, 2:4] = (m - 1)[:, None, None] * correlation
            within[..., 2:4, 2:4] *= scale[:, :, None] * scale[:, None, :]
            between[..., 2:4, 2:4] = correlation
            between[..., 4, 4] = m
        weight, has_effect = shares[:, None, None], estimator.has_group_effect
        blocks = blocks_from(
            cells, shares[None], within * weight, between * weight, np.arange(1 + k), has_effect
        )
        effect = self.group_effect.variance if has_effect else ()
        # The intercept has no bearing on λ's precision.
        params = [self.lambda_, *effect, *variances, 0, *self.coefficients[1:]]
        return cells, blocks, np.array([params])
