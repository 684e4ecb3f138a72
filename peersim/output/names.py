"""How the names of parameters are written for a reader, in fits and studies."""

import re
from collections.abc import Callable, Collection, Iterator

from peersim.output.text import Symbol, Text
from peersim.parameters import (
    ERROR_VARIANCE,
    GAMMA2,
    GROUP_VARIANCE,
    PEER_EFFECT,
    names_a_category,
    split_name,
)

_SYMBOLS = {
    PEER_EFFECT.name: Symbol("λ", r"$\lambda$"),
    GAMMA2.name: Symbol("γ²", r"$\gamma^2$"),
    GROUP_VARIANCE: Symbol("σ²α", r"$\sigma^2_\alpha$", "σ²<sub>α</sub>"),
    ERROR_VARIANCE: Symbol("σ²ε", r"$\sigma^2_\varepsilon$", "σ²<sub>ε</sub>"),
    **{f"beta{k}": Symbol(f"β{sub}", rf"$\beta_{k}$") for k, sub in enumerate("₁₂₃₄", start=1)},
}
PEER_WORDS = {"peer": "mean", "peer_sd": "s.d.", "peer_min": "minimum", "peer_max": "maximum"}
_GROUP_SIZE = "group_size()"
_CALL = re.compile(r"([\w.]+)\((.*)\)", re.DOTALL)
# A level's text may hold anything, so it runs to the bracket that ends its factor.
_LEVEL = re.compile(r"\[(.*?)\](?=:|$)", re.DOTALL)
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""


def parameter_label(name: str, category: str | None = None) -> Text:
    """Return the symbol of one of the model's parameters, or else the term in words."""
    stem, level = split_name(name)
    if level is None:
        return _SYMBOLS.get(name) or term_label(name)
    if stem == ERROR_VARIANCE and category is None and re.fullmatch("[0-9]+", level):
        latex = rf"$\sigma^2_{{\varepsilon,{level}}}$"
        return Symbol(f"σ²ε,{level}", latex, f"σ²<sub>ε,{level}</sub>")
    if category is not None and names_a_category(level):
        level = f"{category} = {level}"
    return _SYMBOLS[stem], f" ({level})"


def term_label(
    term: str, label_of: Callable[[str], str | None] = lambda _: None, columns: Collection[str] = ()
) -> str:
    """Write `peer(race)[T.white]:girl` as 'Peer mean of race: white × girl'.

    `label_of` is asked for the whole term, and then for each of its parts. The names of `columns`
    are never taken apart, whatever signs they hold.
    """

    def words(part: str) -> str:
        given = label_of(part)
        if given is not None:
            return given
        if part in columns:
            return part
        if part == _GROUP_SIZE:
            return "Group size"
        factors = factors_of(part, columns)
        if len(factors) > 1:
            return " × ".join(words(f if lev is None else f"{f}[{lev}]") for f, lev in factors)
        factor, level = factors[0]
        if level is not None:
            return f"{words(factor)}: {level.removeprefix('T.')}"
        if re.fullmatch("`[^`]+`", part):
            return words(part[1:-1])
        call = _CALL.fullmatch(part)
        if not call:
            return part
        function, inside = call.groups()
        if function == "C":
            return words(inside[: next(outside_brackets(inside, ","), None)])
        if function == "total":
            return f"Total effect of {words(inside)}"
        if function in PEER_WORDS:
            is_product = len(factors_of(inside, columns)) > 1
            subject = f"({words(inside)})" if is_product else words(inside)
            return f"Peer {PEER_WORDS[function]} of {subject}"
        is_plain = inside.strip("`") in columns or inside == _GROUP_SIZE
        return f"{function}({words(inside)})" if is_plain else part

    return words(term)


def factors_of(term: str, columns: Collection[str] = ()) -> list[tuple[str, str | None]]:
    """Split `C(race)[T.white]:girl` into [('C(race)', 'T.white'), ('girl', None)]."""
    ends = [len(c) for c in columns if term == c or term.startswith((f"{c}:", f"{c}["))]
    end = max(ends, default=0) or next(outside_brackets(term, ":["), len(term))
    level = _LEVEL.match(term, end)
    rest = term[level.end() if level else end :]
    if not end or rest == ":" or rest[:1] not in ("", ":"):  # No formula makes such a name.
        return [(term, None)]
    first = (term[:end], level[1] if level else None)
    return [first, *factors_of(rest[1:], columns)] if rest else [first]


def outside_brackets(text: str, signs: str) -> Iterator[int]:
    """Yield the position of each of `signs` that is in no brackets and no quotes."""
    depth = 0
    for token in re.finditer(f"{_QUOTED}|.", text, re.DOTALL):
        if not depth and token[0] in signs:
            yield token.start()
        depth += (token[0] in "([") - (token[0] in ")]")
