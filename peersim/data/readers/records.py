"""Split text into records of fields, and keep the line on which each begins."""

import csv
import io
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from peersim.data.readers.cells import PADDING, TEXT
from peersim.data.readers.header import HEAD
from peersim.errors import DataError

_SEPARATORS = "\t;|,"  # the comma loses ties, because it also occurs inside numbers
_SAMPLE = 100_000  # characters in which the separator is sought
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

    def row(self, record: int) -> list[str]:
        """Return the fields of one record."""
        start = self.starts[record]
        return self.fields.iloc[start : start + self.widths[record]].tolist()

    def below(self, record: int) -> "Records":
        """Return the records after the given one."""
        rest = slice(record + 1, None)
        return Records(self.fields, self.starts[rest], self.widths[rest], self.lines[rest])

    def column(self, position: int) -> pd.Series:
        """Return the field at `position` of each record that is wide enough to have one."""
        return pd.Series(self.fields.array.take(self.starts[self.widths > position] + position))


def detect_separator(text: str) -> str:
    """Return the separator that splits the most of the first records into equally many fields."""

    def agreement(separator: str) -> int:
        reader = csv.reader(io.StringIO(text[:_SAMPLE], newline=""), delimiter=separator)
        widths = Counter(len(row) for row in islice(reader, HEAD) if len(row) > 1)
        return max(widths.values(), default=0)

    return max(_SEPARATORS, key=agreement)


def split(text: str, separator: str) -> Records:
    """Return the records of `text` that hold anything."""
    import pyarrow as pa
    import pyarrow.compute as pc

    lines: list[int] = []
    rows = _rows(text, separator, lines)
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


def _rows(text: str, separator: str, lines: list[int]) -> Iterator[list[str]]:
    """Yield each record's fields, and append the line on which it begins to `lines`."""
    # Strict, because an unclosed quotation mark would otherwise swallow the rows below it.
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for row in reader:
            lines.append(line)
            yield row
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"line {line} has a quotation mark that is not closed at the end of its field. "
            "Correct it, or check that the file is complete and that --sep is right."
        ) from None
