"""A table's content and structure, free of any format.

Its text is made of strings and phrases, such as notes, which are always escaped, and of symbols,
which never are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from peersim.wording import Phrase


@dataclass(frozen=True)
class Symbol:
    """Trusted markup, such as `Symbol("λ", r"$\\lambda$")`. Never build one from users' text."""

    text: str
    latex: str
    html: str | None = None


Text: TypeAlias = "str | Phrase | Symbol | tuple[Text, ...]"
Row = Sequence[Text]


def parts(text: Text) -> Iterator[str | Symbol]:
    """Yield the strings and symbols of `text`, in order."""
    if isinstance(text, tuple):
        for part in text:
            yield from parts(part)
    else:
        yield str(text) if isinstance(text, Phrase) else text


def spell(text: Text, string: Callable[[str], str], symbol: Callable[[Symbol], str]) -> str:
    """Concatenate the parts of `text`, each converted by the function for its kind."""
    return "".join(string(part) if isinstance(part, str) else symbol(part) for part in parts(text))


def plain(text: Text) -> str:
    """Return `text` without markup."""
    return spell(text, str, lambda symbol: symbol.text)


def join(separator: str, texts: Iterable[Text]) -> Text:
    """Put `separator` between those of `texts` that are not empty."""
    joined = tuple(part for text in texts if plain(text) for part in (separator, text))[1:]
    return joined[0] if len(joined) == 1 else joined


@dataclass(frozen=True)
class Panel:
    """Rows under an optional title. The first cell of a row is its label."""

    title: "Text | None"
    rows: Sequence[Row]


@dataclass(frozen=True)
class Table:
    """Panels of rows under shared headings.

    Each row of `spanners` sits above `columns` and holds (heading, width) pairs that cover all the
    columns. `number` is the table's number in a series. The first `label_columns` columns name
    a row, and are repeated if the table has to be split. `centred` is for columns that mix
    numbers with words, as when each is one fit. `label` is LaTeX's key for it. With
    `has_nested_rows`, print does not repeat the outer labels from one row to the next.
    """

    title: Text
    columns: Sequence[Text]
    panels: Sequence[Panel]
    spanners: Sequence[Sequence[tuple[Text, int]]] = ()
    notes: Sequence[Text] = ()
    number: int | None = None
    label_columns: int = 1
    centred: bool = False
    label: str = ""
    has_nested_rows: bool = False

    def __post_init__(self) -> None:
        widths = {len(row) for row in self.rows}
        widths |= {sum(width for _, width in row) for row in self.spanners}
        wrong = widths - {len(self.columns)}
        if wrong:
            raise ValueError(f"A row covers {min(wrong)} columns of {len(self.columns)}.")

    @property
    def rows(self) -> list[Row]:
        return [row for panel in self.panels for row in panel.rows]

    @property
    def heading(self) -> Text:
        """The title, after the number if there is one."""
        return self.title if self.number is None else (f"Table {self.number}. ", self.title)

    def with_cells(self, write: Callable[[Text], Text]) -> "Table":
        """The same table, with each cell and heading of a column written anew."""
        return replace(
            self,
            columns=list(map(write, self.columns)),
            panels=[
                replace(p, rows=[list(map(write, row)) for row in p.rows]) for p in self.panels
            ],
            spanners=[[(write(text), width) for text, width in row] for row in self.spanners],
        )

    def flat_columns(self) -> list[Text]:
        """Each column's heading after the spanners above it, for formats with one header row."""
        above = [[text for text, width in row for _ in range(width)] for row in self.spanners]
        return [join(" ", stack) for stack in zip(*above, self.columns, strict=True)]


def spans(spanners: Sequence[tuple[Text, int]]) -> Iterator[tuple[Text, range]]:
    """Yield each heading in a row of spanners with the columns that it covers."""
    start = 0
    for text, width in spanners:
        yield text, range(start, start + width)
        start += width
