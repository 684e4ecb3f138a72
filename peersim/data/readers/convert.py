"""Turn a stored column into ids, or into the numbers or words that a formula uses."""

from collections.abc import Callable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from peersim.data.readers.cells import as_term, clean_text, factorize, matches
from peersim.data.readers.numerals import ANY_NUMBER, NEAR_NUMBER, parse
from peersim.errors import DataError
from peersim.wording import option

_INTEGER = "0|-?[1-9][0-9]{0,17}"  # fits int64, and is written back exactly as it was read
_LARGEST_EXACT = 2**53
_PROBE = 1000  # rows that rule out most columns as whole numbers without a full pass

# Gives the decimal mark, from a column's distinct cells of text and its distinct stored numbers.
_MarkOf = Callable[[pd.Series, pd.Series], str]


def to_labels(column: pd.Series) -> pd.Series:
    """Return `column` as labels: two cells share one only if they are the same once trimmed."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _clean_categorical(column)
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


def _clean_categorical(column: pd.Series) -> pd.Series:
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


def to_values(
    column: pd.Series, header: str, where: Callable[[int], str], mark_of: _MarkOf
) -> pd.Series:
    """Return `column` as int64, float64, words or a categorical; refuse anything in between."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _clean_categorical(column)
    if types.is_complex_dtype(column):
        raise DataError(f"column '{header}' holds complex numbers. Give real ones.")
    if types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        values = _stored_numbers(column)
    else:
        values = _read_cells(column, header, where, mark_of)
    if values.dtype == float:
        if (infinite := np.isinf(values)).any():
            raise DataError(
                f"column '{header}' has an infinite value at {where(int(infinite.argmax()))}. "
                "Correct it, or make it missing to leave the row out."
            )
        if _all_whole(values[:_PROBE]) and _all_whole(values):
            values = values.astype(np.int64)
    return pd.Series(values, dtype=values.dtype, copy=False)


def _all_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.rint(numbers)).all() and np.abs(numbers).max() <= _LARGEST_EXACT)


def _stored_numbers(column: pd.Series) -> np.ndarray:
    """Return a numeric column as int64 or float64, without a copy if it is one of them."""
    if isinstance(column.dtype, np.dtype):
        exact = np.can_cast(column.dtype, np.int64)
        return column.to_numpy(dtype=np.int64 if exact else np.float64)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def _read_cells(
    column: pd.Series, header: str, where: Callable[[int], str], mark_of: _MarkOf
) -> np.ndarray:
    """Return a column of text or of mixed cells as floats, or else as words."""
    codes, cells = factorize(column)
    stored = np.zeros(len(cells), dtype=bool)  # cells that are numbers already
    if types.is_object_dtype(cells):
        stored[:] = [isinstance(cell, Real | Decimal | np.bool_) for cell in cells]
    text = clean_text(cells.mask(stored) if stored.any() else cells)
    mark = mark_of(text, cells[stored])
    numbers = parse(text, mark)
    if stored.any():
        numbers[stored] = cells[stored].to_numpy(dtype=float)

    stray = np.isnan(numbers) & text.notna().to_numpy()
    if not stray.any():
        return np.append(numbers, np.nan)[codes]  # the code -1 takes the appended NaN
    numeric = ~np.isnan(numbers) | matches(text, NEAR_NUMBER)
    is_time = column.dtype.kind in "mM"
    if not is_time and _are_words(codes, numeric, stray & ~numeric):
        return np.append(clean_text(cells).to_numpy(dtype=object, na_value=np.nan), np.nan)[codes]
    first = int(stray.argmax())
    raise DataError(
        f"column '{header}' has '{text[first][:40]}' at {where(int(np.argmax(codes == first)))}, "
        f"which is not a number{_mark_remark(text[first : first + 1], mark)}. Correct it or make "
        f"it missing; if the column is meant as categories, write C({as_term(header)})."
    )


def _are_words(codes: np.ndarray, numeric: np.ndarray, words: np.ndarray) -> bool:
    """Tell whether words outnumber numbers, both among the rows and among the distinct cells."""
    rows = np.bincount(codes[codes >= 0], minlength=len(words))
    return bool(rows[words].sum() > rows[numeric].sum() and words.sum() > numeric.sum())


def _mark_remark(cell: pd.Series, mark: str) -> str:
    """Explain the refusal of a cell that would be a number under the other decimal mark."""
    if matches(cell, ANY_NUMBER).all():
        return f" if the decimal mark is '{mark}' ({option('decimal')} sets it)"
    return ""
