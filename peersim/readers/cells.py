"""Turn a column's cells into ids, or into the numbers or words that a formula uses."""

import unicodedata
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
from peersim.readers.raw import RawData
from peersim.wording import option

TEXT = "string[pyarrow]"
PADDING = " \t\r\n\0\x1a\u00a0\u2009\u200b\u202f\u3000\ufeff"
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's extended codes
)

_SIGN = "[-+−]?"
_GAP = " '’\u00a0\u2009\u202f"  # these set thousands apart under either decimal mark
_THOUSANDS = {".": ",", ",": "."}
_WORDS = {"true": 1.0, "false": 0.0}


def _pattern(mark: str) -> str:
    thousands = _THOUSANDS[mark]
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:[{thousands}][0-9]{{3}})+|(?:[{_GAP}][0-9]{{3}})+)"
    digits = rf"(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return rf"{_SIGN}(?:{digits})(?:[eE]{_SIGN}[0-9]+)?"


_NUMBER = {mark: _pattern(mark) for mark in _THOUSANDS}
ANY_NUMBER = "|".join(_NUMBER.values())

# 1.234 and 1,234 are numbers under both decimal marks, a thousand times apart.
_TWO_READINGS = rf"{_SIGN}[1-9][0-9]{{0,2}}[.,][0-9]{{3}}(?:[eE]{_SIGN}[0-9]+)?"

# Not numbers, yet hardly the names of categories: 12%, $5, (3), 2020-01-31, 1.5 kg.
_NEAR_NUMBER = r"[-+−–(<>~$€£¥ ]*[0-9][-+−–0-9.,:/()%$€£¥TZ* \xa0]*|.*[0-9][.,][0-9].*"

# #REF!, #DIV/0!, #NAME? and their translations; a column too narrow; LibreOffice's codes.
_SPREADSHEET_ERROR = r"\s*(#[^\s#]+[!?]|#N/?[BDV]|#GETTING_DATA|###+|Err:[0-9]{3})\s*"

_CODE = "[0-9]{1,3}"  # of an answer to a multiple choice
_INTEGER = "0|-?[1-9][0-9]{0,17}"  # fits int64, and is written back exactly as it was read
_LARGEST_EXACT = 2**53
_PROBE = 1000  # rows that rule out most columns as whole numbers without a full pass


def label_text(value: object) -> str:
    """Return a label as parameter names show it: 1.0 as "1", "01" as "01"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_term(header: str) -> str:
    """Return a column's name as a formula has it."""
    return header if header.isidentifier() else f"`{header}`"


def _clean_text(cells: pd.Series) -> pd.Series:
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


def _factorize(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Return each row's code (-1 if missing) and the distinct cells, in order of appearance."""
    codes, distinct = pd.factorize(column)
    return codes, pd.Series(distinct, dtype=distinct.dtype)


def parse_numbers(text: pd.Series, mark: str) -> np.ndarray:
    """Return the cells as correctly rounded floats, with NaN for those that are not numbers."""
    numbers = np.full(len(text), np.nan)
    valid = matches(text, _NUMBER[mark])
    plain = (
        text[valid]
        .str.replace(f"[{_THOUSANDS[mark]}{_GAP}]", "", regex=True)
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
    point, comma = (int(matches(text, _NUMBER[mark]).sum()) for mark in ".,")
    if point == comma or 2 * max(point, comma) < text.count():
        return None, 0
    return "." if point > comma else ",", abs(point - comma)


def refuse_broken_cells(column: pd.Series, raw: RawData) -> None:
    """Refuse a spreadsheet's errors and undecoded text, which would pass for labels."""
    if types.is_numeric_dtype(column):
        return
    codes, cells = _factorize(column)
    text = cells.astype(str)
    broken = {_SPREADSHEET_ERROR: "It is a spreadsheet's error. Correct it or delete it."}
    if raw.undecoded:
        broken["(?s:.*)\ufffd(?s:.*)"] = raw.undecoded
    for pattern, remedy in broken.items():
        if (found := matches(text.astype(TEXT), pattern)).any():
            cell = _quote_first(found, text, codes, raw)
            raise DataError(f"column '{column.name}' has {cell}. {remedy}")


def to_labels(column: pd.Series) -> pd.Series:
    """Return `column` as labels: two cells share one only if they are the same once trimmed."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _clean_categorical(column)
    if types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        return column
    codes, cells = _factorize(column)
    text = _clean_text(cells)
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
    text = _clean_text(levels)
    if not text.hasnans and text.tolist() == levels.tolist():
        return column
    recoded, names = pd.factorize(text)
    codes = np.append(recoded, -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, list(names), ordered=column.cat.ordered))


def to_values(column: pd.Series, raw: RawData, mark_of: Callable[..., str]) -> pd.Series:
    """Return `column` as int64, float64, words or a categorical; refuse anything in between.

    `mark_of` gives the decimal mark, from the distinct cells of text and the stored numbers.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _clean_categorical(column)
    if types.is_complex_dtype(column):
        raise DataError(f"column '{column.name}' holds complex numbers. Give real ones.")
    if not (types.is_numeric_dtype(column) or types.is_bool_dtype(column)):
        values = _read_cells(column, raw, mark_of)
    elif isinstance(column.dtype, np.dtype):  # It is not copied if it has one of these types.
        exact = np.can_cast(column.dtype, np.int64)
        values = column.to_numpy(dtype=np.int64 if exact else np.float64)
    else:
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if values.dtype == float:
        if (infinite := np.isinf(values)).any():
            where = raw.where(int(infinite.argmax()))
            raise DataError(
                f"column '{column.name}' has an infinite value at {where}. "
                "Correct it, or make it missing to leave the row out."
            )
        if _all_whole(values[:_PROBE]) and _all_whole(values):
            values = values.astype(np.int64)
    return pd.Series(values, dtype=values.dtype, copy=False)


def _all_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.rint(numbers)).all() and np.abs(numbers).max() <= _LARGEST_EXACT)


