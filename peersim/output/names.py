"""How the names of parameters are written for a reader, in fits and studies."""

import re
from collections.abc import Callable, Collection, Iterator

from peersim.output.text import Symbol, Text

_SYMBOLS = {
    "lambda": Symbol("λ", r"$\lambda$"),
    "gamma2": Symbol("γ²", r"$\gamma^2$"),
    "sigma2_alpha": Symbol("σ²α", r"$\sigma^2_\alpha$", "σ²<sub>α</sub>"),
    "sigma2_eps": Symbol("σ²ε", r"$\sigma^2_\varepsilon$", "σ²<sub>ε</sub>"),
    **{f"beta{k}": Symbol(f"β{sub}", rf"$\beta_{k}$") for k, sub in enumerate("₁₂₃₄", start=1)},
}
_BY_CATEGORY = re.compile(r"sigma2_eps\[(.*)\]", re.DOTALL)
_CALL = re.compile(r"([\w.]+)\((.*)\)", re.DOTALL)
# A level's text may hold anything, so it runs to the bracket that ends its factor.
_LEVEL = re.compile(r"\[(.*?)\](?=:|$)", re.DOTALL)
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""


def parameter_label(name: str, category: str | None = None) -> Text:
    """Return the symbol of one of the model's parameters, or else the term in words."""
    if not (match := _BY_CATEGORY.fullmatch(name)):
        return _SYMBOLS.get(name) or term_label(name)
    level = match[1]
    if category is None and re.fullmatch("[0-9]+", level):
        latex = rf"$\sigma^2_{{\varepsilon,{level}}}$"
        return Symbol(f"σ²ε,{level}", latex, f"σ²<sub>ε,{level}</sub>")
    return _SYMBOLS["sigma2_eps"], f" ({level})" if category is None else f" ({category} = {level})"


def term_label(
    term: str, label_of: Callable[[str], str | None] = lambda _: None, columns: Collection[str] = ()
) -> str:
    """Write `peer(race)[T.white]:girl` as 'Peer mean of race: white × girl'.

    `label_of` is asked for the whole term, and then for each of its parts. The names of `columns`
    are never taken apart, whatever signs they hold.
    """

    def words(part: str) -> str:
        if (given := label_of(part)) is not None:
            return given
        if part in columns:
            return part
        factors = factors_of(part, columns)
        if len(factors) > 1:
            return " × ".join(words(f if lev is None else f"{f}[{lev}]") for f, lev in factors)
        factor, level = factors[0]
        if level is not None:
            return f"{words(factor)}: {level.removeprefix('T.')}"
        if re.fullmatch("`[^`]+`", part):
            return words(part[1:-1])
        if not (call := _CALL.fullmatch(part)):
            return part
        function, inside = call.groups()
        if function == "C":
            return words(inside[: next(outside_brackets(inside, ","), None)])
        if function == "peer":
            is_product = len(factors_of(inside, columns)) > 1
            return (
                f"Peer mean of ({words(inside)})" if is_product else f"Peer mean of {words(inside)}"
            )
        return f"{function}({words(inside)})" if inside.strip("`") in columns else part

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
