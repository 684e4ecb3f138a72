"""Printing where standard output lacks the field's signs, as a file or a pipe does on Windows."""

import sys
import unicodedata
from typing import Self

_IN_ASCII = {
    "−": "-",
    "–": "-",
    "∞": "inf",
    "∪": "U",
    "√": "sqrt",
    "×": "x",
    "·": "*",
    "≤": "<=",
    "≥": ">=",
    "λ": "lambda",  # Unicode's name for it is "lamda".
}
_GREEK = "GREEK SMALL LETTER "


class Printable(str):
    """Text that is all there, but is spelt out when printed if it has to be."""

    printed: str | None  # what to print then, if that was laid out by itself

    def __new__(cls, text: str, printed: str | None = None) -> Self:
        own = super().__new__(cls, str.__str__(text))  # `str(text)` could spell it out.
        own.printed = printed or getattr(text, "printed", None)
        return own

    def __str__(self) -> str:
        text = super().__str__()
        return text if can_print(text) else spelt_out(self.printed or text)

    def __repr__(self) -> str:
        return spelt_out(super().__repr__())


def printing_safely(text: str) -> str:
    """The same text. It stays a plain `str` wherever it can be printed as one."""
    return text if can_print(text) else Printable(text)


def spelt_out(text: str) -> str:
    """Write in ASCII each sign that standard output lacks."""
    if can_print(text):
        return text
    return "".join(sign if can_print(sign) else _spelling(sign) for sign in text)


def can_print(text: str) -> bool:
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeError, LookupError):
        return False
    return True


def _spelling(sign: str) -> str:
    name = unicodedata.name(sign, "")
    if sign in _IN_ASCII:
        return _IN_ASCII[sign]
    if name.startswith(_GREEK):
        return name.removeprefix(_GREEK).lower()
    plain = unicodedata.normalize("NFKC", sign)  # such as 2 for ₂
    return plain.encode("ascii", "backslashreplace").decode()
