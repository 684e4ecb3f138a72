"""The checksum of a frame, by which a run knows that its data have not changed."""

import hashlib
import json
from collections.abc import Collection

import numpy as np
import pandas as pd
from pandas.api import types

from peersim.model.numerics.compiled import Ints
from peersim.readers import label_text

_LARGEST_EXACT = 2**53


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
