"""Turn the bytes of a text file into text."""

import codecs
import re
from typing import NamedTuple

from peersim.errors import DataError
from peersim.notes import Note
from peersim.wording import option

_MARKS = {  # UTF-32 comes first, because its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE = 8192
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
# Bytes that Windows-1252 lacks, or more non-ASCII letters in a row than Western words have.
_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\x9f\xa1-\xff]{4}")
# An accented letter, a dash or a quotation mark in UTF-8; gibberish in Windows-1252.
_UTF8_LETTER = re.compile(rb"[\xc3\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")


class Decoded(NamedTuple):
    text: str
    notes: tuple[Note, ...] = ()
    undecoded: str | None = None  # the problem and its remedy, if U+FFFD stands for some bytes


def decode(raw: bytes, encoding: str | None) -> Decoded:
    """Return the text. Bytes that fit no encoding are replaced: their column may go unused."""
    known = encoding or _evident_encoding(raw)
    _refuse_binary(raw[:_SAMPLE].decode(known or "latin-1", errors="replace"))
    encoding = known or "UTF-8"
    try:
        return Decoded(raw.decode(encoding).removeprefix("\ufeff"))
    except UnicodeDecodeError as error:
        if not (known or _NOT_WESTERN.search(raw) or _UTF8_LETTER.search(raw)):
            return Decoded(raw.decode("cp1252"), (Note.of("windows_encoding"),))
        if error.reason == "truncated data":
            raise DataError(f"it ends within a character of {encoding}: it is cut short.") from None
    text = raw.decode(encoding, errors="replace").removeprefix("\ufeff")
    return Decoded(text, undecoded=encoding_remedy(encoding, "" if known else _hint(raw)))


def encoding_remedy(encoding: str, hint: str = "") -> str:
    """Say what to do about text that `encoding` could not decode."""
    return (
        f"The text is not valid {encoding}. Name the file's encoding with {option('encoding')}"
        f"{hint}, or save all of it as UTF-8."
    )


def require_known(encoding: str) -> None:
    """Refuse a name that is not one of Python's text encodings."""
    try:
        b"text".decode(encoding, errors="replace")
    except (LookupError, ValueError):
        raise DataError(
            f"{option('encoding', encoding)} is not a known text encoding. "
            "Common ones are utf-8, utf-16, cp1252 and latin-1."
        ) from None


def _evident_encoding(raw: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark, or by the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:_SAMPLE:2], raw[1:_SAMPLE:2]
    for encoding, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _refuse_binary(sample: str) -> None:
    if len(_CONTROL.findall(sample)) > len(sample) / 20:
        raise DataError(
            "this is a binary file of a kind that peersim does not read. "
            "Save the data as CSV, Excel, Stata, SPSS or Parquet."
        )


def _hint(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(raw).best()
    return f" (perhaps {best.encoding})" if best else ""
