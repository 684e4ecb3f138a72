"""Many samples of one design, read as one roster and standardised together."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Cells, Sample
from peersim.sample.columns import CellOrder, demean_pools
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Roster, Segments
from peersim.sample.screening import fewest_groups

MOST_CELLS = 400  # With more that could occur, empty ones cost more than a batch saves.
# In the trial's basis, each of these mean squares is near 1, or else is rounding error.
_NEARLY_COLLINEAR = 1e-6
_ROUNDING = 1e-20
_SLAB = 2048  # This many rows stay in the processor's cache.


class Stack:
    """Standardises samples in the basis of one `prepared` trial, which has a column for each term.

    Any basis gives the same estimates in the user's units, so long as the terms vary in the same
    ways as in the trial. A sample in which they do not is left out, to be prepared by itself.
    """

    def __init__(self, prepared: Prepared, sizes: Ints, levels: tuple[str, ...]) -> None:
        """The design's groups have these `sizes`, and categories among these `levels`."""
        self.prepared = prepared
        self._sizes = sizes
        self._levels = levels

    def samples(self, roster: Roster, replication: Ints) -> Iterator[tuple[Ints, Sample]]:
        """Yield batches, each with its replications. `replication` (R,) is each group's."""
        in_design = np.array([self._levels.index(level) for level in roster.levels])
        roster = replace(roster, category=in_design[roster.category], levels=self._levels)
        groups = np.flatnonzero(roster.outcomes_seen)
        seen = np.flatnonzero(roster.seen)
        members = Segments.of(roster.group[seen])
        members = members._replace(items=seen[members.items])
        for indices, own, cells in self._batches(roster, groups, replication[groups]):
            place = np.searchsorted(indices, replication[own])
            order = _cell_order(roster, members, own, place, cells)
            sample, is_regular = self._sample(roster, order)
            if is_regular.all():
                yield indices, sample
            elif is_regular.any():
                yield indices[is_regular], sample.take(np.flatnonzero(is_regular))

    def _batches(
        self, roster: Roster, groups: Ints, replication: Ints
    ) -> Iterator[tuple[Ints, Ints, Cells]]:
        """Yield the replications that can share a batch, with their groups and the batch's cells.

        A batch has one number of groups. No replication's numbers may depend on its batch, so the
        cells are all that could occur, or else those of one replication by itself.
        """
        size = roster.size[groups]
        seen = roster.outcomes_seen[groups]
        counts = np.bincount(replication)
        has_gaps = np.bincount(replication, seen < size) > 0
        has_other_sizes = np.bincount(replication, ~np.isin(size, self._sizes, kind="table")) > 0
        is_too_large = np.bincount(replication, size > self._sizes[-1]) > 0
        kinds = np.column_stack([counts, has_gaps, has_other_sizes, is_too_large])
        by_replication = Segments.of(replication)
        for kind in np.unique(kinds[counts > 0], axis=0):
            indices = np.flatnonzero((kinds == kind).all(axis=1))
            first = indices[0]
            sizes = np.arange(2, self._sizes[-1] + 1) if has_other_sizes[first] else self._sizes
            cell_count = len(self._levels) * (sizes.sum() if has_gaps[first] else len(sizes))
            if cell_count <= MOST_CELLS and not is_too_large[first]:
                cells = _possible_cells(sizes, self._levels, has_gaps=has_gaps[first])
                yield indices, groups[by_replication.take(indices)[0]], cells
                continue
            for index in indices[:, None]:
                own = by_replication.take(index)[0]
                triples = np.stack([roster.category[groups[own]], size[own], seen[own]])
                category, own_size, own_seen = np.unique(triples, axis=1)
                yield index, groups[own], Cells(own_size, own_seen, category, self._levels)

    def _sample(self, roster: Roster, order: CellOrder) -> tuple[Sample, Bools]:
        """The batch, and whether each of its samples is like the trial."""
        trial = self.prepared.sample
        cells = order.cells
        counts = order.counts.reshape(-1, len(cells))
        assert roster.outcome is not None
        names = [*roster.covariates, *roster.instrument_terms]
        columns = [roster.outcome, *(roster.values[name] for name in names)]
        has_gaps = len(order.unseen) > 0 and not self.prepared.is_within_only
        means = np.empty((len(columns), len(order.groups)))
        gaps = np.zeros(means.shape)
        deviations = np.empty((len(columns), len(order.members)))
        varying: list[int] = []  # The other columns' deviations would only add zeros.
        for i, column in enumerate(columns):
            slot = deviations[len(varying)]
            np.take(column, order.members, out=slot, mode="clip")
            means[i] = segments.demean(slot, order.counts, order.seen_by_cell)
            if i and has_gaps:
                gaps[i] = order.gap(column, means[i])
            if i == 0 or slot[:_SLAB].any() or slot.any():
                varying.append(i)
        deviations = deviations[: len(varying)]
        if order.pools is not None:
            pools = segments.through_batch(order.pools.reshape(len(counts), -1))
            demean_pools(means, np.unique(pools, return_inverse=True)[1].ravel(), order.seen)

        mix = self.prepared.basis.mix[: len(columns)]
        sample = replace(
            trial,
            cells=cells,
            counts=counts,
            means=_mixed(means, mix),
            deviations=_mixed(deviations, mix[varying][:, trial.varying]),
            gaps=_mixed(gaps, mix[:, trial.varying[1:]]) if has_gaps else None,
            pools=order.pools,
            instruments=None,  # Graham's estimator then takes the categories.
        )
        if self.prepared.instrument_mix is not None:
            instrument_mix = self.prepared.instrument_mix[: len(columns)]
            sample = replace(
                sample,
                instruments=_mixed(means, instrument_mix),
                instrument_deviations=_mixed(deviations, instrument_mix[varying]),
            )
        level_mix = mix[:, trial.group_level]
        is_constant = _is_zero(deviations, level_mix[varying], sample.row_bounds[:: len(cells)])
        is_constant &= _is_zero(gaps, level_mix, sample.group_bounds[:: len(cells)])
        return sample, is_constant & _has_full_rank(sample)


