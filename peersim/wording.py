"""Names an option in a message as its reader would type it: as an argument, or as a flag."""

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
