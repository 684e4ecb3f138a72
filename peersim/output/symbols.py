"""The symbols in which a reader sees the model's own parameters."""

import re

from peersim.output.table import Symbol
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


def symbol_of(name: str, category: str | None = None) -> Symbol | tuple[Symbol, str] | None:
    """The symbol of one of the model's own parameters. `category` names the column of levels."""
    stem, level = split_name(name)
    if level is None:
        return _SYMBOLS.get(name)
    if stem == ERROR_VARIANCE and category is None and re.fullmatch("[0-9]+", level):
        latex = rf"$\sigma^2_{{\varepsilon,{level}}}$"
        return Symbol(f"σ²ε,{level}", latex, f"σ²<sub>ε,{level}</sub>")
    if category is not None and names_a_category(level):
        level = f"{category} = {level}"
    return _SYMBOLS[stem], f" ({level})"
