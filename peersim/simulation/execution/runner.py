"""Running designs: find what is not done yet, compute it, and store each chunk as it arrives."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from itertools import islice
from typing import Annotated, Any, ClassVar

from joblib import cpu_count
from pydantic import Field

from peersim.errors import PeersimWarning, RunError
from peersim.fingerprints import holds_generator
from peersim.model.numerics.compiled import LONG_JOB, Job
from peersim.plugins import function_name
from peersim.settings import Settings, Whole
from peersim.simulation import limits
from peersim.simulation.config.design import Design
from peersim.simulation.draws import Draws, DrawsByEstimator
from peersim.simulation.execution import progress, workers
from peersim.simulation.execution.chunks import Chunk, remaining, sample_weight
from peersim.simulation.store.manifest import Manifest
from peersim.simulation.store.stores import Store
from peersim.wording import option

_TRIES = 3  # Workers that keep dying with no chunk finished in between will not get better.
_FIT_ROWS = 10_000  # Fitting a sample takes about as long as drawing this many rows.


class Resources(Settings):
    """Where to compute, and whether to show progress."""

    jobs: Annotated[Whole, Field(ge=1, le=limits.JOBS)] | None = None
    cluster: Annotated[str, Field(min_length=1)] | None = None
    progress: bool = True

    announces: ClassVar[bool] = True  # whether a log is told even of a short run

    def client(self) -> AbstractContextManager[Any]:
        """Connect to the cluster. Without one, the client is None."""
        return nullcontext() if self.cluster is None else workers.connected(self.cluster)


class _Backlog:
    """The replications that a store still lacks."""

    def __init__(self, store: Store, designs: Sequence[Design], *, shows_progress: bool) -> None:
        self._store = store
        self._records = store.manifest.records
        self._designs = designs
        self._done: dict[tuple[str, int], list[range]] = {}
        self.left = 0  # replications, at the start ...
        self.work = 0  # ... and their cost
        for design in designs:
            for groups in design.groups:
                done = store.prepare_to_resume(self._records[design.name], groups)
                self._done[design.name, groups] = done
                left = design.replications - sum(map(len, done))
                self.left += left
                self.work += left * _cost(design, groups)
        self._job = Job(self.left >= LONG_JOB, shows_progress)

    def chunks(self) -> Iterator[Chunk]:
        for design in self._designs:
            for groups in design.groups:
                for replications in remaining(design, groups, self._done[design.name, groups]):
                    yield Chunk(design, groups, replications, self._job)

    def add(self, chunk: Chunk, outcome: DrawsByEstimator) -> None:
        design, groups, replications, _ = chunk
        self._store.put(self._records[design.name], groups, replications, outcome)
        self._done[design.name, groups].append(replications)


def compute_missing(
    store: Store, designs: Sequence[Design], resources: Resources, client: Any
) -> None:
    """Compute whatever the store lacks of `designs`, which are its manifest's."""
    console = progress.console_for(resources.progress)
    backlog = _Backlog(store, designs, shows_progress=resources.progress)
    planned = sum(design.replications * len(design.groups) for design in designs)
    left = backlog.left
    if left < planned:
        console.print(f"{planned - left:,} of {planned:,} replications are already done.")
    if not left:
        return

    _warn_of_generators(designs)
    compute: Callable[[Iterator[Chunk], bool], workers.Finished]
    if client is None:
        # No more workers than chunks. The number is fixed here, so that a chunk that kills its
        # worker is never retried in this process.
        jobs = len(list(islice(backlog.chunks(), resources.jobs or cpu_count())))
        compute = partial(workers.compute_locally, jobs=jobs)
    else:
        compute = partial(workers.compute_on_cluster, client, tell=console.print)
    numbers = {groups for design in designs for groups in design.groups}
    of = f" with {numbers.pop():,} groups" if len(numbers) == 1 else ""
    title = f"Running {left:,} replications{of}"
    announce = resources.announces
    with progress.progress_bar(console, title, backlog.work, announce=announce) as advance:
        deaths = 0
        by_value = False
        while True:
            try:
                with closing(compute(backlog.chunks(), by_value)) as results:
                    for chunk, outcome in results:
                        backlog.add(chunk, outcome)
                        advance(len(chunk.replications) * _cost(chunk.design, chunk.groups))
                        deaths = 0
                return
            except workers.CodeMismatchError as error:
                if by_value:
                    raise RunError(str(error)) from None
                by_value = True
            except workers.WorkerDiedError as error:
                deaths += 1
                if deaths == _TRIES:
                    raise RunError(
                        f"Workers died {_TRIES} times in a row. If memory ran out, run again"
                        f" with a lower {option('jobs')}. The last report was: {error}"
                    ) from None
                console.print("A worker died. Its unfinished work will be redone.")


def run_in_memory(design: Design, resources: Resources) -> Draws:
    """Compute a design that has one number of groups and one estimator."""
    store = Store(Manifest.of([design]))
    compute_missing(store, [design], resources, None)
    chunks = store.chunks(store.manifest.designs[0], design.groups[0])
    return Draws.join([draws for _, outcome in chunks for draws in outcome.values()])


def _warn_of_generators(designs: Sequence[Design]) -> None:
    functions = {id(function): function for design in designs for function in design.functions}
    for function in filter(holds_generator, functions.values()):
        warnings.warn(
            f"The function '{function_name(function)}' uses a random generator that was made"
            " outside it. Workers get copies of that generator, so replications can repeat the"
            " same draws, and the run cannot be reproduced. Draw from the argument `rng` instead:"
            " an estimator with a required parameter `rng` gets a generator for each replication.",
            PeersimWarning,
            stacklevel=5,
        )


def _cost(design: Design, groups: int) -> int:
    return sample_weight(design, groups) + _FIT_ROWS
