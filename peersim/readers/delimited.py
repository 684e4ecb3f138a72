"""Read CSV, TSV and other delimited text: decode it, split it into records, and find the table."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from peersim.errors import DataError
from peersim.notes import Note
from peersim.readers.cells import PADDING, TEXT, matches
from peersim.readers.layout import HEAD, TAIL, count_totals, find_headers, has_number, totals_note
from peersim.readers.raw import RawData, encoding_remedy
from peersim.settings import as_typed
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

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_NAMES_A_MEMBER = re.compile(
    r"(?!.*(school|class|group|room|team|pool))"
    r".*(id\b|\bid|\bn[or]?\b|num|code|key|name|obs|row|index|case|pupil|student|person|child)"
)

# With their weights. The comma loses ties, as it also occurs in numbers; spaces occur in any text.
_SEPARATORS = {"\t": 1, ";": 1, "|": 1, ",": 1, " ": 0.3}
_BATCH = 500  # records held as Python objects at a time


@dataclass(frozen=True)
class Records:
    """The non-empty records of a text file. They may differ in width."""

    fields: pd.Series  # every record's trimmed fields, end to end
    starts: np.ndarray  # (records,) the position of each record's first field
    widths: np.ndarray  # (records,)
    lines: np.ndarray  # (records,) counted from 1

    def __len__(self) -> int:
        return len(self.starts)

    def rows(self) -> list[list[str]]:
        spans = zip(self.starts, self.starts + self.widths, strict=True)
        return [self.fields.array[start:end].tolist() for start, end in spans]

    def places(self) -> list[str]:
        return [f"line {line}" for line in self.lines]

    def __getitem__(self, part: slice) -> "Records":
        return Records(self.fields, self.starts[part], self.widths[part], self.lines[part])

    def column(self, position: int) -> pd.Series:
        """Return the field at `position` of each record that is wide enough to have one."""
        return pd.Series(self.fields.array.take(self.starts[self.widths > position] + position))


def read_delimited(raw: bytes, sep: str | None, encoding: str | None) -> RawData:
    """Return the table in a text file, with every cell as text."""
    text, notes, undecoded = _decode(raw, encoding)
    records, separator = _split_records(text, sep)
    head = records[:HEAD].rows()
    found, start = find_headers(head, records[:HEAD].places())
    header = head[next(iter(found))]
    # A row of another width would put its names over the wrong columns.
    headers = [found[position] for position in found if len(head[position]) == len(header)]
    body = records[start:]
    totals = count_totals(body[-TAIL:].rows(), body.column, len(body))
    if totals:
        notes += (totals_note(body[-totals:].places()),)
        body = body[:-totals]
    if len(body):
        width = int(np.bincount(body.widths).argmax())
        if width == len(header) + 1 and header[-1] and _is_key(body.column(0)):
            header, note = _one_name_short(header, body)
            headers = [headers[0]._replace(names=header)]
            notes += (note,)
        _refuse_ragged(body, header, width, separator)
    return RawData(
        headers=headers,
        length=len(body),
        column=body.column,
        where=lambda row: f"line {body.lines[row]}",
        separator=separator,
        notes=notes,
        undecoded=undecoded,
    )


def _decode(raw: bytes, encoding: str | None) -> tuple[str, tuple[Note, ...], str | None]:
    """Return the text, any note, and what to do if U+FFFD stands for bytes that fit no encoding.

    Such bytes are not refused at once, since their column may go unused.
    """
    known = encoding or _evident_encoding(raw)
    sample = raw[:_SAMPLE].decode(known or "latin-1", errors="replace")
    if len(_CONTROL.findall(sample)) > len(sample) / 20:
        raise DataError(
            "this is a binary file of a kind that peersim does not read. "
            "Save the data as CSV, Excel, Stata, SPSS or Parquet."
        )
    encoding = known or "UTF-8"
    try:
        return raw.decode(encoding).removeprefix("\ufeff"), (), None
    except UnicodeDecodeError as error:
        if not (known or _NOT_WESTERN.search(raw) or _UTF8_LETTER.search(raw)):
            return raw.decode("cp1252"), (Note.of("windows_encoding"),), None
        if error.reason == "truncated data":
            raise DataError(f"it ends within a character of {encoding}: it is cut short.") from None
    text = raw.decode(encoding, errors="replace").removeprefix("\ufeff")
    return text, (), encoding_remedy(encoding, "" if known else _hint(raw))


def _hint(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(raw).best()
    return f" (perhaps {best.encoding})" if best else ""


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


def _is_key(cells: pd.Series) -> bool:
    """Whether the cells could name the rows: all different, and none empty or a measurement."""
    return len(cells) > 2 and cells.is_unique and not matches(cells, r"|-?[0-9]*[.,][0-9]+").any()


def _one_name_short(header: list[str], body: Records) -> tuple[list[str], Note]:
    """Return the header of rows that begin with a key and have one field more, and a note.

    R writes row names so. But if every last field is empty, the rows may just end in a separator,
    and only the first name can tell: a column of members' ids is a key too.
    """
    second = body.column(1)
    if (
        body.column(len(header)).eq("").all()
        and _NAMES_A_MEMBER.match(header[0].lower().replace("_", " "))
        and not (_is_key(second) and matches(second, "[0-9]+").all())
    ):
        return header, Note.of("empty_last_field", column=header[0])
    return ["", *header], Note.of("row_names", column=header[0])


def _refuse_ragged(body: Records, header: list[str], width: int, separator: str) -> None:
    """Refuse records whose fields may have slipped from under their names.

    The header and the body may differ by separators that end their lines, but the body's records
    must all have the usual `width`.
    """
    surplus = (body.column(position).ne("").any() for position in range(len(header), width))
    if any(header[width:]) or any(surplus):
        width = len(header)
    if (ragged := body.widths != width).any():
        first = int(ragged.argmax())
        found = body.widths[first]
        remedy = (
            "Complete or remove the line, and check that the file was not cut short"
            if found < width
            else "Put quotation marks round any value that contains the separator"
        )
        raise DataError(
            f"line {body.lines[first]} has {found} field{'' if found == 1 else 's'} where {width} "
            f"are expected. {remedy}; if the separator is not {separator!r}, give "
            f"{option('sep')}."
        )


def _split_records(text: str, sep: str | None) -> tuple[Records, str]:
    """Return the records of `text` that hold anything, and the separator, detected if need be."""
    source = io.StringIO(text, newline="").readlines()
    limit = csv.field_size_limit(2**31 - 1)
    try:
        separator = _detect_separator(source[: 10 * HEAD]) if sep is None else _separator(sep)
        return _records(source, separator), separator
    finally:
        csv.field_size_limit(limit)


def _separator(given: str) -> str:
    separator = _NAMED.get(given.lower(), given)
    if len(separator) != 1 or separator in '"\r\n':
        raise DataError(
            f"{option('sep')} must be one character, or 'tab' or 'space', not {as_typed(given)}."
        )
    return separator


def _detect_separator(source: list[str]) -> str:
    """Return the separator that splits the most of the first records into equally many fields."""

    def agreement(separator: str) -> float:
        reader = csv.reader(source, delimiter=separator)
        widths = Counter(len(row) for row in islice(reader, HEAD) if len(row) > 1)
        return max(widths.values(), default=0) * _SEPARATORS[separator]

    return max(_SEPARATORS, key=agreement)


def _records(source: list[str], separator: str) -> Records:
    import pyarrow as pa
    import pyarrow.compute as pc

    lines: list[int] = []
    rows = _rows(source, separator, lines)
    kind = pa.list_(pa.large_string())
    batches = iter(lambda: list(islice(rows, _BATCH)), [])
    records = pa.chunked_array((pa.array(batch, kind) for batch in batches), kind).combine_chunks()
    fields = pc.utf8_trim(records.flatten(), PADDING)
    bounds = records.offsets.to_numpy()
    filled_before = np.cumsum(np.append(False, pc.not_equal(fields, "")), dtype=np.int32)
    keep = np.diff(filled_before[bounds]) > 0
    return Records(
        fields=pd.Series(fields, dtype=TEXT),
        starts=bounds[:-1][keep],
        widths=np.diff(bounds)[keep],
        lines=np.array(lines, dtype=np.int64)[keep],
    )


def _rows(source: list[str], separator: str, lines: list[int]) -> Iterator[list[str]]:
    """Yield each record's fields, and append the line on which it begins to `lines`.

    A stray quotation mark must not swallow the rows below it. So a line is read by itself if its
    marks do not pair up, or if a pair holds nothing but lines that are whole rows of data.
    """
    done = width = 0
    while done < len(source):
        start, rest = done, map(source.__getitem__, range(done, len(source)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            for row in reader:
                end = start + reader.line_num
                if end > done + 1 and _are_rows(source[done:end], separator, width):
                    break
                if any(row):  # A sheet with a far cell is saved with a great many empty rows.
                    lines.append(done + 1)
                    yield row
                done = end
                width = len(row) or width
        if done < len(source):
            row = _alone(source[done], separator)
            done += 1
            width = len(row)
            lines.append(done)
            yield row


def _are_rows(lines: list[str], separator: str, width: int) -> bool:
    rows = (_alone(line, separator) for line in lines if line.strip())
    return all(len(row) == width and has_number([*map(str.strip, row)]) for row in rows)


def _alone(line: str, separator: str) -> list[str]:
    """Split one line, in which a mark may have no partner, or be escaped as R does it."""
    sep = re.escape(separator)
    rest = "" if line.count('"') % 2 else f'[^"{sep}]*'  # of the field, as in "Big" Jim
    field = rf' *(?:"((?:\\"|""|[^"])*)"({rest})|([^{sep}]*)){sep}'
    found = re.findall(field, line.rstrip("\r\n") + separator)
    return [re.sub(r'["\\]"', '"', quoted) + after + bare for quoted, after, bare in found]
