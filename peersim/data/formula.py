"""Formulas: which columns they use, and the outcome and terms that they make."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from peersim.data import syntax
from peersim.data.expression import Expression, Use
from peersim.data.readers import Dataset
from peersim.data.transforms import FUNCTIONS, Factor, products
from peersim.errors import DataError, PeersimError
from peersim.model.numerics.compiled import Bools, Floats
from peersim.output.numbers import some_of
from peersim.settings import as_typed

CONSTANT = "Intercept"
_RESERVED = re.compile(r"lambda|gamma2|sigma2_alpha|sigma2_eps.*")
_ADD_A_COLUMN = (
    "A formula cannot see your own variables, functions or imports: compute the term first, and"
    " add it to the data as a column."
)


class People(Protocol):
    """Those for whom a formula is evaluated."""

    @property
    def columns(self) -> Mapping[str, pd.Series]: ...
    def __len__(self) -> int: ...
    def known(self, columns: Iterable[str]) -> Bools | None: ...
    def filled(self, values: Floats) -> Floats: ...
    def leave_out(self, values: Floats) -> Floats: ...
    def where(self, member: int) -> str: ...


@dataclass(frozen=True, eq=False)
class Formula:
    """`outcome ~ terms | pools`, parsed."""

    text: str
    outcome: Expression
    factors: dict[str, Expression]  # by the stand-ins that `algebra` has for them
    algebra: syntax.Algebra
    pools: tuple[tuple[str, ...], ...]  # the columns of each factor after |
    notes: tuple[str, ...]

    @classmethod
    def parse(cls, text: str, data: Dataset, *, safe: bool = False) -> "Formula":
        """A `safe` formula runs no code. The outcome's columns need not be in the data."""
        if not isinstance(text, str) or "~" not in text:
            raise DataError(f"A formula looks like 'y ~ x1 + peer(x2)', not {as_typed(text)}.")
        factors: dict[str, Expression] = {}
        stand_ins: dict[tuple[str, bool], str] = {}

        def is_column(name: str) -> bool:
            return data.find(name) is not None

        def stand_in(source: str) -> str:
            factor = Expression.parse(source, is_column, safe=safe)
            require_columns(factor, data)
            word = stand_ins.setdefault((factor.name, factor.is_column), f"f{len(factors)}")
            factors[word] = factor
            return word

        with explaining(text):
            syntax.refuse_other_dialects(text, is_column)
            left, right, after = syntax.split(text)
            outcome = Expression.parse(left, is_column, safe=safe)
            pools = () if after is None else syntax.pools_in(after)
            # The pools' effects hold a constant, so dummies leave out a level as they do beside it.
            algebra = syntax.expand(f"{right} + 1" if pools else right, stand_in)
        used = {factor.expr for term in algebra.terms for factor in term.factors}
        factors = {word: factor for word, factor in factors.items() if word in used}
        notes = (*algebra.notes, *_on_outcome(outcome, factors.values(), data))
        return cls(text, outcome, factors, algebra, pools, notes)

    def uses(self) -> list[Use]:
        """Every use of a column among the terms."""
        return [use for factor in self.factors.values() for use in factor.uses()]

    def evaluate_outcome(self, people: People) -> Floats:
        """Return the outcome, with NaN where a column that it needs is missing."""
        with explaining(self.text):
            columns = _evaluate(self.outcome, people).columns(False)
        if list(columns) != [""]:
            raise DataError(
                f"The left of '{self.text}' must be one column of numbers, but it gives"
                f" {len(columns)}: {some_of([_named(self.outcome, f) for f in columns], 4)}."
            )
        return columns[""]

    def evaluate_terms(self, people: People) -> tuple[dict[str, Floats], list[str]]:
        """Return the terms' columns by name, and the names of the terms that have none."""
        terms: dict[str, Floats] = {}
        empty = []
        with explaining(self.text):
            factors = {word: _evaluate(factor, people) for word, factor in self.factors.items()}
            for word, refusal in self.algebra.squared.items():
                if word in factors and not factors[word].is_dummies:
                    raise ValueError(refusal)
            # formulaic decides which factors of each term leave out a level, from one made-up row.
            row = {word: ["a" if f.spans_constant else 1.0] for word, f in factors.items()}
            matrix = self.algebra.terms.get_model_matrix(pd.DataFrame(row, index=[0]))
            for term in matrix.model_spec.structure:
                before = len(terms)
                for part in term.scoped_terms:
                    chosen = [(f.factor.expr, f.reduced) for f in part.factors]
                    for name, column in self._columns(chosen, factors, len(people)):
                        if name in terms or _RESERVED.fullmatch(name):
                            raise DataError(
                                f"'{name}' is the name of a parameter. Write I(`{name}`) instead."
                            )
                        terms[name] = people.filled(
                            column if part.scale == 1 else part.scale * column
                        )
                if len(terms) == before:
                    words = (f.expr for f in term.term.factors if f.expr in factors)
                    empty.append(":".join(self.factors[word].name for word in words))
        if self.pools:
            del terms[CONSTANT]
        return terms, empty

    def _columns(
        self, chosen: list[tuple[str, bool]], factors: dict[str, Factor], length: int
    ) -> Iterator[tuple[str, Floats]]:
        """The named products of some factors, each with whether it leaves out a level."""
        if not chosen:
            yield CONSTANT, np.ones(length)
            return
        for fields, column in products([factors[w].columns(less) for w, less in chosen[::-1]]):
            named = zip(chosen, fields[::-1], strict=True)
            yield ":".join(_named(self.factors[w], field) for (w, _), field in named), column


