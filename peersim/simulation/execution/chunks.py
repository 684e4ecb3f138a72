"""The unit of work: some consecutive replications of one design at one number of groups."""

from collections.abc import Iterable, Iterator, Sequence
from contextvars import Context
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from peersim.errors import PeersimError, without_values
from peersim.estimators import Estimator, FunctionEstimator, ReducedForm
from peersim.formula.stored_names import term_named
from peersim.model.numerics.compiled import Job, current_job
from peersim.parameters import is_reserved
from peersim.plugins import describe_error
from peersim.sample.screening import FEWEST_IN_CATEGORY
from peersim.simulation.config.design import Design
from peersim.simulation.draws import Draws, DrawsByEstimator, join
from peersim.simulation.execution.intervals import confidence_sets
from peersim.simulation.processes import Process
from peersim.simulation.processes.coding import View
from peersim.simulation.processes.streams import TRIAL_GROUPS, Streams
from peersim.simulation.term_tests import TermTests

# Sizes, in rows of data. No result depends on them.
_CHUNK_ROWS = 12_000_000  # a fraction of a second of work, which is the most that a crash loses
_BATCH_ROWS = 1_400_000  # in memory at once: fewer cost more calls, and more overflow the cache
_ROWS_PER_CELL = 20  # A cell's statistics take about as much room as this many rows.
_VARIABLES = 5  # in a row; wider rows count as several
_MOST_REPLICATIONS = 1250
_MOST_ONE_BY_ONE = 100  # A user's function or formula may be far slower than a batch.

_thread_pools = cache(ThreadpoolController)


class Chunk(NamedTuple):
    design: Design
    groups: int
    replications: range
    job: Job  # of which it is a part


def sample_weight(design: Design, groups: int) -> int:
    """The rough cost of one replication, in rows."""
    shape = design.process.shape
    rows = groups * shape.mean_size
    cells = _ROWS_PER_CELL * len(shape.sizes) * len(shape.categories)
    width = max(shape.variables / _VARIABLES, 1)
    return int(rows * width + cells * width**2)


