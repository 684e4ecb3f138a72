import io

import pytest
from rich.console import Console

from peersim.simulation.execution.progress import Pace, showing


@pytest.mark.parametrize(("seconds", "left"), [(5, "40 s"), (60, "8 min"), (1800, "4.0 h")])
def test_time_left_leaves_out_the_start_up(seconds, left):
    pace = Pace(100)
    pace.advance(10, now=500)
    assert str(pace) == "10% done"
    pace.advance(10, now=500 + seconds)
    assert str(pace) == f"20% done, about {left} left"


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_gets_control_codes(terminal):
    console = Console(file=io.StringIO(), force_terminal=terminal, _environ={"TERM": "xterm"})
    with showing(console, "Running", 4) as advance:
        advance(1)
    assert "Running" in console.file.getvalue()
    assert ("\x1b[" in console.file.getvalue()) == terminal
