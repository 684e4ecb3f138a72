"""Progress for work that is usually too quick to need any."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import TypeVar

_Item = TypeVar("_Item")
_PATIENCE_SECONDS = 1.0


def with_progress(items: Sequence[_Item], title: str) -> Iterator[_Item]:
    """Yield the items in turn, and show how far they are once the wait has become long."""
    started = time.monotonic()
    advance = None
    with ExitStack() as stack:
        for done, item in enumerate(items):
            if advance is not None:
                advance(1)
            elif time.monotonic() - started > _PATIENCE_SECONDS:
                from peersim.simulation.execution.progress import console_for, showing

                console = console_for(progress=True)
                advance = stack.enter_context(showing(console, title, len(items), announce=False))
                advance(done)
            yield item
