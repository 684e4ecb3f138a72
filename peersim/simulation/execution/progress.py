"""Showing how far a run is: a bar on a terminal or in a notebook, and occasional lines in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_MEASURE_SECONDS = 2  # An estimate from less work than this is mostly noise.
_LOG_SECONDS = 10


class Pace:
    """Estimates the time left from the work done since the first result, which start-up delays."""

    def __init__(self, total: int) -> None:
        self.total, self.done = total, 0
        self._first: tuple[float, int] | None = None
        self._seconds_left: float | None = None

    def advance(self, amount: int, now: float) -> None:
        self.done += amount
        since, done_then = self._first = self._first or (now, self.done)
        if now - since >= _MEASURE_SECONDS:
            self._seconds_left = (now - since) * (self.total - self.done) / (self.done - done_then)

    def __str__(self) -> str:
        done = f"{100 * self.done // self.total}% done"
        if self._seconds_left is None:
            return done
        return f"{done}, about {_duration(self._seconds_left)} left"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


@contextmanager
def showing(console: Console, title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the amount of work in each result."""
    if not (console.is_terminal or console.is_jupyter):
        console.print(f"{title}.")
        yield _logger(console, Pace(total))
        return
    pace = Pace(total)
    columns = TextColumn(title), BarColumn(), TextColumn("{task.description}")
    with Progress(
        *columns, console=console, transient=True, refresh_per_second=2, redirect_stdout=False
    ) as bar:
        task = bar.add_task("starting", total=total)

        def advance(amount: int) -> None:
            pace.advance(amount, time.monotonic())
            bar.update(task, completed=pace.done, description=str(pace))

        yield advance


def _logger(console: Console, pace: Pace) -> Callable[[int], None]:
    started = time.monotonic()
    due = started + _LOG_SECONDS

    def advance(amount: int) -> None:
        nonlocal due
        pace.advance(amount, now := time.monotonic())
        if now >= due and pace.done < pace.total:
            console.print(str(pace))
            due = now + max(_LOG_SECONDS, (now - started) / 10)  # A run of days fills one page.

    return advance