def _read_cells(column: pd.Series, raw: RawData, mark_of: Callable[..., str]) -> np.ndarray:
    """Return a column of text or of mixed cells as floats, or else as words."""
    codes, cells = _factorize(column)
    stored = np.zeros(len(cells), dtype=bool)  # cells that are numbers already
    if types.is_object_dtype(cells):
        stored[:] = [isinstance(cell, Real | Decimal | np.bool_) for cell in cells]
    text = _clean_text(cells.mask(stored) if stored.any() else cells)
    mark = mark_of(text, cells[stored])
    numbers = parse_numbers(text, mark)
    if stored.any():
        numbers[stored] = cells[stored].to_numpy(dtype=float)

    stray = np.isnan(numbers) & text.notna().to_numpy()
    if not stray.any():
        return np.append(numbers, np.nan)[codes]  # the code -1 takes the appended NaN
    numeric = ~np.isnan(numbers) | matches(text, _NEAR_NUMBER)
    words = stray & ~numeric
    rows = np.bincount(codes[codes >= 0], minlength=len(cells))
    # Words must outnumber numbers, both among the rows and among the distinct cells.
    are_words = rows[words].sum() > rows[numeric].sum() and words.sum() > numeric.sum()
    if are_words and column.dtype.kind not in "mM":  # Times are not words.
        return np.append(_clean_text(cells).to_numpy(dtype=object, na_value=np.nan), np.nan)[codes]
    proviso = ""
    if matches(text[stray], ANY_NUMBER)[0]:
        proviso = f" if the decimal mark is '{mark}' ({option('decimal')} sets it)"
    raise DataError(
        f"column '{column.name}' has {_quote_first(stray, text, codes, raw)}, which is not a"
        f" number{proviso}. Correct it or make it missing; if the column is meant as categories,"
        f" write C({as_term(column.name)})."
    )


def _quote_first(is_bad: np.ndarray, text: pd.Series, codes: np.ndarray, raw: RawData) -> str:
    """Quote the first bad one of a column's distinct cells, and say where it first occurs."""
    first = int(is_bad.argmax())
    return f"'{text[first][:40]}' at {raw.where(int(np.argmax(codes == first)))}"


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
        ambiguous = text[matches(text, _TWO_READINGS)]
        if own:
            ambiguous = ambiguous[ambiguous.str.contains(_THOUSANDS[own], regex=False)]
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
        if not own and _THOUSANDS[mark] in example and (unusual or not others):
            self._note(
                Note.of("thousands_mark", cell=example, column=header, mark=_THOUSANDS[mark])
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
    if types.is_object_dtype(column):
        return _clean_text(column[[isinstance(cell, str) for cell in column]])
    return _clean_text(column if types.is_string_dtype(column) else column.iloc[:0])