def remaining(design: Design, groups: int, done: Iterable[range]) -> Iterator[range]:
    """Cut the replications that are not `done` into ranges, one for each chunk."""
    length = min(max(_CHUNK_ROWS // sample_weight(design, groups), 1), _MOST_REPLICATIONS)
    done = list(done)
    to_do = design.replications - sum(map(len, done))
    if min(length, to_do) > _MOST_ONE_BY_ONE and _is_one_by_one(design, groups):
        length = _MOST_ONE_BY_ONE
    position = 0
    end = range(design.replications, design.replications)
    for finished in sorted([*done, end], key=lambda one: one.start):
        yield from _cut(range(position, finished.start), length)
        position = finished.stop


def _is_one_by_one(design: Design, groups: int) -> bool:
    """Whether it has a user's function, or an estimator for which a trial cannot be batched."""
    if design.has_user_code:
        return True
    process = design.process
    built_in = (one for one in design.estimators if not one.takes_frame)
    own = [one for one in built_in if one.has_own_terms or one.term_tests]
    if not (own and process.shape.is_batched):
        return bool(own)
    try:
        trial = process.draw(Streams.of_trial(0), min(groups, TRIAL_GROUPS))
        return not all(list(process.viewer(one).batched(trial)) for one in own)
    except PeersimError:
        return True


def _cut(replications: range, length: int) -> Iterator[range]:
    return (replications[i : i + length] for i in range(0, len(replications), length))


def compute(chunk: Chunk) -> DrawsByEstimator:
    # In a context of its own, a failure is worded here as it is in a worker.
    return Context().run(_compute, chunk)


def _compute(chunk: Chunk) -> DrawsByEstimator:
    design, groups, replications, job = chunk
    current_job.set(job)
    length = max(_BATCH_ROWS // sample_weight(design, groups), 1)
    if not design.process.shape.is_batched:
        length = 1
    # The workers already fill the cores, and BLAS's sums would depend on its number of threads.
    with _thread_pools().limit(limits=1):
        return join([_batch(design, groups, numbers) for numbers in _cut(replications, length)])


def _batch(design: Design, groups: int, numbers: range) -> DrawsByEstimator:
    try:
        batch = design.draw(groups, numbers)
    except (Exception, SystemExit) as error:
        if not (design.has_user_code or isinstance(error, PeersimError)):
            raise
        cause = describe_error(without_values(error))
        if len(numbers) > 1:  # Find out in which replications it fails.
            return join([_batch(design, groups, one) for one in _cut(numbers, 1)])
        failure = Draws.failed(numbers.start, f"the sample could not be drawn: {cause}")
        return {estimator.name: failure for estimator in design.estimators}
    outcome = {}
    names = design.process.true_model.names
    for estimator in design.estimators:
        if estimator.takes_frame:
            parts = _call(estimator, design, groups, batch, numbers)
        else:
            parts = _fit(estimator, design, groups, batch, numbers)
        outcome[estimator.name] = Draws.join([part.renamed(names) for part in parts])
    return outcome


def _fit(
    estimator: Estimator, design: Design, groups: int, batch: Any, numbers: range
) -> Iterator[Draws]:
    """Yield an estimator's results on the replications with these numbers, in any order."""

    def estimate(view: View) -> Draws:
        found = estimator.estimate(view.sample, design.tested_lambda_for(estimator), design.level)
        reported = view.in_users_units(found)
        intervals = confidence_sets(viewer, batch, view, found, reported, design.level)
        tests = TermTests(estimator, view, reported, design.process.true_model.names)
        pvalues = tests.pvalues(lambda index: design.seed_of(groups, numbers[index]))
        draws = Draws.of(reported, numbers.start + view.indices)
        draws = replace(draws, pvalues=draws.pvalues | pvalues, intervals=intervals)
        if view.refit_failures:
            draws = draws.only(np.isnan(draws.params).sum(axis=1) == 0)
        return draws.renamed(view.renamed).without(view.lacking)

    left = set(numbers)
    viewer = design.process.viewer(estimator)
    for view in viewer.batched(batch, exact=design.is_exact):
        draws = estimate(view)
        if estimator.categories and estimator.capabilities.uses_categories:
            # A sample that `fit` may refuse is put to it, by itself.
            is_thin = view.sample.groups_by_category.min(axis=1) < FEWEST_IN_CATEGORY
            draws = draws.only(~np.isin(draws.replications, numbers.start + view.indices[is_thin]))
        left -= set(draws.replications.tolist())
        yield draws
    for k in sorted(left):
        try:
            yield estimate(viewer.single(batch, k - numbers.start))
        except PeersimError as error:
            yield Draws.failed(k, str(without_values(error)))


def _call(
    estimator: FunctionEstimator, design: Design, groups: int, batch: Any, numbers: range
) -> Iterator[Draws]:
    """Yield the results of a user's function on these replications. An error is a failure."""
    for index, k in enumerate(numbers):
        frame = design.process.frame(batch, index)
        try:
            found = estimator.call(frame, design.seed_of(groups, k))
        except (Exception, SystemExit) as error:
            yield Draws.failed(k, describe_error(without_values(error)))
        else:
            intervals = estimator.confidence_sets(found, design.level)
            draws = replace(Draws.one(k, found), intervals=intervals)
            yield draws.without(_lost_contrasts(design.process, batch, index, draws.names))


def _lost_contrasts(process: Process, batch: Any, index: int, names: Sequence[str]) -> list[str]:
    """The true model's parameters among `names` that a sample cannot identify.

    Without a factor's reference level, a function would give another contrast under the same name.
    """
    has_levels = any(term_named(name).has_levels for name in names if not is_reserved(name))
    if not (has_levels and process.true_model.factor_levels):
        return []
    try:
        lacking = process.viewer(ReducedForm()).single(batch, index).lacking
    except PeersimError:
        return []
    return [name for name in lacking if name in names]
