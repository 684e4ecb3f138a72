"""The text of a table: strings, which are always escaped, and symbols, which never are."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Symbol:
    """Trusted markup, such as `Symbol("λ", r"$\\lambda$")`. Never build one from users' text."""

    text: str
    latex: str
    html: str | None = None


Text: TypeAlias = "str | Symbol | tuple[Text, ...]"


def parts(text: Text) -> Iterator[str | Symbol]:
    """Yield the strings and symbols of `text`, in order."""
    if isinstance(text, tuple):
        for part in text:
            yield from parts(part)
    else:
        yield text


def spell(text: Text, string: Callable[[str], str], symbol: Callable[[Symbol], str]) -> str:
    """Concatenate the parts of `text`, each converted by the function for its kind."""
    return "".join(string(part) if isinstance(part, str) else symbol(part) for part in parts(text))


def plain(text: Text) -> str:
    """Return `text` without markup."""
    return spell(text, str, lambda symbol: symbol.text)


def join(separator: str, texts: Iterable[Text]) -> Text:
    """Put `separator` between those of `texts` that are not empty."""
    return tuple(part for text in texts if plain(text) for part in (separator, text))[1:]


def wrap(text: Text, width: int, longest_word: int) -> list[Text]:
    """Break `text` into lines at newlines, and at spaces to keep within `width` characters.

    A word is cut only if it is longer than `longest_word`, and a symbol never is.
    """
    lines: list[Text] = [""]
    for word in _words(text, longest_word):
        if word == "\n":
            lines.append("")
        elif lines[-1] and len(plain((lines[-1], word)).rstrip()) > width:
            lines.append(word)
        else:
            lines[-1] = (*parts(lines[-1]), word)
    return lines


def _words(text: Text, longest: int) -> Iterator[Text]:
    """Yield each newline, and each word with the space after it."""
    word: tuple[Text, ...] = ()
    for part in parts(text):
        pieces = re.findall(rf"\S{{1,{longest}}}|\s", part) if isinstance(part, str) else [part]
        for piece in pieces:
            if word and (piece == "\n" or len(plain((word, piece)).rstrip()) > longest):
                yield word
                word = ()
            if piece == "\n":
                yield piece
            elif plain(piece).isspace():
                yield (*word, " ")
                word = ()
            else:
                word = (*word, piece)
    if word:
        yield word
