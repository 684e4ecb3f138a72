"""A batch of whole samples, as an estimator sees it once some outcomes are lost."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from peersim.model.equations import within_slope
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Bools, Ints
from peersim.model.sample import Sample
from peersim.sample.roster import Segments
from peersim.sample.stack import MOST_CELLS


def as_seen(
    whole: Sample, seen: Bools, peer_means: Sequence[int], *, drop: bool
) -> Iterator[tuple[Ints, Sample]]:
    """Yield samples of the rows that are `seen`, with the replications that each one holds.

    With `drop`, the other rows are as if deleted: groups shrink, those with one member go, and the
    `peer_means` among the varying variables are taken over who is left. A batch has one number of
    groups, so there are then several.
    """
    cells = whole.cells
    cell = whole.group_cell
    bounds = segments.bounds_of(cells.size[cell])
    # How many rows are seen before each group's.
    before = segments.bounds_of(seen.astype(np.int64))[bounds]
    members = Segments(np.flatnonzero(seen), before[:-1], np.diff(before))
    left = members.lengths.reshape(cell.shape)
    fewest = 2 if drop else 0
    is_kept = left >= fewest
    base = int(cells.size.max()) + 1

    def key(cell: Ints, left: Ints) -> Ints:
        """A group's new cell, as three digits in `base`: its category, size and number seen."""
        size = left if drop else cells.size[cell]
        return (cells.category[cell] * base + size) * base + left

    # No replication's numbers may depend on its batch, so a batch has every cell that could occur.
    possible = None
    could_occur = cells.size.max() * len(cells.levels) if drop else (cells.size + 1).sum()
    if could_occur <= MOST_CELLS:
        numbers = np.arange(base)
        pairs = np.nonzero((numbers <= cells.size[:, None]) & (numbers >= fewest))
        possible = np.unique(key(*pairs))
    keys = np.where(is_kept, key(cell, left), -1)
    kinds = np.arange(len(whole)) if possible is None else is_kept.sum(axis=1)
    for kind in np.unique(kinds):
        chosen = np.flatnonzero(kinds == kind)
        order = np.argsort(keys[chosen], axis=1, kind="stable")[:, (~is_kept[chosen[0]]).sum() :]
        groups = order + whole.groups * chosen[:, None]
        own = keys.take(groups)
        found = np.unique(own) if possible is None else possible
        new = replace(
            cells, size=found // base % base, seen=found % base, category=found // base**2
        )
        counts = np.array([np.diff(np.searchsorted(one, found), append=len(one)) for one in own])
        part = replace(whole, cells=new, counts=counts)
        sample = _gather(whole, part, groups.ravel(), members, peer_means if drop else ())
        yield chosen, replace(sample, gaps=None) if drop else sample


def _gather(
    whole: Sample, part: Sample, groups: Ints, members: Segments, peers: Sequence[int]
) -> Sample:
    """Fill in `part`, which has its cells and counts, from these `groups` of the whole."""
    rows, place = members.take(groups)
    deviations = whole.deviations.take(rows, axis=1)
    means = whole.means.take(groups, axis=1)
    gaps = np.empty((len(deviations), len(groups)))
    for i, values in enumerate(deviations):
        if i in peers:  # Go back to the variable's own deviations, and then to the new peers'.
            values /= -within_slope(whole.cells.size)[whole.group_cell.take(groups)][place]
        gaps[i] = segments.demean(values, part.counts.ravel(), np.tile(part.cells.seen, len(part)))
        if i in peers:
            values *= -within_slope(members.lengths[groups])[place]
    means[whole.varying] += gaps
    pools = None if whole.pools is None else whole.pools[groups]
    return replace(part, means=means, deviations=deviations, gaps=gaps[1:], pools=pools)
