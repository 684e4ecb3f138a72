"""How parameters, estimators and statistics are written in tables."""

import re

from peersim.inference import registry
from peersim.output import Symbol, Text

STATISTICS = {
    "median": "Median",
    "robust_sd": "Robust s.d.",
    "sd": "S.d.",
    "median_se": "Median s.e.",
    "mean": "Mean",
    "bias": "Bias",
    "rmse": "RMSE",
    "coverage": "Coverage",
    "rejection": "Wald test",
    **{
        f"{name}_rejection": test.label[0].upper() + test.label[1:]
        for name, test in registry.TESTS.items()
    },
    "hansen_rejection": "Hansen test",
}
TESTS = tuple(name for name in STATISTICS if name.endswith("rejection"))

_PARAMETERS = {
    "lambda": Symbol("λ", r"$\lambda$"),
    "gamma2": Symbol("γ²", r"$\gamma^2$"),
    "sigma2_alpha": Symbol("σ²α", r"$\sigma^2_\alpha$", "σ²<sub>α</sub>"),
    "sigma2_eps": Symbol("σ²ε", r"$\sigma^2_\varepsilon$", "σ²<sub>ε</sub>"),
    **{f"beta{k}": Symbol(f"β{sub}", rf"$\beta_{k}$") for k, sub in enumerate("₁₂₃₄", start=1)},
}
_ACRONYMS = ("qmle", "cmle", "gmm")


def parameter_label(name: str) -> Text:
    """Return the symbol of one of the model's parameters, or else the name as it is."""
    if match := re.fullmatch(r"sigma2_eps\[([0-9]+)\]", name):
        j = match[1]
        return Symbol(f"σ²ε,{j}", rf"$\sigma^2_{{\varepsilon,{j}}}$", f"σ²<sub>ε,{j}</sub>")
    return _PARAMETERS.get(name, name)


def estimator_label(name: str) -> str:
    """Return an acronym in capitals, and any other label as it is."""
    return name.upper() if name in _ACRONYMS else name
