"""The unit of work: some consecutive replications of one design at one number of groups."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from peersim.estimators import Estimator, FunctionEstimator
from peersim.model.sample import Sample
from peersim.simulation.config.design import Design
from peersim.simulation.config.sizes import UserSizes
from peersim.simulation.processes.generate import Sampler
from peersim.simulation.store.draws import Draws
from peersim.user_code.courier import Courier
from peersim.user_code.plugins import describe_error

# Sizes, in rows of data. No result depends on them.
_CHUNK_ROWS = 12_000_000  # a fraction of a second of work, which is the most that a crash loses
_BATCH_ROWS = 1_000_000  # in memory at once: fewer cost more calls, and more overflow the cache
_ROWS_PER_CELL = 20  # A cell's statistics take about as much room as this many rows.
_MOST_REPLICATIONS = 1250
_MOST_WITH_USER_CODE = 100  # Users' functions may be far slower than the built-in ones.

# So that a function may return `peersim.fit(...)` or a regression on the sample's own columns.
_BY_TERM = {"Intercept": "beta1", "x1": "beta2", "peer(x2)": "beta3", "x3": "beta4"}

Outcome = dict[str, Draws]  # by estimator


class Chunk(NamedTuple):
    design: Design
    groups: int
    start: int
    stop: int


def sample_weight(design: Design, groups: int) -> int:
    """The rough cost of one replication, in rows."""
    sizes, shares = design.group_size.table()
    return int(groups * (sizes @ shares)) + _ROWS_PER_CELL * len(sizes) * design.categories


def remaining(design: Design, groups: int, done: Iterable[range]) -> Iterator[Chunk]:
    """Yield chunks for the replications outside `done`, which is in rising order."""
    most = _MOST_WITH_USER_CODE if design.has_user_code else _MOST_REPLICATIONS
    length = min(max(_CHUNK_ROWS // sample_weight(design, groups), 1), most)
    position = 0
    for finished in [*done, range(design.replications, design.replications)]:
        for start in range(position, finished.start, length):
            yield Chunk(design, groups, start, min(start + length, finished.start))
        position = finished.stop


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def compute(chunk: Chunk) -> Outcome:
    design, groups, start, stop = chunk
    sampler = Sampler(design, groups)
    length = max(_BATCH_ROWS // sample_weight(design, groups), 1)
    if isinstance(design.group_size, UserSizes):
        length = 1
    # The workers already fill the cores, and BLAS's sums would depend on its number of threads.
    with _thread_pools().limit(limits=1):
        batches = [_batch(sampler, b, min(b + length, stop)) for b in range(start, stop, length)]
    return join(batches)


class Task:
    """A chunk, packed to be computed in another process."""

    def __init__(self, chunk: Chunk, courier: Courier) -> None:
        self._design, self._extent = courier.pack(chunk.design), chunk[1:]

    def __call__(self) -> Outcome:
        return compute(Chunk(cast(Design, self._design.open()), *self._extent))


def join(outcomes: list[Outcome]) -> Outcome:
    return {name: Draws.join([outcome[name] for outcome in outcomes]) for name in outcomes[0]}


def _batch(sampler: Sampler, start: int, stop: int) -> Outcome:
    design = sampler.design
    try:
        sample = sampler.draw(start, stop)
    except (Exception, SystemExit) as error:
        if not design.has_user_code:
            raise
        failure = Draws.failed(start, f"the sample could not be drawn: {describe_error(error)}")
        if stop - start > 1:  # Find out which replications a user's function fails in.
            return join([_batch(sampler, b, b + 1) for b in range(start, stop)])
        return {estimator.name: failure for estimator in design.methods}
    return {
        estimator.name: Draws.of(estimator.estimate(sample, design.tested_lambda), start)
        if isinstance(estimator, Estimator)
        else Draws.join(list(_apply(estimator, sampler, sample, start)))
        for estimator in design.methods
    }


def _apply(
    estimator: FunctionEstimator, sampler: Sampler, sample: Sample, first: int
) -> Iterator[Draws]:
    """Call a user's estimator on each replication from `first` on. One that raises has failed."""
    design, process = sampler.design, sampler.design.stream_key()
    for k, frame in enumerate(sampler.frames(sample), first):
        # A child of the samples' seed, and so independent of their streams.
        seed = np.random.SeedSequence(design.seed, spawn_key=(process, sampler.groups, k))
        try:
            found = estimator.call(frame, seed)
        except (Exception, SystemExit) as error:
            yield Draws.failed(k, describe_error(error))
        else:
            yield Draws.one(k, {_BY_TERM.get(name, name): found[name] for name in found})
