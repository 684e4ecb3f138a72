"""Numbers written as text, with a decimal point or a decimal comma."""

import numpy as np
import pandas as pd

from peersim.data.readers.cells import matches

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


def parse(text: pd.Series, mark: str) -> np.ndarray:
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
