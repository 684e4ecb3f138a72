"""Showing how far a run is: a bar on a terminal or in a notebook, and occasional lines in a log."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, Task, TextColumn

_LOG_SECONDS = 10


def console_for(progress: bool) -> Console:
    """Standard error, which is silent unless `progress` is wanted."""
    standard_error = partial(
        Console, stderr=True, quiet=not progress, highlight=False, markup=False, soft_wrap=True
    )
    console = standard_error()
    if console.is_jupyter and find_spec("ipywidgets") is None:  # Without a bar, it gets a log.
        return standard_error(force_jupyter=False, force_terminal=False)
    return console


@contextmanager
def progress_bar(
    console: Console, title: str, total: int, *, announce: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the amount of work in each result.

    Without `announce`, a log hears of the work only if it takes long.
    """
    bar = Progress(
        *(TextColumn(title), BarColumn(), TextColumn("{task.description}")),
        console=console,
        transient=True,
        refresh_per_second=2,
        redirect_stdout=False,
        speed_estimate_period=math.inf,  # It is measured from the first result, after start-up.
    )
    bar.add_task("starting", total=total)
    (task,) = bar.tasks
    is_log = not (console.is_terminal or console.is_jupyter)
    due: float = _LOG_SECONDS

    def advance(amount: int) -> None:
        nonlocal due
        bar.advance(task.id, amount)
        bar.update(task.id, description=_status(task))
        elapsed = task.elapsed or 0
        if is_log and not task.finished and elapsed >= due:
            console.print(task.description if announce else f"{title}: {task.description}")
            due = elapsed + max(_LOG_SECONDS, elapsed / 10)  # A run of days fills one page.

    if is_log and announce:
        console.print(f"{title}.")
    with nullcontext() if is_log else bar:
        yield advance


def _status(task: Task) -> str:
    done = f"{math.floor(task.percentage)}% done"
    seconds = task.time_remaining
    if not seconds:
        return done
    if seconds < 100:
        return f"{done}, about {seconds:.0f} s left"
    left = f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
    return f"{done}, about {left} left"
