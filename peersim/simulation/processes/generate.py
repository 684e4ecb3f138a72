"""Drawing samples from a design.

Each replication has random streams of its own, so it is the same whichever process draws it and
whatever is drawn with it. Groups are exchangeable, so a replication draws how many fall in each
cell and lays them out cell by cell; no sorting is needed.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import SFC64, Generator, Philox, SeedSequence

from peersim.model.equations import solve_outcome, within_slope
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Ints
from peersim.model.sample import Cells, Sample
from peersim.simulation.config.design import Design
from peersim.simulation.config.sizes import UserSizes
from peersim.simulation.processes.normals import States, fill_normal

if TYPE_CHECKING:
    import pandas as pd


class Sampler:
    """Draws any replications of one design at one number of groups."""

    def __init__(self, design: Design, groups: int) -> None:
        self.design, self.groups = design, groups
        self._seed = SeedSequence(design.seed, spawn_key=(design.stream_key(), groups))
        self._rng = Generator(SFC64(0))

    def _states(self, start: int, stop: int) -> States:
        """(2, B, 4) the SFC64 states of each replication's streams: for sizes, then for values.

        Philox can jump to any place in its output, so replication k's states are simply its words
        8k to 8k + 7. Seeding a new generator each time would cost as much as a small sample.
        """
        words = Philox(self._seed).advance(2 * start).random_raw((stop - start, 2, 4))
        return words.transpose(1, 0, 2).copy()

    def _streams(self, states: States) -> Iterator[Generator]:
        for state in states:
            self._rng.bit_generator.state = {
                "bit_generator": "SFC64",
                "state": {"state": state},
                "has_uint32": 0,
                "uinteger": 0,
            }
            yield self._rng

    def _count_groups(self, states: States) -> tuple[Cells, Ints]:
        design, streams = self.design, self._streams(states)
        parts = 1 if design.category_from_size else design.categories
        split = [self.groups // parts + (j < self.groups % parts) for j in range(parts)]
        if isinstance(design.group_size, UserSizes):
            (rng,) = streams  # Its cells differ by replication, so it cannot be batched.
            drawn = rng.permutation(design.group_size.draw(rng, self.groups))
            sizes, index = np.unique(drawn, return_inverse=True)
            cell = np.repeat(np.arange(parts), split) * len(sizes) + index
            return design.cells(sizes), np.bincount(cell, minlength=parts * len(sizes))[None]
        sizes, shares = design.group_size.table()
        counts = np.array([[rng.multinomial(n, shares) for n in split] for rng in streams])
        return design.cells(sizes), counts.reshape(len(states), -1)

    def draw(self, start: int, stop: int) -> Sample:
        """Return replications `start` to `stop` − 1."""
        design = self.design
        for_sizes, for_values = self._states(start, stop)
        cells, counts = self._count_groups(for_sizes)
        row_bounds = segments.bounds_of(counts * cells.size)
        edges = row_bounds[:: len(cells)].copy()
        drawn = {"none": 1, "same": 2, "distinct": 3}[design.covariates]
        has_covariates = drawn > 1

        rows = np.empty((3 if has_covariates else 1, edges[-1]))  # ε, x1, x2
        by_group = np.empty((1 + has_covariates, len(counts) * self.groups))  # α, x3
        fill_normal(for_values, rows[:drawn], edges)
        fill_normal(for_values, by_group, np.arange(len(counts) + 1) * self.groups)
        if not (design.error.is_normal and design.group_effect.is_normal):
            for b, rng in enumerate(self._streams(for_values)):
                design.error.reshape(rng, rows[0, edges[b] : edges[b + 1]])
                design.group_effect.reshape(rng, by_group[0].reshape(len(counts), -1)[b])

        sizes = np.tile(cells.size, len(counts))
        row_means = [segments.demean(row, counts.ravel(), sizes) for row in rows[:drawn]]
        columns = [row_means[0], np.ones_like(row_means[0])]
        effects = by_group[0] * np.sqrt(design.group_effect.variance[0])
        beta = design.coefficients
        if has_covariates:
            x1, x2 = row_means[1], row_means[-1]
            columns += [x1, x2, by_group[1]]
            to_peer = -within_slope(sizes)[:, None]
            segments.combine(rows[drawn - 1 : drawn], row_bounds, to_peer, rows[2])
            if design.group_effect_on_x1:
                effects += design.group_effect_on_x1 * x1
            if design.peer_mean == "full":  # x2's full mean is the same for all of a group.
                effects += beta[2] * x2
                beta[2] = 0
        varying = np.array([0, 2, 3] if has_covariates else [0])
        noise = Sample(cells, counts, np.array(columns), rows, varying, design.coefficient_names)
        scale = np.sqrt(design.error_variances)[cells.category]
        full_mean = design.peer_mean == "full"
        return solve_outcome(noise, design.lambda_, beta, scale, effects, full_mean=full_mean)

    def frames(self, sample: Sample) -> Iterator["pd.DataFrame"]:
        """Yield each replication with the columns group, category, y, x1, x2 and x3."""
        import pandas as pd

        edges = sample.row_bounds[:: len(sample.cells)]
        for b, cell in enumerate(sample.group_cell):
            sizes = sample.cells.size[cell]
            group = np.repeat(np.arange(self.groups), sizes)
            means = sample.means[:, b * self.groups + group]
            deviations = sample.deviations[:, edges[b] : edges[b + 1]]
            columns = {
                "group": group + 1,
                "category": sample.cells.category[cell][group] + 1,
                "y": means[0] + deviations[0],
            }
            if self.design.covariates != "none":
                columns["x1"] = columns["x2"] = means[2] + deviations[1]
                if self.design.covariates == "distinct":
                    columns["x2"] = means[3] - deviations[2] / within_slope(sizes)[group]
                columns["x3"] = means[4]
            yield pd.DataFrame(columns)
