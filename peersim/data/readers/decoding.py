"""Turn the bytes of a text file into text."""

import codecs
import re

from peersim.errors import DataError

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


def decode(raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """Return the text, and a note if its encoding had to be guessed."""
    if encoding := encoding or _evident_encoding(raw):
        text = _decode_as(raw, encoding)
        _refuse_binary(text[:_SAMPLE])
        return text, ()
    _refuse_binary(raw[:_SAMPLE].decode("latin-1"))
    try:
        return raw.decode("utf-8"), ()
    except UnicodeDecodeError as error:
        if _NOT_WESTERN.search(raw) or _UTF8_LETTER.search(raw):
            raise DataError(
                f"line {_line_of(error, 'utf-8')} is not UTF-8, and the file does not look like "
                f"Windows-1252 either. Name its encoding with --encoding{_hint(raw)}, "
                "or save all of it as UTF-8."
            ) from None
    return raw.decode("cp1252"), ("Read as Windows-1252.",)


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


def _decode_as(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        raise DataError(
            f"line {_line_of(error, encoding)} is not valid {encoding}. The file is damaged or "
            "cut short, or has another encoding, which --encoding can name."
        ) from None
    except (LookupError, ValueError):
        raise DataError(
            f"--encoding '{encoding}' is not a known text encoding. "
            "Common ones are utf-8, utf-16, cp1252 and latin-1."
        ) from None


def _line_of(error: UnicodeDecodeError, encoding: str) -> int:
    before = error.object[: error.start].decode(encoding, errors="ignore")
    return len(re.findall(r"\r\n?|\n", before)) + 1


def _refuse_binary(sample: str) -> None:
    if len(_CONTROL.findall(sample)) > len(sample) / 20:
        raise DataError(
            "this is a binary file of a kind that peersim does not read. "
            "Save the data as CSV, Excel (.xlsx), Stata, SPSS or Parquet."
        )


def _hint(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(raw).best()
    return f" (perhaps {best.encoding})" if best else ""
