"""The command line's entry point: signals, warnings and exit statuses."""

import atexit
import gc
import io
import sys
import warnings
from typing import Any

from peersim.cli.exits import exit_if_stdout_fails, stop_on_signals
from peersim.errors import PeersimError, PeersimWarning


def main() -> None:
    stop_on_signals(sys.argv[1:])  # First, so that it covers the slow imports too.
    # Importing and compiling make many objects and little garbage, and so does ending.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    from peersim.cli.commands import app

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Tables hold λ, whatever the locale.
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    _show_warnings_plainly()
    try:
        with exit_if_stdout_fails():
            app(prog_name="peersim")
    except PeersimError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print(
            "Error: out of memory. Use fewer --jobs, or a formula with fewer dummies.",
            file=sys.stderr,
        )
        sys.exit(1)


def _show_warnings_plainly() -> None:
    """Print each of our own warnings once, without a file and line of source."""
    standard = warnings.showwarning
    printed: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if not issubclass(category, PeersimWarning):
            standard(message, category, *rest, **more)
        elif str(message) not in printed:
            printed.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    warnings.showwarning = show
