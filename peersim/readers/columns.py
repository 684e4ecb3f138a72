"""Turn a stored column into ids, or into the numbers or words that a formula uses."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from itertools import chain
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from peersim.errors import DataError
from peersim.notes import Note
from peersim.readers.cells import (
    ANY_NUMBER,
    NEAR_NUMBER,
    THOUSANDS,
    TWO_READINGS,
    as_term,
    clean_text,
    evident_mark,
    factorize,
    label_text,
    matches,
    parse_numbers,
)
from peersim.readers.raw import RawData
from peersim.wording import option

_CODE = "[0-9]{1,3}"  # of an answer to a multiple choice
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
    numbers = parse_numbers(text, mark)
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


class DecimalMark:
    """Decides each column's decimal mark.

    It goes by the user's option, then the column itself, the other columns and the separator.
    """

    def __init__(self, raw: RawData, given: str | None, note: Callable[[Note], None]) -> None:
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
            cell = ",".join(pairs[0])
            self._note(
                Note.of("commas_as_decimals", cell=cell, column=header, term=as_term(header))
            )
        return mark

    def _has_commas(self, position: int) -> bool:
        """Whether the separator and the other columns speak for decimal commas, on balance."""
        others = self._others(position)
        return others.count(",") + (self._raw.separator == ";") > others.count(".")

    def _likeliest(self, position: int, header: str, text: pd.Series) -> str:
        own, lead = evident_mark(text)
        ambiguous = text[matches(text, TWO_READINGS)]
        if own:
            ambiguous = ambiguous[ambiguous.str.contains(THOUSANDS[own], regex=False)]
            if lead >= len(ambiguous):
                return own
        elif ambiguous.empty or 2 * matches(text, ANY_NUMBER).sum() < text.count():
            return "."  # the mark makes no difference, or these are words

        # One mistyped 2,5 must not turn a column of numbers like 1.234 into thousands, so a
        # column's slight evidence stands only if the rest of the file does not contradict it.
        example = max(ambiguous, key=lambda cell: "," in cell)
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
            self._note(Note.of("thousands_mark", cell=example, column=header, mark=THOUSANDS[mark]))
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
        for position in range(len(self._raw.headers[0].names)):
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