def _possible_cells(sizes: Ints, levels: tuple[str, ...], *, has_gaps: bool) -> Cells:
    """Ordered by category, size and number seen."""
    triples = [
        (category, size, seen)
        for category in range(len(levels))
        for size in sizes.tolist()
        for seen in range(1 if has_gaps else size, size + 1)
    ]
    category, size, seen = np.array(triples).T.copy()
    return Cells(size, seen, category, levels)


def _cell_order(
    roster: Roster, members: Segments, groups: Ints, place: Ints, cells: Cells
) -> CellOrder:
    """Order `groups` by their replications' `place` in the batch, and then by cell."""
    base = int(cells.size.max()) + 1
    keys = (cells.category * base + cells.size) * base + cells.seen
    category = roster.category[groups]
    own = (category * base + roster.size[groups]) * base + roster.outcomes_seen[groups]
    segment = place * len(cells) + np.searchsorted(keys, own)
    batch = int(place.max()) + 1
    counts = np.bincount(segment, minlength=batch * len(cells))
    groups = groups[segments.order_by_label(segment)]
    pools = None
    if roster.pool is not None:  # A roster numbers the pools of one replication after another's.
        pools = np.unique(roster.pool[groups], return_inverse=True)[1].reshape(batch, -1)
        pools = (pools - pools.min(axis=1, keepdims=True)).ravel()
    unseen = unseen_group = np.zeros(0, dtype=np.int64)
    if (cells.seen < cells.size).any():
        everyone, group = roster.by_group.take(groups)
        is_unseen = ~roster.seen[everyone]
        unseen, unseen_group = everyone[is_unseen], group[is_unseen]
    return CellOrder(cells, counts, groups, members.take(groups)[0], pools, unseen, unseen_group)


def _mixed(columns: Floats, mix: Floats) -> Floats:
    """Return `mix`′ `columns`, term by term. A matrix product's sums would depend on the batch."""
    length = columns.shape[1]
    mixed = np.empty((mix.shape[1], length))
    slabs = np.append(np.arange(0, length, _SLAB), length)
    for weights, out in zip(mix.T, mixed, strict=True):
        segments.combine(columns, slabs, np.tile(weights, (len(slabs) - 1, 1)), out)
    return mixed


def _is_zero(columns: Floats, mix: Floats, bounds: Ints) -> Bools:
    """Whether these mixes of the columns are zero in each replication. Shape (B,)."""
    if not any(columns[i].any() for i in np.flatnonzero(mix.any(axis=1))):
        return np.ones(len(bounds) - 1, dtype=bool)
    squares = (_mixed(columns, mix) ** 2).sum(axis=0)
    return segments.sums(squares[None], bounds)[:, 0] < _ROUNDING * np.diff(bounds)


def _has_full_rank(sample: Sample) -> Bools:
    """Whether each sample has enough groups, and no variable near a mix of others. Shape (B,)."""
    rows = sample.counts @ sample.cells.seen
    level = sample.group_level
    pools = 0 if sample.pools is None else sample.pools.reshape(len(sample), -1).max(axis=1) + 1
    has_full_rank = np.broadcast_to(sample.groups >= fewest_groups(len(level) + pools), len(sample))
    between = sample.between_gram.sum(axis=1)[:, level[:, None], level]
    for gram in (sample.within_gram.sum(axis=1), between):
        smallest = np.linalg.eigvalsh(gram).min(axis=1, initial=np.inf)
        has_full_rank = has_full_rank & (smallest > _NEARLY_COLLINEAR * rows)
    return has_full_rank