def _named(expression: Expression, field: str) -> str:
    return f"{expression.name}[{field}]" if field else expression.name


def _evaluate(expression: Expression, people: People) -> Factor:
    """Evaluate it for those whose columns are known. The others get NaN."""
    peers = {name: _peer(factors, people) for name, factors in expression.peers.items()}
    if expression.code in peers:
        return peers[expression.code]
    known = people.known(use.column for use in expression.columns.values())

    def of_known(column: Any) -> pd.Series:
        column = pd.Series(column, copy=False)
        return column if known is None else column[known].reset_index(drop=True)

    def for_everyone(values: Floats) -> Floats:
        length = len(people) if known is None else int(known.sum())
        if values.shape not in ((), (length,)):
            raise ValueError(f"{expression.name} does not give one value for each row.")
        values = values if values.ndim else np.full(length, values)
        if not expression.is_column and not (finite := np.isfinite(values)).all():
            row = int(finite.argmin())
            raise DataError(
                f"{people.where(row if known is None else int(np.flatnonzero(known)[row]))}:"
                f" '{expression.name}' is {'undefined' if np.isnan(values[row]) else 'infinite'}."
                " Change the formula, or mark the value as missing."
            )
        if known is None:
            return values
        spread = np.full(len(people), np.nan)
        spread[known] = values
        return spread

    variables: dict[str, Any] = {
        name: of_known(people.columns[use.column]) for name, use in expression.columns.items()
    }
    for name, factor in peers.items():
        columns = {field: of_known(column) for field, column in factor.columns(True).items()}
        variables[name] = columns.get("", columns)
    try:
        factor = Factor.of(eval(expression.code, FUNCTIONS | variables))
    except (PeersimError, MemoryError):
        raise
    except Exception as error:
        advice = f". {_ADD_A_COLUMN}" if isinstance(error, NameError) else ""
        raise ValueError(f"in {expression.name}, {error}{advice}") from None
    return factor.map(for_everyone)


def _peer(expressions: tuple[Expression, ...], people: People) -> Factor:
    """The leave-out mean of a factor or of a product of factors: of each dummy, for categories."""
    if not all(any(expression.uses()) for expression in expressions):
        raise ValueError("peer() needs a column, not a constant.")
    factors = [_evaluate(expression, people) for expression in expressions]
    if len(factors) > 1:
        columns = products([factor.columns(False) for factor in factors])
        named = {":".join(filter(None, fields)): column for fields, column in columns}
        factors = [Factor(False, lambda _: named)]
    return factors[0].map(lambda values: people.leave_out(people.filled(values)))


def _on_outcome(outcome: Expression, factors: Iterable[Expression], data: Dataset) -> Iterator[str]:
    """Refuse the outcome as a covariate, and point out a peer mean of a part of it."""
    parts = {data.find(use.column) or use.column for use in outcome.uses()}
    again = [use for factor in factors for use in factor.uses() if data.find(use.column) in parts]
    if again and len(parts) == 1:
        raise DataError(
            f"The outcome '{parts.pop()}' is also among the covariates. Its peer mean is always in"
            " the model, with the coefficient λ, so leave it out of the formula."
        )
    if inside := list(dict.fromkeys(use.column for use in again if use.in_peer)):
        yield (
            f"A peer mean of {', '.join(inside)}, which is part of the outcome {outcome.name}, is"
            " among the covariates. Unless that part was fixed before the groups formed, it holds"
            " the peers' errors, and λ is biased."
        )


def require_columns(expression: Expression, data: Dataset) -> None:
    """Inside a call, an unknown name may be a slip or else a variable of the caller's."""
    for use in expression.uses():
        try:
            data.header(use.column)
        except DataError as error:
            advice = "" if expression.is_column else f" {_ADD_A_COLUMN}"
            raise DataError(f"{error}{advice}") from None


@contextmanager
def explaining(formula: str) -> Iterator[None]:
    """Blame the formula for any error, since its functions can raise anything."""
    try:
        # In that style, messages have 3 and not np.int64(3).
        with np.printoptions(legacy="1.25"), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (PeersimError, MemoryError):
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().split("\n")[0]
        if isinstance(error, SyntaxError):
            reason = "a term cannot be read. Put a name with spaces or signs in `backticks`."
        raise DataError(f"The formula '{formula}' cannot be used: {reason}") from None
