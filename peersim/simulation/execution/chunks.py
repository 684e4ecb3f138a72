"""The unit of work: some consecutive replications of one design at one number of groups."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple, cast

from threadpoolctl import ThreadpoolController

from peersim.estimators import Estimator, FunctionEstimator
from peersim.simulation.config.design import Design
from peersim.simulation.store.draws import Draws
from peersim.user_code.courier import Courier
from peersim.user_code.plugins import describe_error

# Sizes, in rows of data. No result depends on them.
_CHUNK_ROWS = 12_000_000  # a fraction of a second of work, which is the most that a crash loses
_BATCH_ROWS = 1_000_000  # in memory at once: fewer cost more calls, and more overflow the cache
_ROWS_PER_CELL = 20  # A cell's statistics take about as much room as this many rows.
_MOST_REPLICATIONS = 1250
_MOST_WITH_USER_CODE = 100  # Users' functions may be far slower than the built-in ones.

Outcome = dict[str, Draws]  # by estimator


class Chunk(NamedTuple):
    design: Design
    groups: int
    start: int
    stop: int


def sample_weight(design: Design, groups: int) -> int:
    """The rough cost of one replication, in rows."""
    sizes, shares = design.process.size_table()
    return int(groups * (sizes @ shares)) + _ROWS_PER_CELL * len(sizes) * design.process.categories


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
    length = max(_BATCH_ROWS // sample_weight(design, groups), 1)
    if not design.process.is_batched:
        length = 1
    # The workers already fill the cores, and BLAS's sums would depend on its number of threads.
    with _thread_pools().limit(limits=1):
        batches = [
            _batch(design, groups, b, min(b + length, stop)) for b in range(start, stop, length)
        ]
    return join(batches)


class Task:
    """A chunk, packed to be computed in another process."""

    def __init__(self, chunk: Chunk, courier: Courier) -> None:
        self._design, self._extent = courier.pack(chunk.design), chunk[1:]

    def __call__(self) -> Outcome:
        return compute(Chunk(cast(Design, self._design.open()), *self._extent))


def join(outcomes: list[Outcome]) -> Outcome:
    return {name: Draws.join([outcome[name] for outcome in outcomes]) for name in outcomes[0]}


def _batch(design: Design, groups: int, start: int, stop: int) -> Outcome:
    process, null = design.process, design.tested_lambda
    try:
        batch = design.draw(groups, range(start, stop))
    except (Exception, SystemExit) as error:
        if not design.has_user_code:
            raise
        failure = Draws.failed(start, f"the sample could not be drawn: {describe_error(error)}")
        if stop - start > 1:  # Find out which replications a user's function fails in.
            return join([_batch(design, groups, b, b + 1) for b in range(start, stop)])
        return {estimator.name: failure for estimator in design.methods}
    return {
        estimator.name: Draws.of(estimator.estimate(process.view(batch, estimator), null), start)
        if isinstance(estimator, Estimator)
        else Draws.join(list(_apply(estimator, design, groups, batch, start)))
        for estimator in design.methods
    }


def _apply(
    estimator: FunctionEstimator, design: Design, groups: int, batch: Any, first: int
) -> Iterator[Draws]:
    """Call a user's estimator on each replication from `first` on. One that raises has failed."""
    for k, frame in enumerate(design.process.frames(batch), first):
        try:
            found = estimator.call(frame, design.seed_of(groups, k))
        except (Exception, SystemExit) as error:
            yield Draws.failed(k, describe_error(error))
        else:
            yield Draws.one(k, {design.process.parameter_name(name): found[name] for name in found})
