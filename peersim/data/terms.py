"""Evaluate a formula's outcome and terms for the members."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from peersim.data.formula import Formula, explaining
from peersim.data.formula.expression import Expression
from peersim.data.formula.parsed import ADD_A_COLUMN
from peersim.data.formula.transforms import FUNCTIONS, Factor, products
from peersim.data.members import Members
from peersim.errors import DataError, PeersimError
from peersim.model.numerics.compiled import Bools, Floats
from peersim.output.numbers import some_of

_CONSTANT = "Intercept"
_RESERVED = re.compile(r"lambda|gamma2|sigma2_alpha|sigma2_eps.*")
_ONE_VALUE_AT_A_TIME = (
    "Python's and, or, not, if, max, min and a < x < b do not work on columns. Use &, |, ~,"
    " np.where, np.maximum, np.minimum and (a < x) & (x < b)."
)
_LARGEST = 1e50  # The variance of a variance holds fourth powers, which must not overflow ...
_SMALLEST = 1e-50  # ... or vanish.


def outcome_of(formula: Formula, members: Members) -> Floats:
    """Return the outcome, with NaN where it is not seen."""
    with explaining(formula.text):
        seen = None if members.seen.all() else members.seen
        columns = _evaluate(formula.outcome, members, seen).columns(False)
    if list(columns) != [""]:
        raise DataError(
            f"The left of '{formula.text}' must be one column of numbers, but it gives"
            f" {len(columns)}: {some_of([_named(formula.outcome, f) for f in columns], 4)}."
        )
    return _ordinary(columns[""], formula.outcome.name, members)


def terms_of(formula: Formula, members: Members) -> tuple[dict[str, Floats], list[str]]:
    """Return the terms' columns by name, and the names of the terms that have none."""
    terms: dict[str, Floats] = {}
    empty = []
    with explaining(formula.text):
        factors = {word: _factor(factor, members) for word, factor in formula.factors.items()}
        for word, refusal in formula.algebra.squared.items():
            if word in factors and not factors[word].is_dummies:
                raise ValueError(refusal)
        # Filling in a whole product would make λ depend on the origins of its factors.
        factors = {word: factor.map(members.filled) for word, factor in factors.items()}
        # formulaic decides which factors of each term leave out a level, from one made-up row.
        row = {word: ["a" if f.spans_constant else 1.0] for word, f in factors.items()}
        matrix = formula.algebra.terms.get_model_matrix(pd.DataFrame(row, index=[0]))
        for term in matrix.model_spec.structure:
            before = len(terms)
            for part in term.scoped_terms:
                for name, column in _columns(part, formula, factors, len(members)):
                    if name in terms or _RESERVED.fullmatch(name):
                        raise DataError(
                            f"'{name}' is the name of a parameter. Write I(`{name}`) instead."
                        )
                    terms[name] = _ordinary(column, name, members)
            if len(terms) == before:
                words = (f.expr for f in term.term.factors if f.expr in factors)
                empty.append(":".join(formula.factors[word].name for word in words))
    if formula.pools:
        del terms[_CONSTANT]
    return terms, empty


def _columns(
    part: Any, formula: Formula, factors: dict[str, Factor], length: int
) -> Iterator[tuple[str, Floats]]:
    """The named columns of one of formulaic's scoped terms. The first factor changes fastest."""
    if not part.factors:
        yield _CONSTANT, np.ones(length)
        return
    words = [f.factor.expr for f in part.factors]
    encoded = [factors[f.factor.expr].columns(f.reduced) for f in part.factors]
    for fields, column in products(encoded[::-1]):
        names = map(_named, map(formula.factors.__getitem__, words), fields[::-1])
        yield ":".join(names), column if part.scale == 1 else part.scale * column


def _named(expression: Expression, field: str) -> str:
    return f"{expression.name}[{field}]" if field else expression.name


def _factor(expression: Expression, members: Members) -> Factor:
    known = members.known(use.column for use in expression.columns.values())
    return _evaluate(expression, members, known)


def _evaluate(expression: Expression, members: Members, known: Bools | None) -> Factor:
    """Evaluate it for those who are `known`, or else for all. The others get NaN."""
    peers = {name: _peer(factors, members) for name, factors in expression.peers.items()}
    if expression.code in peers:
        return peers[expression.code]

    def of_known(column: Any) -> pd.Series:
        column = pd.Series(column, copy=False)
        return column if known is None else column[known].reset_index(drop=True)

    def for_everyone(values: Floats) -> Floats:
        length = len(members) if known is None else int(known.sum())
        if values.shape not in ((), (length,)):
            raise ValueError(f"{expression.name} does not give one value for each row.")
        values = values if values.ndim else np.full(length, values)
        if not expression.is_column and not (finite := np.isfinite(values)).all():
            row = int(finite.argmin())
            raise DataError(
                f"{members.where(row if known is None else int(np.flatnonzero(known)[row]))}:"
                f" '{expression.name}' is {'undefined' if np.isnan(values[row]) else 'infinite'}."
                " Change the formula, or mark the value as missing."
            )
        if known is None:
            return values
        spread = np.full(len(members), np.nan)
        spread[known] = values
        return spread

    variables: dict[str, Any] = {
        name: of_known(members.columns[use.column]) for name, use in expression.columns.items()
    }
    for name, factor in peers.items():
        columns = {field: of_known(column) for field, column in factor.columns(True).items()}
        variables[name] = columns.get("", columns)
    try:
        factor = Factor.of(eval(expression.code, FUNCTIONS | variables))
    except (PeersimError, MemoryError):
        raise
    except Exception as error:
        reason = f"{error}. {ADD_A_COLUMN}" if isinstance(error, NameError) else str(error)
        if reason.startswith("The truth value of"):
            reason = _ONE_VALUE_AT_A_TIME
        raise ValueError(f"in {expression.name}, {reason}") from None
    return factor.map(for_everyone)


def _peer(expressions: tuple[Expression, ...], members: Members) -> Factor:
    """The leave-out mean of a factor or of a product of factors: of each dummy, for categories."""
    if not all(any(expression.uses()) for expression in expressions):
        raise ValueError("peer() needs a column, not a constant.")
    factors = [_factor(expression, members).map(members.filled) for expression in expressions]
    if len(factors) > 1:
        columns = products([factor.columns(False) for factor in factors])
        named = {":".join(filter(None, fields)): column for fields, column in columns}
        factors = [Factor(False, lambda _: named)]
    return factors[0].map(members.leave_out)


def _ordinary(column: Floats, name: str, members: Members) -> Floats:
    largest = max(-np.fmin.reduce(column), np.fmax.reduce(column))
    if largest > _LARGEST or 0 < largest < _SMALLEST:
        raise DataError(
            f"{members.where(int(np.nanargmax(np.abs(column))))}: the largest value of '{name}' is"
            f" {largest:g}. Change its unit, to bring that between {_SMALLEST:g} and {_LARGEST:g}."
        )
    return column
