import os
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "data"
FULL = Path("/dev/full")
COMMANDS = {
    "short": ["fit", DATA / "three_categories.csv", "y ~ x1", "--group", "group"],
    "longer than the buffer": ["report", DATA / "run_v1", "--format", "html"],
    "help": ["--help"],
}

each_command = pytest.mark.parametrize("arguments", COMMANDS.values(), ids=COMMANDS)
needs_full_device = pytest.mark.skipif(not FULL.exists(), reason="there is no /dev/full")


@pytest.mark.slow
@needs_full_device
@each_command
def test_a_full_disk_is_one_line_and_status_2(start, finish, arguments):
    with FULL.open("w") as full:
        process = start("-m", "peersim", *arguments, stdout=full)
    assert finish(process) == "Error: Cannot write to standard output: No space left on device.\n"
    assert process.returncode == 2


@needs_full_device
def test_the_status_is_2_where_the_message_cannot_be_written_either(start, finish):
    with FULL.open("w") as full:
        process = start("-m", "peersim", "--version", stdout=full, stderr=full)
    finish(process)
    assert process.returncode == 2


@pytest.mark.slow
@each_command
def test_a_closed_pipe_ends_quietly(start, finish, arguments):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("-m", "peersim", *arguments, stdout=writer)
    os.close(writer)
    assert (finish(process), process.returncode) == ("", 141)
