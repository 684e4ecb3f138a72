"""The text of cells: trimming, marks for missing values, and how labels are shown."""

import unicodedata

import numpy as np
import pandas as pd

TEXT = "string[pyarrow]"
PADDING = " \t\r\n\0\x1a\u00a0\u2009\u200b\u202f\u3000\ufeff"
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's extended codes
)


def label_text(value: object) -> str:
    """Return a label as parameter names show it: 1.0 as "1", "01" as "01"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_term(header: str) -> str:
    """Return a column's name as a formula has it."""
    return header if header.isidentifier() else f"`{header}`"


def clean_text(cells: pd.Series) -> pd.Series:
    """Return the cells as trimmed text with composed accents, and NA where they are missing."""
    if not isinstance(cells.dtype, pd.StringDtype):
        cells = cells.astype(object).map(label_text, na_action="ignore")
    text = cells.astype(TEXT).str.strip(PADDING)
    if (accented := ~matches(text, r"[\x00-\x7f]*") & text.notna().to_numpy()).any():
        composed = text.to_numpy(dtype=object)
        composed[accented] = [unicodedata.normalize("NFC", cell) for cell in composed[accented]]
        text = pd.Series(composed, index=text.index, dtype=TEXT)
    return text.mask(text.isin(MISSING))


def matches(text: pd.Series, pattern: str) -> np.ndarray:
    """Return which cells match `pattern` from end to end. Missing ones do not."""
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool, na_value=False)


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Return each row's code (-1 if missing) and the distinct cells, in order of appearance."""
    codes, distinct = pd.factorize(column)
    return codes, pd.Series(distinct, dtype=distinct.dtype)
