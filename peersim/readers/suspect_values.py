"""Signs that a column is not what its user thinks: rounded ids, codes for no answer, and typos."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from peersim.notes import Note
from peersim.readers.cells import label_text

_MOST_COMPARED = 1000  # with more labels than this, near twins are expected
_SCIENTIFIC = re.compile(r"[1-9](?:[.,]([0-9]+))?[eE]\+([0-9]+)")
_NO_ANSWER = re.compile(
    r"\b(missing|refus(ed|al|e|é)?|unknown|unassigned|unanswered|inapplicable|omitted|skip(ped)?"
    r"|(do ?n.?t|do(es)? not|doesn.t|can.?t) (know|say|remember)"
    r"|(no|non|invalid).?(answer|response|data|class)"
    r"|not (applicable|available|answered|ascertained|asked|assigned|known|stated|reported|recorded"
    r"|tested|administered|in universe)|(prefer not|declined) to (say|answer|state)"
    r"|keine angabe|weiß nicht|verweigert|ne sait pas|manquant|no sabe|no contesta|não sabe)"
    r"( (to answer|values?|data|id))?\b"
)
_CONVENTIONAL_CODE = re.compile(r"-[0-9]+|9+[0-9]?|77+|88+")  # as in -1, 98, 999


def rounding_evidence(labels: pd.Series, cells: pd.Series) -> Note | None:
    """Say why these ids look rounded, if they do. `cells` are the same, as they were stored."""
    if labels.dtype.kind in "iuf" and not ((labels >= 2**24) | (labels <= -(2**24))).any():
        return None
    distinct = labels.dropna().drop_duplicates()
    text = [label_text(label).removeprefix("-") for label in distinct]
    ids = [int(cell) for cell in text if cell.isdecimal() and len(cell) < 39]  # float32's range
    if shortened := _shortened(text, digits=len(str(max(ids, default=0)))):
        return Note.of("ids_with_exponents", example=shortened)

    # Numbers that were once floats still show it, since a float skips most large whole numbers.
    stored = np.asarray(cells[distinct.index].infer_objects()).dtype
    for kind, digits in ((np.float32, 7), (np.float64, 15)):
        large = [i for i in ids if i >= 2 ** (np.finfo(kind).nmant + 1)]
        telling = stored == kind or sum(i % 10 != 0 for i in large) >= 10
        if large and telling and all(int(kind(i)) == i for i in large):
            return Note.of("ids_in_floats", digits=digits, largest=max(large))
    # A spreadsheet keeps 15 digits, and shows 6 of a number that has 12 or more.
    for kept, length in ((15, 16), (6, 12)):
        large = [i for i in ids if i >= 10 ** (length - 1)]
        if len(large) > 2 and all(len(str(i).rstrip("0")) <= kept for i in large):
            return Note.of("ids_ending_in_zeros", digits=kept, example=large[0])
    return None


def _shortened(text: list[str], digits: int) -> str | None:
    """Return an id in scientific notation that hides digits. Other ids have up to `digits`."""
    for match in filter(None, map(_SCIENTIFIC.fullmatch, text)):
        cell, decimals, exponent = match[0], len(match[1] or ""), int(match[2])
        # R writes a round number so where that is shorter, and its neighbours in full.
        from_r = "e" in cell and len(cell) <= exponent <= min(digits, 14)
        if decimals < exponent and not from_r and (decimals or exponent > 10):
            return cell
    return None


def non_answers(column: pd.Series, labels: Mapping[Any, str]) -> dict[Any, Note]:
    """Describe each value of the column that seems to stand for "Refused", "Missing" or the like.

    `labels` are its value labels. Words are their own labels.
    """
    if not labels and types.is_numeric_dtype(column):
        return {}
    counts = column.value_counts(sort=False)
    named = {label_text(code): label for code, label in labels.items()}
    rows = {value: count for value, count in counts.items() if count}
    plain = [value for value in rows if label_text(value) not in named]
    mostly_numbers = types.is_numeric_dtype(column) and 2 * len(plain) > len(rows)
    found = {}
    for value, count in rows.items():
        code = label_text(value)
        if (label := named.get(code)) is None:
            if isinstance(value, str) and _says_no_answer(value):
                found[value] = Note.of("word_in_rows", word=value, rows=count)
        elif _says_no_answer(label) or (
            _CONVENTIONAL_CODE.fullmatch(code)
            and (
                _NO_ANSWER.search(label.casefold())
                or label.casefold() in ("dk", "na", "n/a", "niu")
                or (mostly_numbers and code not in label and _stands_apart(value, plain))
            )
        ):
            found[value] = Note.of("code_in_rows", code=code, label=label, rows=count)
    return found


def _says_no_answer(label: str) -> bool:
    """Whether a label, or a part of one such as "9. Refused/blank", says no more than that."""
    label = label.casefold().replace("_", " ")
    if not _NO_ANSWER.search(label):
        return False
    parts = re.split(r"[/,;:(]| or | - ", label)
    return any(_NO_ANSWER.fullmatch(part.strip(" .-)[]0123456789")) for part in parts)


def _stands_apart(code: float, others: list[float]) -> bool:
    """Whether a labelled code is no step on the scale of the unlabelled values, nor its end."""
    is_measured = any(value % 1 for value in others)
    return is_measured or code < 0 <= min(others) or not min(others) - 1 <= code <= max(others) + 1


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


def is_single(values: np.ndarray) -> bool:
    """Whether the values are fractions that four bytes hold exactly."""
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all() and (values % 1).any())
