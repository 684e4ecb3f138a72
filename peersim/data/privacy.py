"""Refusals may quote the user's rows. A run's folder must not, so it stores them in other words."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from peersim.data.readers import Dataset
from peersim.errors import DataError, PeersimError

_STORED = "without_values"


@contextmanager
def stored_as(message: str) -> Iterator[None]:
    """Give a refusal that is raised inside a wording without values, unless it has one."""
    try:
        yield
    except DataError as error:
        vars(error).setdefault(_STORED, message)
        raise


def without_values(error: BaseException) -> BaseException:
    """The error as it may be stored. One that is not peersim's own stays as it is."""
    if not isinstance(error, PeersimError):
        return error
    without_notes = str(error).partition(" Note: ")[0]  # A fit adds its notes on doubtful cells.
    return type(error)(vars(error).get(_STORED, without_notes))


def read_column(data: Dataset, name: str, *, as_labels: bool) -> pd.Series:
    with stored_as(f"column '{data.header(name)}' has a cell that cannot be used."):
        return data.labels(name) if as_labels else data.values(name)
