"""The confidence sets that an experiment stores, which are those of `fit` on each sample.

A batch has the design's cells and terms, while `fit` knows only what its one sample shows. So for
a likelihood's sets, samples are put together with those that show the same. One for which `fit`
might choose other terms is prepared by itself.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from peersim.errors import PeersimError
from peersim.estimators import Estimator
from peersim.estimators.estimates import Estimates
from peersim.estimators.refits import WHOLE_RANGE, Change, changes_for, spanned_additions
from peersim.inference.fit import LikelihoodFit
from peersim.inference.lambda_tests import lr_intervals, score_sets
from peersim.inference.sets import ConfidenceSets, SetsByName
from peersim.model.blocks import all_blocks
from peersim.model.numerics.compiled import Bools, Ints
from peersim.model.sample import Cells, Sample
from peersim.parameters import PEER_EFFECT
from peersim.sample.partners import (
    Varying,
    are_paired_or_lacking,
    has_room_for_terms,
    varying_terms,
)
from peersim.sample.prepare import Prepared
from peersim.simulation.processes.base import Viewer
from peersim.simulation.processes.coding import View
from peersim.simulation.processes.streams import Streams

_INVERSES = {"lr": lr_intervals, "score": score_sets}


@np.errstate(all="ignore")
def confidence_sets(
    viewer: Viewer, batch: Any, view: View, found: Estimates, reported: Estimates, level: float
) -> SetsByName:
    """The sets that an estimator asks for. `reported` is what it `found`, in the user's units."""
    estimator = viewer.estimator
    has_fit = np.count_nonzero(~np.isnan(found.params), axis=1) > 0
    of_likelihood = _LikelihoodSets(viewer, batch, view, found, has_fit, level)
    sets = {}
    for name in estimator.intervals:
        if name == "wald":
            sets[name] = estimator.wald_intervals(reported, level)
        elif name == "anderson_rubin":
            assert found.first_stage is not None
            sets[name] = {PEER_EFFECT.name: found.first_stage.interval(level).only_where(has_fit)}
        else:
            sets[name] = {PEER_EFFECT.name: of_likelihood.named(name)}
    return sets


class _LikelihoodSets:
    """The QMLE's sets for λ in one view. They are undefined where there is no fit."""

    def __init__(
        self, viewer: Viewer, batch: Any, view: View, found: Estimates, has_fit: Bools, level: float
    ) -> None:
        self._viewer = viewer
        self._estimator = viewer.estimator
        self._batch = batch
        self._view = view
        self._found = found
        self._has_fit = has_fit
        self._level = level
        self._sets: dict[str, ConfidenceSets] = {}

    def named(self, name: str) -> ConfidenceSets:
        """The sets of one kind. Each is computed once, since a wider interval starts from it."""
        if name not in self._sets:
            self._sets[name] = self._computed(name).only_where(self._has_fit)
        return self._sets[name]

    def _computed(self, name: str) -> ConfidenceSets:
        if name == "cautious":
            return _span(self.named("lr"), self._refits(joint=False))
        if name == "joint":
            return _span(self.named("cautious"), self._refits(joint=True))
        parts = [(rows, _INVERSES[name](fit, self._level)) for rows, fit in self._fits(name)]
        return ConfidenceSets.placed(len(self._has_fit), parts)

    def _fits(self, name: str) -> Iterator[tuple[Ints, LikelihoodFit]]:
        """Some rows and their fit. It takes the place of any that an earlier one gave them."""
        model = self._estimator.variance_model
        # The score test takes another variance once an outcome is missing.
        may_miss = name == "score" and self._sample.cells.missing_share.any()
        if may_miss or "size" in (model.group, model.error):
            yield from ((rows, self._fit(sample)) for rows, sample in self._parts)
        else:
            yield np.arange(len(self._has_fit)), _likelihood(self._found)
        for rows, prepared in self._alone(self._is_unusual):
            yield rows, self._fit(prepared.sample)

    def _fit(self, sample: Sample) -> LikelihoodFit:
        return _likelihood(self._estimator.estimate(sample, None))

    def _refits(self, *, joint: bool) -> Iterator[tuple[Ints, ConfidenceSets]]:
        """Some rows, and their LR intervals after the `joint` change, or after one of the rest."""

        def changes_of(sample: Sample, terms: Sequence[Varying]) -> list[Change]:
            every = changes_for(self._estimator, sample, terms)
            return [change for change in every if change.is_joint == joint]

        is_alone = self._is_unusual | self._may_lack_more
        for rows, sample in self._parts:
            changes = changes_of(sample, self._terms)
            wider = [change.widen(sample) for change in changes]
            has_room = ~is_alone[rows]
            for change, own in zip(changes, wider, strict=True):
                if change.terms:
                    has_room &= has_room_for_terms(own)
            is_alone[rows[~has_room]] = True
            if not has_room.any():
                continue
            for change, own in zip(changes, wider, strict=True):
                estimator = change.estimator_from(self._estimator)
                chosen = own if has_room.all() else own.take(np.flatnonzero(has_room))
                yield rows[has_room], _refit_interval(estimator, chosen, self._level)
        for rows, prepared in self._alone(is_alone):
            for change in changes_of(prepared.sample, varying_terms(prepared)):
                estimator = change.estimator_from(self._estimator)
                try:
                    sample = change.prepare(estimator, prepared).sample
                except PeersimError:
                    yield rows, ConfidenceSets.undefined(1)
                else:
                    yield rows, _refit_interval(estimator, sample, self._level)

    def _alone(self, chosen: Bools) -> Iterator[tuple[Ints, Prepared]]:
        """Each of these samples as `fit` prepares it. One that it refuses gets no sets."""
        for row in np.flatnonzero(chosen & self._has_fit):
            try:
                prepared = self._viewer.single(self._batch, self._view.indices[row]).prepared
            except PeersimError:
                self._has_fit[row] = False
            else:
                assert prepared is not None
                yield np.array([row]), prepared

    @property
    def _sample(self) -> Sample:
        return _likelihood(self._found).sample

    @cached_property
    def _terms(self) -> Sequence[Varying]:
        """The terms that vary within groups, with their weights on the view's covariates."""
        if self._view.prepared is not None:
            return varying_terms(self._view.prepared)
        # The covariates are the terms themselves, under the true model's names for them.
        process = self._viewer.process
        trial = process.draw(Streams.of_trial(0), process.shape.trial_groups or process.groups[0])
        prepared = self._viewer.single(trial, 0).prepared
        assert prepared is not None
        covariates = np.array(self._sample.varying_covariates)
        names = process.true_model.names
        return [
            one._replace(
                weights=1.0 * (covariates == names.get(one.term.name, one.term.name)),
                tied_weights=np.zeros(0),
            )
            for one in varying_terms(prepared)
        ]

    @cached_property
    def _is_unusual(self) -> Bools:
        """Whether `fit` would take a sample's likelihood to be of another kind. Shape (B,)."""
        sample = self._sample
        cells = sample.cells
        # It leaves out the groups that have no outcome, and may then find none missing.
        is_unusual = (sample.counts @ (cells.seen == 0) > 0) & ~_has_missing(sample)
        if self._view.prepared is not None:  # Raw covariates are continuous, and always vary.
            for term in self._terms:
                is_unusual |= ~term.varies_in(sample)
        return is_unusual

    @property
    def _may_lack_more(self) -> Bools:
        """Whether a sample may lack a partner that the view's own trial has. Shape (B,).

        With few sizes, terms can span a partner that none of them is, as x and its group mean do.
        """
        sample = self._sample
        prepared = self._view.prepared
        if prepared is None or are_paired_or_lacking(self._terms):
            return np.zeros(len(sample), dtype=bool)
        return sample.counts @ ~np.isin(sample.cells.size, prepared.sample.cells.size) > 0

    @cached_property
    def _parts(self) -> list[tuple[Ints, Sample]]:
        """The usual samples, in batches that agree in their cells and in the changes to make."""
        sample = self._sample
        cells = sample.cells
        has_cell = _own_cells(sample)
        kinds = np.column_stack([has_cell, spanned_additions(sample, self._terms)])
        rows_of_kind = defaultdict(list)
        for row in np.flatnonzero(self._has_fit & ~self._is_unusual):
            rows_of_kind[kinds[row].tobytes()].append(row)
        parts = []
        for rows in map(np.array, rows_of_kind.values()):
            part = sample if len(rows) == len(sample) else sample.take(rows)
            kept = np.flatnonzero(has_cell[rows[0]])
            own = Cells(cells.size[kept], cells.seen[kept], cells.category[kept], cells.levels)
            gaps = part.gaps if own.missing_share.any() else None
            counts = part.counts.take(kept, axis=1)
            parts.append((rows, replace(part, cells=own, counts=counts, gaps=gaps)))
        return parts


