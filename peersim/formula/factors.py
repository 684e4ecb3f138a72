"""The columns that one factor of a formula becomes, and which of them a term leaves out."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cache, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import C

from peersim.model.numerics.compiled import Floats
from peersim.output.numbers import some_of
from peersim.readers import label_text

MOST_LEVELS = 2000  # Each is a dense column.

Levels = dict[str, tuple[Any, ...]]  # those of each categorical factor, in order, by its name
# A block of columns: each factor's stand-in, and whether it leaves out a level.
Part = tuple[tuple[str, bool], ...]


class FactorColumns(NamedTuple):
    """An evaluated factor, whose columns are named by what follows its name in square brackets."""

    spans_constant: bool  # whether its columns add up to 1, as dummies and their peer means do
    columns: Callable[[bool], dict[str, Floats]]  # given whether to leave out a reference level
    full_width: int  # its columns if none is left out, known before dummies are made
    levels: tuple[Any, ...] = ()  # of a categorical, or of the one whose peer mean it is
    subject: str = ""  # what has those levels, such as the column

    @classmethod
    def of(cls, value: Any, subject: str, levels: tuple[Any, ...]) -> "FactorColumns":
        """A categorical is coded with `levels`, if there are any, and else with its own."""
        is_plain = not hasattr(value, "__formulaic_metadata__")
        if is_plain and np.ndim(value) == 1 and dtype_kind(value) not in "biuf":
            value = categories(value)
        metadata = getattr(value, "__formulaic_metadata__", None)
        spans_constant = metadata is not None and metadata.spans_intercept
        if metadata is None or not hasattr(value, "cat"):
            columns = cache(partial(_encode, value))
            return cls(spans_constant, columns, len(columns(False)))
        levels = levels or tuple(value.cat.categories)
        width = len({*map(label_text, levels), *map(label_text, value.cat.categories)})
        return cls(
            spans_constant, cache(partial(_contrasts, value, levels)), width, levels, subject
        )

    def width(self, *, reduced: bool) -> int:
        return self.full_width - 1 if reduced and self.spans_constant else self.full_width

    @property
    def reference(self) -> str:
        """What a categorical's contrasts compare with: one level, or as in contr.sum all."""
        fields = self.columns(True)
        left_out = [label_text(level) for level in self.levels if f"T.{level}" not in fields]
        if len(left_out) == 1:
            return f"{self.subject} = {left_out[0]}"
        return f"{self.subject} = all of {', '.join(left_out)}"

    @property
    def is_dummies(self) -> bool:
        return all(np.isin(c[~np.isnan(c)], (0, 1)).all() for c in self.columns(False).values())

    def map(self, function: Callable[[Floats], Floats]) -> "FactorColumns":
        def columns(reduced: bool) -> dict[str, Floats]:
            return {field: function(column) for field, column in self.columns(reduced).items()}

        return self._replace(columns=cache(columns))

    def in_either_coding(self) -> dict[str, Floats]:
        """Its columns with a reference level left out, and with none."""
        return self.columns(False) | self.columns(True)

    def with_every_level(self) -> "FactorColumns":
        """The same columns, of which none may be left out."""
        return self._replace(spans_constant=False, columns=lambda reduced: self.columns(False))


def products(factors: Sequence[dict[str, Floats]]) -> Iterator[tuple[tuple[str, ...], Floats]]:
    """Multiply a column of each factor, in every combination. The last factor's change fastest."""
    for fields in product(*factors):
        yield fields, reduce(np.multiply, map(dict.__getitem__, factors, fields))


def as_levels(column: pd.Series) -> pd.Series:
    """Return a categorical of the values that occur, in which 1.0 is the level 1."""
    column = column.astype("category").cat.remove_unused_categories()
    levels = column.cat.categories
    if levels.dtype.kind == "f" and (levels % 1 == 0).all() and abs(levels).max() < 2**53:
        return column.cat.rename_categories(levels.astype(np.int64))
    return column


def require_few_levels(column: pd.Series, subject: str) -> None:
    if (levels := len(column.cat.categories)) > MOST_LEVELS:
        raise ValueError(
            f"{subject} has {levels:,} different values, and each would get a dummy. The limit is"
            f" {MOST_LEVELS:,}. If they are pools of whole groups, absorb them: y ~ x | pool."
        )


