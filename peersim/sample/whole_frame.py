"""A data set as a frame, for the user's own code."""

import pandas as pd

from peersim.errors import PeersimError
from peersim.formula import Formula
from peersim.readers import Dataset
from peersim.sample.roles import Roles


def as_frame(source: object, data: Dataset, labels: set[str]) -> pd.DataFrame:
    """Every column that can be read. Those of a pandas frame stay exactly as they are."""
    if isinstance(source, pd.DataFrame) and list(source.columns) == data.columns:
        return source.reset_index(drop=True)
    columns = {}
    for name in data.columns:
        for read in (data.labels,) if name in labels else (data.values, data.labels):
            try:
                columns[name] = read(name)
                break
            except PeersimError:  # If a formula needs the column, that says so.
                continue
    return pd.DataFrame(columns)


def label_columns(formula: Formula, roles: Roles, data: Dataset) -> set[str]:
    """The columns in which "01" and "1" are different."""
    uses = formula.uses()
    names = {use.column for use in uses} - {use.column for use in uses if not use.as_labels}
    names.update(roles.split_for(data).group, *formula.pools, filter(None, [roles.category]))
    return set(map(data.header, names))