def _span(inner: ConfidenceSets, refits: Iterable[tuple[Ints, ConfidenceSets]]) -> ConfidenceSets:
    """From the lowest end of the `inner` set, or of any refit's LR interval, to the highest."""
    low = np.nan_to_num(inner.lowest, nan=WHOLE_RANGE[0])
    high = np.nan_to_num(inner.highest, nan=WHOLE_RANGE[1])
    for rows, sets in refits:
        low[rows] = np.minimum(low[rows], np.nan_to_num(sets.lowest, nan=WHOLE_RANGE[0]))
        high[rows] = np.maximum(high[rows], np.nan_to_num(sets.highest, nan=WHOLE_RANGE[1]))
    return ConfidenceSets.between(low, high)


def _likelihood(found: Estimates) -> LikelihoodFit:
    assert found.fit is not None
    return found.fit


def _refit_interval(estimator: Estimator, sample: Sample, level: float) -> ConfidenceSets:
    """A refit's LR intervals, which need only the restricted likelihood's fit."""
    blocks = all_blocks(sample, estimator.variance_model, restricted=True)
    sets = lr_intervals(LikelihoodFit.of(sample, blocks), level)
    return sets.only_where(estimator.identifies(sample))


def _has_missing(sample: Sample) -> Bools:
    """Whether some group has members with an outcome, and members without. Shape (B,)."""
    cells = sample.cells
    return sample.counts @ ((cells.seen > 0) & (cells.seen < cells.size)) > 0


def _own_cells(sample: Sample) -> Bools:
    """Each sample's cells, with the empty ones that make no difference to its model. Shape (B, C).

    Those lie within the sizes that their category has, and lack outcomes only if it does.
    """
    cells = sample.cells
    is_fitted = (sample.counts > 0) & (cells.seen > 0)
    is_inside = np.zeros_like(is_fitted)
    for category in range(len(cells.levels)):
        is_own = cells.category == category
        smallest = np.where(is_fitted & is_own, cells.size, np.inf).min(axis=1, keepdims=True)
        largest = np.where(is_fitted & is_own, cells.size, 0).max(axis=1, keepdims=True)
        is_inside |= is_own & (smallest <= cells.size) & (cells.size <= largest)
    could_occur = (cells.seen == cells.size) | _has_missing(sample)[:, None]
    return (sample.counts > 0) | (is_inside & could_occur)