def categories(values: Any, *contrasts: Any, **options: Any) -> Any:
    column = as_levels(pd.Series(getattr(values, "__wrapped__", values)))
    if column.hasnans:  # formulaic would count these rows in the reference level
        raise ValueError("it is undefined for some rows.")
    listed = options.get("levels")
    if listed is not None:
        unlisted = column.cat.categories[~column.cat.categories.isin(listed)]
        if len(unlisted):
            raise ValueError(f"'levels' lacks {some_of([*map(label_text, unlisted)])}.")
        column = column.cat.set_categories(listed)
    require_few_levels(column, "it")
    return C(column, *contrasts, **options)


def _contrasts(value: Any, levels: tuple[Any, ...], reduced: bool) -> dict[str, Floats]:
    """Code a categorical with `levels`. Any other level gets a dummy of its own."""
    own = value.cat.categories
    codes = value.cat.codes.to_numpy()
    places = {label_text(level): place for place, level in enumerate(levels)}
    recoded = np.array([places.get(label_text(level), -1) for level in own])
    table = _encoded(value, pd.Categorical.from_codes(recoded[codes], list(levels)), reduced)
    pattern = table.__formulaic_metadata__.get_format()
    others = {_field(pattern, own[j]): 1.0 * (codes == j) for j in np.flatnonzero(recoded < 0)}
    return _encode(table, False) | others


def _encoded(value: Any, rows: Any, reduced: bool) -> Any:
    """Apply the contrasts that formulaic has attached to `value`."""
    spec = ModelSpec(formula=[], output="pandas")
    encoder = value.__formulaic_metadata__.encoder
    return encoder(rows, reduced, drop_rows=[], encoder_state={}, model_spec=spec)


def _field(pattern: str, field: Any) -> str:
    return pattern.format(name="", field=field)[1:-1]


def _encode(value: Any, reduced: bool) -> dict[str, Floats]:
    metadata = getattr(value, "__formulaic_metadata__", None)
    dropped = None
    if metadata is not None and metadata.encoder is not None:
        value = _encoded(value, value, reduced)
        metadata = value.__formulaic_metadata__
    elif metadata is not None and metadata.spans_intercept and reduced:
        dropped = metadata.drop_field
    value = getattr(value, "__wrapped__", value)
    if not isinstance(value, dict) and np.ndim(value) <= 1:
        return {"": np.asarray(value, dtype=float)}
    table = pd.DataFrame(value, columns=metadata and metadata.column_names)
    pattern = metadata.get_format() if metadata else "[{field}]"
    return {
        _field(pattern, field): table[field].to_numpy(dtype=float)
        for field in table
        if field != dropped
    }


def dtype_kind(value: Any) -> str:
    return (value if hasattr(value, "dtype") else np.asarray(value)).dtype.kind


def parts_of(terms: Iterable[Iterable[str]], categorical: Collection[str]) -> Iterator[list[Part]]:
    """Yield for each term the parts that add to the span of the terms before it.

    A categorical's dummies span the constant and its contrasts. So a term spans a part for each
    subset of its categoricals, all of them as contrasts. The rule is patsy's, and the result is
    formulaic's, in the same order. But formulaic takes minutes over a few terms of eight factors.
    """
    spanned: set[frozenset[tuple[str, bool]]] = set()
    for term in terms:
        choices = [
            [(word, True), None] if word in categorical else [(word, False)] for word in term
        ]
        span = [tuple(filter(None, chosen)) for chosen in product(*choices)]
        yield _merged([part for part in span if frozenset(part) not in spanned])
        spanned.update(map(frozenset, span))


def _merged(parts: list[Part]) -> list[Part]:
    """Put `a` times all of a factor's dummies in place of `a`, and `a` times its contrasts."""
    kept: list[Part] = []
    for part in sorted(parts, key=len):
        # The part without each factor that leaves out a level, and that factor.
        lesser = {part[:i] + part[i + 1 :]: word for i, (word, cut) in enumerate(part) if cut}
        partner = next(filter(lesser.__contains__, kept), None)
        if partner is None:
            kept.append(part)
        else:
            kept.remove(partner)
            whole = tuple((word, cut and word != lesser[partner]) for word, cut in part)
            kept = _merged([*kept, whole])
    return kept
