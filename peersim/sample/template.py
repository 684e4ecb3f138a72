"""Samples of many outcomes on one roster, whose formula is evaluated and standardised once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Sample
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Grouping, Roster, Segments


class Template:
    """A prepared sample, into which the outcomes of a `source` roster's members are put.

    The sample may have another formula and fewer members than the source, but the same data set.
    Any basis gives the same estimates in the user's units, so every outcome keeps the prepared one,
    which may come from any one draw.
    """

    def __init__(self, prepared: Prepared, source: Roster) -> None:
        self.prepared = prepared
        roster = prepared.roster
        order = prepared.order
        sample = prepared.sample
        assert roster.outcome is not None
        listed = np.flatnonzero(source.positions >= 0)
        at = np.searchsorted(source.positions[listed], roster.positions)
        self._in_source = listed.take(at, mode="clip")  # (N,) for each member who has an outcome
        self._members = self._in_source[order.members]  # (rows,)
        self._scale = 1 / prepared.basis.outcome_scale
        means = segments.demean(roster.outcome[order.members], order.counts, order.cells.seen)
        self._shift = sample.means[0] - self._scale * means  # (R,) a mix of group-level terms

        # For resampling: each group's rows, each source group's place here, and each row's rank.
        self._rows = Segments.of(np.repeat(np.arange(sample.groups), order.seen))
        self._place = np.full(len(source.size), -1)
        self._place[source.group[self._members[self._rows.starts]]] = np.arange(sample.groups)
        rank = np.argsort(source.by_group.items) - source.by_group.starts[source.group]
        self._rank = rank[self._members]
        self._source_sizes = source.by_group.lengths

    def sample(self, outcomes: Floats) -> Sample:
        """Return the batch with these outcomes (B, members of the source)."""
        one = self.prepared.sample

        def repeat(columns: Any) -> Any:
            return np.tile(columns, len(outcomes))

        counts = np.repeat(one.counts, len(outcomes), axis=0)
        batch = self._batch(counts, outcomes.take(self._members, axis=1).ravel(), repeat, repeat)
        pools = None if one.pools is None else repeat(one.pools)
        if one.outcome_gaps is not None:
            gaps = map(self.prepared.order.outcome_gaps, outcomes.take(self._in_source, axis=1))
            batch = replace(batch, outcome_gaps=self._scale * np.concatenate(list(gaps)))
        return replace(batch, pools=pools, has_fixed_covariates=True)

    def resampled(
        self, resamples: Sequence[Grouping], outcomes: Sequence[Floats]
    ) -> Iterator[tuple[Ints, Sample]]:
        """Yield batches for resamples of the source and their outcomes, with their indices.

        A batch has one number of groups, so there are several if the sample leaves groups out.
        If the sample has pools, they must be the source's. It must have no `outcome_gaps`.
        """
        parts = [self._chosen(*pair) for pair in zip(resamples, outcomes, strict=True)]
        lengths = np.array([len(part[0]) for part in parts])
        for length in np.unique(lengths):
            indices = np.flatnonzero(lengths == length)
            yield indices, self._joined([parts[i] for i in indices])

    def _chosen(self, resample: Grouping, outcome: Floats) -> tuple[Ints, Ints, Floats, Ints]:
        """One resample's groups and rows here, cell by cell, with their outcomes and pools."""
        place = self._place[resample.origin]
        copies = np.argsort(place, kind="stable")[(place < 0).sum() :]
        groups = place[copies]
        rows, group = self._rows.take(groups)
        starts = segments.bounds_of(self._source_sizes[resample.origin])
        members = starts[copies][group] + self._rank[rows]
        pools = groups if resample.pool is None else pd.factorize(resample.pool[copies])[0]
        return groups, rows, outcome[members], pools

    def _joined(self, parts: list[tuple[Ints, Ints, Floats, Ints]]) -> Sample:
        one = self.prepared.sample
        groups, rows, outcome, pools = map(np.concatenate, zip(*parts, strict=True))
        cell = one.group_cell[0]
        counts = np.array([np.bincount(cell[p[0]], minlength=len(one.cells)) for p in parts])
        batch = self._batch(
            counts, outcome, lambda c: c.take(groups, axis=-1), lambda c: c.take(rows, axis=-1)
        )
        return replace(batch, clusters=None, pools=None if one.pools is None else pools)

    def _batch(
        self,
        counts: Ints,
        outcome: Floats,
        of_groups: Callable[[Floats], Floats],
        of_rows: Callable[[Floats], Floats],
    ) -> Sample:
        """Gather the prepared covariates around raw outcomes, which are in the batch's order."""
        one = self.prepared.sample
        means = of_groups(one.means)
        deviations = of_rows(one.deviations)
        np.multiply(outcome, self._scale, out=deviations[0])
        sizes = np.tile(one.cells.seen, len(counts))
        means[0] = segments.demean(deviations[0], counts.ravel(), sizes) + of_groups(self._shift)
        instrument_rows = one.instrument_deviations
        return replace(
            one,
            counts=counts,
            means=means,
            deviations=deviations,
            instruments=None if one.instruments is None else of_groups(one.instruments),
            instrument_deviations=None if instrument_rows is None else of_rows(instrument_rows),
            gaps=None if one.gaps is None else of_groups(one.gaps),
        )
