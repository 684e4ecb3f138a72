import io

import pytest
from rich.console import Console

from peersim.simulation.execution.progress import progress_bar


@pytest.mark.parametrize(("seconds", "left"), [(60, "8 min"), (1800, "4.0 h")])
def test_time_left_leaves_out_the_start_up(seconds, left):
    now = 0
    console = Console(file=io.StringIO(), force_terminal=False, get_time=lambda: now)
    with progress_bar(console, "Running", 100) as advance:
        for step in (500, seconds, 1):
            now += step
            advance(10)
    lines = console.file.getvalue().splitlines()
    assert lines == ["Running.", "10% done", f"20% done, about {left} left"]


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_gets_control_codes(terminal):
    console = Console(file=io.StringIO(), force_terminal=terminal, _environ={"TERM": "xterm"})
    with progress_bar(console, "Running", 4) as advance:
        advance(1)
    assert "Running" in console.file.getvalue()
    assert ("\x1b[" in console.file.getvalue()) == terminal


def test_work_that_is_not_announced_shows_in_a_log_once_it_takes_long():
    now = 0
    console = Console(file=io.StringIO(), force_terminal=False, get_time=lambda: now)
    with progress_bar(console, "Running", 100, announce=False) as advance:
        advance(10)
        assert console.file.getvalue() == ""
        now = 11
        advance(10)
    assert console.file.getvalue().startswith("Running: 20% done")
