"""Formulas: which columns they use, and the outcome and regressors that they make."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FactorEvaluationError

from peersim.data import transforms
from peersim.data.readers import Dataset
from peersim.data.syntax import Translation, columns_in
from peersim.errors import DataError, PeersimError
from peersim.model.numerics.compiled import Floats
from peersim.settings import as_typed

_ADD_A_COLUMN = (
    "A formula cannot see your own variables, functions or imports: compute the term first, and"
    " add it to the data as a column."
)


@dataclass(frozen=True)
class Model:
    """A parsed formula."""

    text: str
    translation: Translation
    formula: Any
    columns: dict[str, bool]  # all of them, and whether each is used only inside C()
    numeric_covariates: tuple[str, ...]  # the columns on the right that are used outside C()

    @classmethod
    def parse(cls, text: str, data: Dataset) -> "Model":
        if not isinstance(text, str) or "~" not in text:
            raise DataError(f"A formula looks like 'y ~ x1 + peer(x2)', not {as_typed(text)}.")
        with explaining(text):
            translation = Translation.of(text, lambda name: data.find(name) is not None)
            formula = Formula(translation.text)
            if not hasattr(formula, "lhs") or isinstance(formula.rhs, tuple):
                raise ValueError("it needs an outcome, then ~, then terms joined by +.")
            sides = formula.lhs, formula.rhs
            outcome, terms = (_columns(side, translation, data) for side in sides)
        header = data.find(next(iter(outcome))) if len(outcome) == 1 else None
        if header and header in map(data.find, terms):
            raise DataError(
                f"The outcome '{header}' is also among the covariates. Its peer mean is always in"
                " the model, with the coefficient λ, so leave it out of the formula."
            )
        both = {name: outcome.get(name, True) and terms.get(name, True) for name in outcome | terms}
        numeric = tuple(name for name, as_labels in terms.items() if not as_labels)
        return cls(text, translation, formula, both, numeric)

    def evaluate(
        self, columns: Mapping[str, pd.Series], rows: int, leave_out: Callable[[Floats], Floats]
    ) -> tuple[str, Floats, dict[str, Floats]]:
        """Return the outcome's name, the outcome, and the regressors by name."""
        aliased = {
            name: columns[self.translation.column(name)] for name in self.translation.aliases
        }
        frame = pd.DataFrame({**columns, **aliased}, index=pd.RangeIndex(rows), copy=False)
        context, restore = transforms.functions(leave_out), self.translation.restore
        with explaining(self.text), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            sides = self.formula.get_model_matrix(frame, context=context, na_action="ignore")
            outcome, terms = (
                {restore(name): side[name].to_numpy(dtype=float) for name in side}
                for side in (sides.lhs, sides.rhs)
            )
        if len(outcome) != 1:
            raise DataError(
                f"The left of '{self.text}' must be one column of numbers, but it gives"
                f" {len(outcome)}: {', '.join(list(outcome)[:4])}."
            )
        ((name, values),) = outcome.items()
        return name, values, terms


def _columns(side: Any, translation: Translation, data: Dataset) -> dict[str, bool]:
    """The columns of one side of a formula, and whether each is used only inside C()."""
    columns: dict[str, bool] = {}
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "lookup":
            columns[factor.expr] = False
        elif factor.eval_method.value == "python":
            for word, as_labels in columns_in(factor.expr):
                name = translation.column(word)
                _require_column(name, data)
                columns[name] = columns.get(name, True) and as_labels
    return columns


def _require_column(name: str, data: Dataset) -> None:
    """Inside a call, an unknown name may be a slip or else a variable of the caller's."""
    if data.find(name) is None:
        try:
            data.header(name)
        except DataError as error:
            raise DataError(f"{error} {_ADD_A_COLUMN}") from None


@contextmanager
def explaining(formula: str) -> Iterator[None]:
    """Blame the formula for any error, since its functions can raise anything."""
    try:
        with np.printoptions(legacy="1.25"):  # Their messages then have 3, not np.int64(3).
            yield
    except (PeersimError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"The formula '{formula}' cannot be used: {_reason(error)}") from None


def _reason(error: Exception) -> str:
    if isinstance(error, SyntaxError):
        return "a term cannot be read. Put a name with spaces or signs in `backticks`."
    reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().split("\n")[0]
    if isinstance(error, FactorEvaluationError):
        reason = re.sub(r"^Unable to evaluate factor `(.*)`\. \[\w+: (.*)\]$", r"in \1, \2", reason)
    return f"{reason}. {_ADD_A_COLUMN}" if isinstance(error.__cause__, NameError) else reason
