"""Numbers written as text, with a decimal point or a decimal comma."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from peersim.data.readers.cells import as_term, clean_text, label_text, matches
from peersim.data.readers.raw import RawData
from peersim.errors import DataError
from peersim.wording import option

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

_CODE = "[0-9]{1,3}"  # of an answer to a multiple choice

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


class DecimalMark:
    """Asks, in turn, the user's option, the column itself, the other columns and the separator."""

    def __init__(self, raw: RawData, given: str | None, note: Callable[[str], None]) -> None:
        self._raw = raw
        self._given = given
        self._note = note

    def of(self, position: int, header: str, text: pd.Series, stored: pd.Series) -> str:
        """Return the mark of a column, or refuse to guess.

        Its distinct cells are the `text` and the numbers that are `stored` as such.
        """
        mark = self._given or self._likeliest(position, header, text)
        pairs = _pairs_of_codes(text)
        is_guess = bool(pairs) and mark == "," and not self._given
        is_out_of_place = is_guess and not self._has_commas(position)
        if is_out_of_place or _are_answers(pairs, chain(text, stored)):
            self._note(
                f"Took cells such as '{','.join(pairs[0])}' (column '{header}') for numbers. If"
                " they list several answers, make a dummy for each answer, or write"
                f" C({as_term(header)}) for one for each combination."
            )
        return mark

    def _has_commas(self, position: int) -> bool:
        """Whether the separator and the other columns speak for decimal commas, on balance."""
        others = self._others(position)
        return others.count(",") + (self._raw.separator == ";") > others.count(".")

    def _likeliest(self, position: int, header: str, text: pd.Series) -> str:
        own, lead = evident_mark(text)
        doubtful = text[matches(text, TWO_READINGS)]
        if own:
            doubtful = doubtful[doubtful.str.contains(THOUSANDS[own], regex=False)]
            if lead >= len(doubtful):
                return own
        elif doubtful.empty or 2 * matches(text, ANY_NUMBER).sum() < text.count():
            return "."  # the mark makes no difference, or these are words

        # One mistyped 2,5 must not turn a column of numbers like 1.234 into thousands, so a
        # column's slight evidence stands only if the rest of the file does not contradict it.
        example = max(doubtful, key=lambda cell: "," in cell)
        others = set(self._others(position))
        implied = self._implied(example, others)
        mark = implied if others else implied or own
        if mark is None or own not in (None, mark):
            raise DataError(
                f"column '{header}' is ambiguous: the mark in '{example}' may set off decimals or "
                "thousands, and the rest of the data does not settle it. "
                f"Give {option('decimal', '.')} or {option('decimal', ',')} to name the mark."
            )
        unusual = mark == "," and self._raw.separator != ";"
        if not own and THOUSANDS[mark] in example and (unusual or not others):
            self._note(
                f"Took the mark in '{example}' (column '{header}') to set off thousands; "
                f"give {option('decimal', THOUSANDS[mark])} if it is the decimal mark."
            )
        return mark

    def _implied(self, example: str, others: set[str]) -> str | None:
        """Return the mark that the separator and the other columns' marks imply for `example`."""
        separator = self._raw.separator
        if separator == ",":
            # Decimal commas are too rare in such a file to be inferred from another column.
            return "." if "," not in others or ("." in others and "." in example) else None
        if others:
            return next(iter(others)) if len(others) == 1 else None
        return "." if separator != ";" and "." in example else None

    def _others(self, position: int) -> list[str]:
        """The marks of the other columns that show theirs."""
        return [mark for other, mark in self._evident.items() if other != position]

    @cached_property
    def _evident(self) -> dict[int, str]:
        """The mark of each column of text that shows it, by position."""
        found = {}
        for position in range(len(self._raw.headers)):
            with suppress(Exception):  # an unreadable column is refused only when it is asked for
                text = _text_cells(self._raw.column(position))
                mark, _ = evident_mark(text)
                if mark == "." or (mark and not _are_answers(_pairs_of_codes(text), text)):
                    found[position] = mark
        return found


def _pairs_of_codes(text: pd.Series) -> list[list[str]]:
    """Return the cells like "1,3", split, if the column holds only those and codes like "2"."""
    is_pair = matches(text, f"{_CODE},{_CODE}")
    if not is_pair.any() or is_pair.sum() + matches(text, _CODE).sum() < text.count():
        return []
    pairs = [cell.split(",") for cell in text[is_pair].unique()]
    return pairs if all(first != second for first, second in pairs) else []


def _are_answers(pairs: list[list[str]], cells: Iterable[object]) -> bool:
    """Whether most codes after a comma also fill a cell alone, as in a multiple choice."""
    later = {second for _, second in pairs}
    if later <= {"5"}:  # a scale of half points
        return False
    return 2 * len(later.intersection(map(label_text, cells))) > len(later)


def _text_cells(column: pd.Series) -> pd.Series:
    """Return the cells that are stored as text; stored numbers say nothing of the mark."""
    if pd.api.types.is_object_dtype(column):
        return clean_text(column[[isinstance(cell, str) for cell in column]])
    return clean_text(column if pd.api.types.is_string_dtype(column) else column.iloc[:0])
