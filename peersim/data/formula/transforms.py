"""The functions that a formula may call, and the columns that their results become."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import TRANSFORMS, C

from peersim.model.numerics.compiled import Floats

_MOST_LEVELS = 2000  # Each is a dense column.


class Factor(NamedTuple):
    """An evaluated factor, whose columns are named by what follows its name in square brackets."""

    spans_constant: bool  # whether its columns add up to 1, as dummies and their peer means do
    columns: Callable[[bool], dict[str, Floats]]  # given whether to leave out a reference level

    @classmethod
    def of(cls, value: Any) -> "Factor":
        metadata = getattr(value, "__formulaic_metadata__", None)
        if metadata is None and np.ndim(value) == 1 and _kind(value) not in "biuf":
            metadata = (value := _categories(value)).__formulaic_metadata__
        return cls(bool(metadata and metadata.spans_intercept), cache(lambda r: _encode(value, r)))

    @property
    def is_dummies(self) -> bool:
        return all(np.isin(c[~np.isnan(c)], (0, 1)).all() for c in self.columns(False).values())

    def map(self, function: Callable[[Floats], Floats]) -> "Factor":
        def columns(reduced: bool) -> dict[str, Floats]:
            return {field: function(column) for field, column in self.columns(reduced).items()}

        return Factor(self.spans_constant, cache(columns))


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
    if (levels := len(column.cat.categories)) > _MOST_LEVELS:
        raise ValueError(
            f"{subject} has {levels:,} different values, and each would get a dummy. The limit is"
            f" {_MOST_LEVELS:,}. If they are pools of whole groups, absorb them: y ~ x | pool."
        )


def _categories(values: Any, *contrasts: Any, **options: Any) -> Any:
    column = as_levels(pd.Series(getattr(values, "__wrapped__", values)))
    if column.hasnans:  # formulaic would count these rows in the reference level
        raise ValueError("it is undefined for some rows.")
    require_few_levels(column, "it")
    return C(column, *contrasts, **options)


def _encode(value: Any, reduced: bool) -> dict[str, Floats]:
    metadata = getattr(value, "__formulaic_metadata__", None)
    dropped = None
    if metadata is not None and metadata.encoder is not None:
        spec = ModelSpec(formula=[], output="pandas")
        value = metadata.encoder(value, reduced, drop_rows=[], encoder_state={}, model_spec=spec)
        metadata = value.__formulaic_metadata__
    elif metadata is not None and metadata.spans_intercept and reduced:
        dropped = metadata.drop_field
    value = getattr(value, "__wrapped__", value)
    if not isinstance(value, dict) and np.ndim(value) <= 1:
        return {"": np.asarray(value, dtype=float)}
    table = pd.DataFrame(value, columns=metadata and metadata.column_names)
    pattern = metadata.get_format() if metadata else "[{field}]"
    return {
        pattern.format(name="", field=field)[1:-1]: table[field].to_numpy(dtype=float)
        for field in table
        if field != dropped
    }


def _kind(value: Any) -> str:
    return (value if hasattr(value, "dtype") else np.asarray(value)).dtype.kind


def _number(value: Any) -> Any:
    return value.astype(float) if hasattr(value, "dtype") and _kind(value) == "b" else value


def _real(value: Any) -> Any:
    """Powers of whole numbers would overflow in silence, or grow without end."""
    return value * 1.0 if _kind(value) in "biu" else value


def _truth(value: Any) -> Any:
    if not np.all((value == 0) | (value == 1)):
        raise ValueError("&, | and ~ need true and false, or 1 and 0, as in (a > 1) & (b > 2).")
    return np.equal(value, 1)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    "C": _categories,
    "sqrt": np.sqrt,
    "ln": np.log,
    "exp10": lambda x: 10.0**x,  # formulaic's is x to the tenth
    **{convert.__name__: convert for convert in (_number, _real, _truth)},
}
SAFE_FUNCTIONS = (
    *("peer", "C", "I", "log", "ln", "log2", "log10", "exp", "sqrt", "abs"),
    *("center", "scale", "poly", "bs", "contr.treatment", "contr.sum"),
    *("np.log", "np.exp", "np.sqrt", "np.abs", "np.maximum", "np.minimum", "np.where"),
)
