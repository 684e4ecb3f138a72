"""Running designs: find what is not done yet, compute it, and store each chunk as it arrives."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain, islice
from typing import Annotated, Any

from joblib import cpu_count
from pydantic import Field
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from peersim.errors import RunError
from peersim.settings import Settings, Whole
from peersim.simulation import cluster, workers
from peersim.simulation.chunks import Chunk, remaining, sample_weight
from peersim.simulation.design import Design
from peersim.simulation.store import FolderStore, MemoryStore

_TRIES = 3  # Workers that keep dying with no chunk finished in between will not get better.
_FIT_ROWS = 10_000  # Fitting a sample takes about as long as drawing this many rows.
_LOG_SECONDS = 10


class Resources(Settings):
    """Where to compute, and whether to show progress."""

    jobs: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    cluster: str | None = None
    progress: bool = True

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Connect to the cluster, if there is one."""
        if self.cluster is None:
            yield None
        else:
            with closing(cluster.connect(self.cluster)) as client:
                yield client


def fill(store: MemoryStore, designs: Sequence[Design], resources: Resources, client: Any) -> None:
    """Compute whatever the store lacks of `designs`, which are its manifest's."""
    entries = {entry.name: entry for entry in store.manifest.designs}
    console = Console(stderr=True, quiet=not resources.progress, highlight=False, markup=False)
    conditions = [(design, groups) for design in designs for groups in design.groups]
    weights = {(d.name, groups): sample_weight(d, groups) + _FIT_ROWS for d, groups in conditions}
    done: dict[tuple[str, int], list[range]] = {}
    for design, groups in conditions:
        entry = entries[design.name]
        done[design.name, groups] = [finished for finished, _ in store.chunks(entry, groups)]
        if isinstance(store, FolderStore):
            store.discard_damaged(entry, groups, done[design.name, groups])
    lacking = {
        (design.name, groups): design.replications - sum(map(len, done[design.name, groups]))
        for design, groups in conditions
    }
    planned, left = sum(design.replications for design, _ in conditions), sum(lacking.values())
    if left < planned:
        console.print(f"{planned - left:,} of {planned:,} replications are already done.")

    def unfinished() -> Iterator[Chunk]:
        for design, groups in conditions:
            ranges = sorted(done[design.name, groups], key=lambda finished: finished.start)
            yield from remaining(design, groups, ranges)

    work = sum(weights[key] * count for key, count in lacking.items())
    with _progress(console, f"{left:,} replications", work) as advance:
        deaths = 0
        while True:
            try:
                with closing(_compute(unfinished(), resources, client, console.print)) as results:
                    for (design, groups, start, stop), outcome in results:
                        store.put(entries[design.name], groups, range(start, stop), outcome)
                        done[design.name, groups].append(range(start, stop))
                        advance(weights[design.name, groups] * (stop - start))
                        deaths = 0
                return
            except workers.WorkerDiedError as error:
                deaths += 1
                if deaths == _TRIES:
                    raise RunError(
                        f"Workers died {_TRIES} times in a row. Finished work is kept. If memory ran"
                        f" out, run the same command with fewer --jobs. The last report was: {error}"
                    ) from None
                console.print("A worker died. Its unfinished work will be redone.")


def _compute(
    chunks: Iterator[Chunk], resources: Resources, client: Any, tell: Callable[[str], None]
) -> workers.Finished:
    if client is not None:
        return cluster.compute_on(client, chunks, tell)
    first = list(islice(chunks, resources.jobs or cpu_count()))  # No more workers than chunks.
    return workers.compute_locally(chain(first, chunks), max(len(first), 1))


@contextmanager
def _progress(console: Console, title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar on a terminal or in a notebook, and an occasional line in a log."""
    if total and (console.is_terminal or console.is_jupyter):
        columns = BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), TextColumn("left")
        with Progress(
            TextColumn(title), *columns, console=console, transient=True, refresh_per_second=2
        ) as bar:
            task = bar.add_task(title, total=total)
            yield lambda amount: bar.advance(task, amount)
        return
    started = shown = time.monotonic()
    finished = 0

    def advance(amount: int) -> None:
        nonlocal finished, shown
        finished += amount
        if (now := time.monotonic()) - shown > _LOG_SECONDS:
            shown, seconds = now, (now - started) * (total / finished - 1)
            console.print(f"{title}: {finished / total:.0%} done, about {seconds:,.0f} s left")

    yield advance
