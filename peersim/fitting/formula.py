"""Formulas: which columns they use, and the regressors they make, with `peer(...)`."""

import ast
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import C

from peersim.errors import DataError, PeersimError
from peersim.model.compiled import Floats

_NOT_COLUMNS = {"np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff"}
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\bpeer\s*\(|, ?|.""", re.DOTALL)


def _swap_in_peer(text: str, old: str, new: str) -> str:
    """Replace a separator where it stands directly inside `peer(...)`.

    What is inside a call must be Python, so `peer(a:b)` travels as `peer(a, b)`.
    """
    in_peer, tokens = [False], []
    for token in _TOKEN.findall(text):
        if token in "([{" or token.startswith("peer"):
            in_peer.append(token.startswith("peer"))
        elif token in ")]}" and len(in_peer) > 1:
            in_peer.pop()
        tokens.append(new if in_peer[-1] and token.strip() == old else token)
    return "".join(tokens)


def _uses(expression: str) -> Iterator[tuple[str, bool]]:
    """Yield each column in a Python expression, and whether it is there as `C(column)`."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}_"] = match[1]
        return name

    nodes = list(ast.walk(ast.parse(re.sub("`([^`]*)`", stand_in, expression), mode="eval")))
    calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    functions: dict[ast.AST, str] = {
        call.func: call.func.id for call in calls if isinstance(call.func, ast.Name)
    }
    wrapped = {call.args[0] for call in calls if call.args and functions[call.func] == "C"}
    for call in calls:
        if functions[call.func] == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            yield str(call.args[0].value), call in wrapped
    for node in nodes:
        if isinstance(node, ast.Name) and not (node in functions or node.id in _NOT_COLUMNS):
            yield quoted.get(node.id, node.id), node in wrapped


def _columns(side: Any) -> dict[str, bool]:
    """The columns of one side of a formula, and whether each is used only inside C()."""
    columns: dict[str, bool] = {}
    for factor in (factor for term in side for factor in term.factors):
        kind = factor.eval_method.value
        uses = (
            _uses(factor.expr) if kind == "python" else [(factor.expr, False)] * (kind == "lookup")
        )
        for name, as_labels in uses:
            columns[name] = columns.get(name, True) and as_labels
    return columns


@dataclass(frozen=True)
class Model:
    """A parsed formula."""

    text: str
    formula: Any
    columns: dict[str, bool]  # all of them, and whether each is used only inside C()

    @classmethod
    def parse(cls, text: str) -> "Model":
        if not isinstance(text, str) or "~" not in text:
            raise DataError(f"A formula looks like 'y ~ x1 + peer(x2)', not {text!r}.")
        with _explaining(text):
            formula = Formula(_swap_in_peer(text, ":", ","))
            if not hasattr(formula, "lhs") or isinstance(formula.rhs, tuple):
                raise ValueError("it needs an outcome, then ~, then terms joined by +")
            outcome, terms = _columns(formula.lhs), _columns(formula.rhs)
        if len(outcome) == 1 and (name := next(iter(outcome))) in terms:
            raise DataError(
                f"The outcome '{name}' is also among the covariates. Its peer mean is always in the"
                " model, with the coefficient λ, so leave it out of the formula."
            )
        return cls(text, formula, outcome | terms)

    def evaluate(
        self, columns: Mapping[str, pd.Series], rows: int, leave_out: Callable[[Floats], Floats]
    ) -> tuple[str, Floats, dict[str, Floats]]:
        """Return the outcome's name, the outcome, and the regressors by name."""
        frame = pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)
        context = {"peer": lambda *factors: _peer(factors, leave_out), "sqrt": np.sqrt}
        with _explaining(self.text), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            sides = self.formula.get_model_matrix(frame, context=context, na_action="ignore")
            outcome, terms = (
                {_swap_in_peer(name, ",", ":"): side[name].to_numpy(dtype=float) for name in side}
                for side in (sides.lhs, sides.rhs)
            )
        if len(outcome) != 1:
            raise DataError(
                f"The left of '{self.text}' must be one column of numbers, but it gives"
                f" {len(outcome)}: {', '.join(list(outcome)[:4])}."
            )
        ((name, values),) = outcome.items()
        return name, values, terms


def _peer(factors: tuple[Any, ...], leave_out: Callable[[Floats], Floats]) -> Any:
    """The leave-out mean of a factor or of a product of factors: of each dummy, for categories."""
    parts: dict[str, Floats] = {"": np.ones(1)}
    for factor in factors:
        encoded = _encode(factor, reduced=len(factors) == 1)
        parts = {
            ":".join(filter(None, [left, right])): values * column
            for left, values in parts.items()
            for right, column in encoded.items()
        }
    means = {name: pd.Series(leave_out(values)) for name, values in parts.items()}
    return means.get("", means)


def _encode(factor: Any, *, reduced: bool) -> dict[str, Floats]:
    metadata = getattr(factor, "__formulaic_metadata__", None)
    if metadata is None and np.ndim(factor) == 1 and not pd.api.types.is_numeric_dtype(factor):
        metadata = (factor := C(factor)).__formulaic_metadata__
    prefix = ""
    if metadata is not None and metadata.encoder is not None:
        spec = ModelSpec(formula=[], output="pandas")
        factor = metadata.encoder(factor, reduced, drop_rows=[], encoder_state={}, model_spec=spec)
        prefix = "T." * ("T." in str(factor.__formulaic_metadata__.get_format()))
    factor = getattr(factor, "__wrapped__", factor)
    if not isinstance(factor, dict) and np.ndim(factor) == 1:
        return {"": np.asarray(factor, dtype=float)}
    table = pd.DataFrame(factor)
    return {f"{prefix}{name}": table[name].to_numpy(dtype=float) for name in table}


@contextmanager
def _explaining(text: str) -> Iterator[None]:
    try:
        yield
    except (PeersimError, MemoryError):
        raise
    except Exception as error:  # A formula's functions can raise anything.
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().split("\n")[0]
        raise DataError(f"The formula '{text}' cannot be used: {reason}") from None
