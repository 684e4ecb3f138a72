"""The text of cells: trimming, marks for missing values, and numbers under either decimal mark."""

import unicodedata

import numpy as np
import pandas as pd

TEXT = "string[pyarrow]"
PADDING = " \t\r\n\0\x1a\u00a0\u2009\u200b\u202f\u3000\ufeff"
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's extended codes
)

_SIGN = "[-+−]?"
_GAP = " '’\u00a0\u2009\u202f"  # these set thousands apart under either decimal mark
THOUSANDS = {".": ",", ",": "."}
_WORDS = {"true": 1.0, "false": 0.0}


def _pattern(mark: str) -> str:
    thousands = THOUSANDS[mark]
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:[{thousands}][0-9]{{3}})+|(?:[{_GAP}][0-9]{{3}})+)"
    digits = rf"(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return rf"{_SIGN}(?:{digits})(?:[eE]{_SIGN}[0-9]+)?"


NUMBER = {mark: _pattern(mark) for mark in THOUSANDS}
ANY_NUMBER = "|".join(NUMBER.values())

# 1.234 and 1,234 are numbers under both decimal marks, a thousand times apart.
TWO_READINGS = rf"{_SIGN}[1-9][0-9]{{0,2}}[.,][0-9]{{3}}(?:[eE]{_SIGN}[0-9]+)?"


# Not numbers, yet hardly the names of categories: 12%, $5, (3), 2020-01-31, 1.5 kg.
NEAR_NUMBER = r"[-+−–(<>~$€£¥ ]*[0-9][-+−–0-9.,:/()%$€£¥TZ* \xa0]*|.*[0-9][.,][0-9].*"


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


def parse_numbers(text: pd.Series, mark: str) -> np.ndarray:
    """Return the cells as correctly rounded floats, with NaN for those that are not numbers."""
    numbers = np.full(len(text), np.nan)
    valid = matches(text, NUMBER[mark])
    plain = (
        text[valid]
        .str.replace(f"[{THOUSANDS[mark]}{_GAP}]", "", regex=True)
        .str.replace(",", ".", regex=False)
        .str.replace("−", "-", regex=False)
    )
    numbers[valid] = plain.astype("float64[pyarrow]").to_numpy(dtype=float)
    words = text[~valid].str.lower()
    spelt = words.map(_WORDS).to_numpy(dtype=float, na_value=np.nan)
    numbers[~valid] = np.where(matches(words, f"{_SIGN}(?:inf|infinity|∞)"), np.inf, spelt)
    return numbers


def evident_mark(text: pd.Series) -> tuple[str | None, int]:
    """Return the decimal mark, if any, that makes more of the cells numbers, and how many more."""
    point, comma = (int(matches(text, NUMBER[mark]).sum()) for mark in ".,")
    if point == comma or 2 * max(point, comma) < text.count():
        return None, 0
    return "." if point > comma else ",", abs(point - comma)
