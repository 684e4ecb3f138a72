"""Turn any string into LaTeX that pdflatex prints as it was written."""

import re
import unicodedata
from functools import cache, lru_cache
from itertools import groupby

from peersim.output.table import Symbol, Text, parts, plain, spell


def _commands(characters: str, names: str) -> dict[str, str]:
    return {key: f"\\{name}" for key, name in zip(characters, names.split(), strict=True)}


_MATH = {
    **_commands("αβγδεϵζηθ", "alpha beta gamma delta varepsilon epsilon zeta eta theta"),
    **_commands("ικλμµνξπρσς", "iota kappa lambda mu mu nu xi pi rho sigma varsigma"),
    **_commands("τυφϕχψω", "tau upsilon varphi phi chi psi omega"),
    **_commands("ΓΔΘΛΞΠΣΥΦΨΩ", "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"),
    **_commands("≤≥≠≈×÷±·∞√", "leq geq neq approx times div pm cdot infty surd"),
    **_commands("∈∪∩∅∼→←∂•", "in cup cap emptyset sim rightarrow leftarrow partial bullet"),
    **_commands("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", " ".join(f"mathrm{{{twin}}}" for twin in "ABEZHIKMNOPTXo")),
    "−": "-",
    "′": "{}'",
    "°": r"{}^\circ",
}
_LETTERS = {
    **_commands("ßæÆœŒøØłŁı…", "ss ae AE oe OE o O l L i dots"),
    **_commands("\\^~", "textbackslash textasciicircum textasciitilde"),
    **_commands("<>|`", "textless textgreater textbar textasciigrave"),
    **_commands("–—‘’", "textendash textemdash textquoteleft textquoteright"),
    **_commands("“”£€§", "textquotedblleft textquotedblright pounds texteuro S"),
    **_commands("¼½¾†‡", "textonequarter textonehalf textthreequarters textdagger textdaggerdbl"),
}
# The default font encoding lacks these, so they are borrowed from T1.
_T1_LETTERS = _commands("þÞðÐđĐ«»", "th TH dh DH dj DJ guillemotleft guillemotright")
_TEXT = {
    **{character: f"\\{character}" for character in "_%&#${}"},
    **{character: f"{command}{{}}" for character, command in _LETTERS.items()},
    **{key: rf"\UseTextSymbol{{T1}}{{{command}}}" for key, command in _T1_LETTERS.items()},
    '"': r'\texttt{"}',
}
_ACCENTS = {
    **_commands("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "` ' ^ ~ = u ."),
    **_commands("\u0308\u030a\u030b\u030c\u0323\u0326\u0327", '" r H v d textcommabelow c'),
    "\u0328": r"\UseTextAccent{T1}{\k}",
}
_SCRIPTS = {"<super>": "^", "<sub>": "_"}

_MINUS = re.compile(r"(?<![\w)\]-])-(?=\.?\d|∞|inf\b)")
_LIGATURE = re.compile(r"([-'])(?=\1)")
_LONGEST_WORD = 30


def escape(text: Text) -> str:
    """Return LaTeX for `text`. A character that pdflatex lacks is shown as its code point."""
    latex = spell(_merged(text), _escape_string, lambda symbol: symbol.latex).strip()
    # After a row break, LaTeX would read either of these as an argument of the break.
    return "{}" + latex if latex.startswith(("[", "*")) else latex


def escape_paragraph(text: Text) -> str:
    """Escape running text, and let a line break inside any word too long for one."""
    return spell(_merged(printable(text)), _escape_breakable, lambda symbol: symbol.latex)


def printable(text: Text) -> Text:
    """Replace what pdflatex cannot print by code points, so that lengths can be measured."""
    return tuple(_printable_string(part) if isinstance(part, str) else part for part in parts(text))


@lru_cache(maxsize=4096)
def printed_length(text: Text) -> int:
    """Return the number of characters that `text` prints as."""
    return len(plain(printable(text)))


def _merged(text: Text) -> Text:
    """Return the parts of `text` with neighbouring strings joined."""
    merged: list[str | Symbol] = []
    for part in parts(text):
        if merged and isinstance(part, str) and isinstance(merged[-1], str):
            merged[-1] += part
        else:
            merged.append(part)
    return tuple(merged)


def _printable_string(string: str) -> str:
    return "".join(map(_printable, unicodedata.normalize("NFC", string)))


@cache
def _printable(character: str) -> str:
    known = character.isspace() or _math(character) or _text(character)
    return character if known else f"[U+{ord(character):04X}]"


def _escape_breakable(string: str) -> str:
    chunks = re.sub(rf"\S{{{_LONGEST_WORD}}}(?=\S)", "\\g<0>\0", string).split("\0")
    return r"\allowbreak{}".join(map(_escape_string, chunks))


def _escape_string(string: str) -> str:
    string = _MINUS.sub("−", re.sub(r"\s+", " ", _printable_string(string)))
    pieces = []
    for is_math, run in groupby(string, key=lambda character: bool(_math(character))):
        if is_math:
            pieces.append(f"${''.join(map(_math, run))}$")
        else:
            pieces.append(_LIGATURE.sub(r"\1{}", "".join(map(_text, run))))
    return "".join(pieces)


@cache
def _math(character: str) -> str:
    """Return the math-mode LaTeX for `character`, or nothing if it is not a sign."""
    if character in _MATH:
        return _MATH[character]
    script = _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0])
    base = unicodedata.normalize("NFKC", character).replace("−", "-")
    return f"{{}}{script}{{{base}}}" if script and base.isascii() else ""


def _text(character: str) -> str:
    """Return the text-mode LaTeX for `character`, or nothing if there is none."""
    if character in _TEXT:
        return _TEXT[character]
    if character.isascii():
        return character if character.isprintable() else ""
    decomposed = unicodedata.normalize("NFD", character)
    latex = decomposed[0]
    marks = decomposed[1:]
    if not (latex.isascii() and latex.isalpha() and set(marks) <= _ACCENTS.keys()):
        return ""
    for mark in reversed(marks):  # A mark below the letter must be the outer command.
        latex = f"{_ACCENTS[mark]}{{{latex}}}"
    return latex
