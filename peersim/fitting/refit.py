"""Outcomes simulated from a fitted model, on the user's own groups and covariates."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator, SeedSequence, default_rng

from peersim.estimators.graham import instruments_of, variance_terms
from peersim.fitting.fitted import Fitted
from peersim.model.equations import solve_outcome
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.profile import profile
from peersim.model.sample import Sample

_BATCH_VALUES = 2_000_000


class FittedModel:
    """The model with normal errors at a fit's estimates, in the standardised basis."""

    def __init__(self, fitted: Fitted) -> None:
        self.sample = sample = fitted.sample
        self.full_mean = fitted.estimator.peer_mean == "full"
        self.truth = fitted.standardised.params.copy()
        self.lam = float(self.truth[0, 0])
        self.beta = np.zeros(len(sample.covariates))
        if self.full_mean:
            self._from_graham(gamma2=self.truth[0, 1])
        else:
            self._from_likelihood(fitted)

    def _from_likelihood(self, fitted: Fitted) -> None:
        """Parameters that the estimator leaves out take their best values at its λ."""
        sample, blocks = self.sample, fitted.estimator.blocks(self.sample)
        params, layout = profile(blocks, self.lam).params, blocks.layout
        estimated = [blocks.names(sample).index(name) for name in fitted.standardised.names]
        params[:, estimated] = self.truth
        params[:, layout.effect] = np.maximum(params[:, layout.effect], 0)
        self.truth = params[:, estimated]
        self.beta[blocks.variables[1:] - 1] = params[0, layout.beta]
        self.effect_variance = params[0, layout.effect].sum()
        by_category = params[0, layout.errors]
        self.error_variance = by_category[sample.cells.category[sample.group_cell[0]]]

    def _from_graham(self, gamma2: float) -> None:
        """The error variance is linear in the instruments. The controls' effects play no part."""
        between, within, variance = (term[0] for term in variance_terms(self.sample))
        instruments = np.column_stack([np.ones_like(variance), instruments_of(self.sample)[0]])
        predicted = instruments @ np.linalg.lstsq(instruments, variance)[0]
        self.error_variance = np.maximum(predicted, variance.mean() / 100)
        self.effect_variance = max((between / gamma2 - within).mean(), 0)

    def batches(self, replications: int, seed: int) -> Iterator[Sample]:
        sample = self.sample
        values = sample.deviations.size + sample.means.size + 4 * sample.between_gram.size
        length = max(_BATCH_VALUES // values, 1)
        for start in range(0, replications, length):
            numbers = range(start, min(start + length, replications))
            yield self._draw([default_rng(SeedSequence(seed, spawn_key=(k,))) for k in numbers])

    def _draw(self, streams: list[Generator]) -> Sample:
        one, size = self.sample, len(streams)
        seen, members = (n[one.group_cell[0]] for n in (one.cells.seen, one.cells.size))
        error_sd = np.sqrt(self.error_variance)

        def normal(scale: Floats) -> Floats:
            return np.array([scale * rng.standard_normal(len(scale)) for rng in streams])

        batch = one.take(np.zeros(size, dtype=np.int64))
        batch.deviations[0] = normal(np.repeat(error_sd, seen)).ravel()
        sizes = np.tile(one.cells.seen, size)
        batch.means[0] = segments.demean(batch.deviations[0], batch.counts.ravel(), sizes)
        effects = normal(np.full(one.groups, np.sqrt(self.effect_variance)))
        if self.full_mean:  # Members who were not seen are peers too.
            unseen_total = normal(error_sd * np.sqrt(members - seen))
            seen_mean = batch.means[0].reshape(size, -1)
            effects += self.lam * ((seen * seen_mean + unseen_total) / members - seen_mean)
        unit = np.ones(len(one.cells))
        return solve_outcome(
            batch, self.lam, self.beta, unit, effects.ravel(), full_mean=self.full_mean
        )
