"""Words a message for its reader: who types arguments, who types flags, or who reads a table."""

from contextvars import ContextVar

on_command_line = ContextVar("on_command_line", default=False)


def either(*, python: str, command: str) -> str:
    """Choose between two wordings. Call it when the message is made, never at import."""
    return command if on_command_line.get() else python


def option(name: str, value: object = None) -> str:
    """Return `cluster_by=` or `--cluster-by`; with a value, `se="normal"` or `--se normal`."""
    flag = name.replace("_", "-")
    if value is None:
        return either(python=f"{name}=", command=f"--{flag}")
    if isinstance(value, bool):
        return either(python=f"{name}={value}", command=f"--{flag}" if value else f"--no-{flag}")
    typed = f'"{value}"' if isinstance(value, str) else value
    return either(python=f"{name}={typed}", command=f"--{flag} {value}")


class Caveat(str):
    """A note whose `fact` belongs under a printed table. Other notes are for the analyst alone."""

    fact: str

    def __new__(cls, fact: str, advice: str = "") -> "Caveat":
        note = super().__new__(cls, f"{fact} {advice}".strip())
        note.fact = fact
        return note
