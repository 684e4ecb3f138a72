"""Turn a stored column into ids or categories."""

import unicodedata

import numpy as np
import pandas as pd
from pandas.api import types

from peersim.data.readers.cells import clean_text, factorize, matches

_INTEGER = "0|-?[1-9][0-9]{0,17}"  # fits int64, and is written back exactly as it was read
_MOST_COMPARED = 1000  # with more labels than this, near twins are expected


def to_labels(column: pd.Series) -> pd.Series:
    """Return `column` as labels: two cells share one only if they are the same once trimmed."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return clean_categorical(column)
    if types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        return column
    codes, cells = factorize(column)
    text = clean_text(cells)
    # Plain whole numbers become integers, so that they sort and print as they do from a frame.
    for whole in (text, text.str.removesuffix(".0"), text.str.removesuffix(",0")):
        if matches(whole, _INTEGER).sum() == text.count() and whole.nunique() == text.nunique():
            labels = pd.Series(whole.astype("Int64").array.take(codes, allow_fill=True))
            return labels if labels.hasnans else labels.astype(np.int64)
    words = np.append(text.to_numpy(dtype=object, na_value=np.nan), np.nan)
    return pd.Series(words[codes], dtype=object, copy=False)


def clean_categorical(column: pd.Series) -> pd.Series:
    """Return a categorical with its levels in their order, trimmed if they are text."""
    levels = pd.Series(column.cat.categories)
    if types.infer_dtype(levels) != "string":
        return column
    text = clean_text(levels)
    if not text.hasnans and text.tolist() == levels.tolist():
        return column
    recoded, names = pd.factorize(text)
    codes = np.append(recoded, -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, list(names), ordered=column.cat.ordered))


def near_twins(labels: pd.Series) -> tuple[str, str] | None:
    """Return two labels that may be one typed in two ways, such as "Rural" and "rural"."""
    if not types.is_object_dtype(labels) or len(distinct := labels.unique()) > _MOST_COMPARED:
        return None
    seen: dict[str, str] = {}
    for label in distinct[pd.notna(distinct)]:
        key = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        if seen.setdefault(key, label) != label:
            return seen[key], label
    return None
