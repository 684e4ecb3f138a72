"""A data set as a whole frame: for the user's own code, and for a run's checksum of its data."""

import hashlib
import json
from collections.abc import Collection

import numpy as np
import pandas as pd
from pandas.api import types

from peersim.errors import PeersimError
from peersim.formula import Formula
from peersim.model.numerics.compiled import Ints
from peersim.readers import Dataset, label_text
from peersim.sample.groups import Roles

_LARGEST_EXACT = 2**53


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


def checksum(frame: pd.DataFrame, columns: Collection[str], seen_rows: Ints) -> str:
    """The SHA-256 of these columns' contents, however pandas stores them, and of who is seen."""
    digest = hashlib.sha256(seen_rows.astype("<i8").tobytes())
    for name, column in sorted(frame.items(), key=lambda item: item[0]):
        if name in columns:
            levels, numbers = _contents(column)
            digest.update(json.dumps([name, levels]).encode())
            digest.update(np.where(np.isnan(numbers), np.nan, numbers).astype("<f8").tobytes())
    return digest.hexdigest()


def _contents(column: pd.Series) -> tuple[list[str], np.ndarray]:
    """A column as its numbers, or else as its levels' text, in order, and each row's code."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return ["in order", *map(label_text, column.cat.categories)], column.cat.codes.to_numpy()
    if types.is_float_dtype(column) or types.is_integer_dtype(column):
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        if types.is_float_dtype(column) or not (np.abs(numbers) >= _LARGEST_EXACT).any():
            return [], numbers
    text = np.array([label_text(cell) for cell in column.tolist()], dtype=object)
    text[column.isna().to_numpy()] = None
    codes, levels = pd.factorize(text)
    return list(levels), codes
