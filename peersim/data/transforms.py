"""The functions that peersim gives to formulas: `peer`, and a `C` that is stricter about levels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import C

from peersim.model.numerics.compiled import Floats

_MOST_LEVELS = 2000  # Each is a dense column.


def functions(leave_out: Callable[[Floats], Floats]) -> dict[str, Callable[..., Any]]:
    return {"peer": partial(_peer, leave_out), "C": _categories, "sqrt": np.sqrt, "ln": np.log}


def as_levels(column: pd.Series) -> pd.Series:
    """Return a categorical of the values that occur, in which 1.0 is the level 1."""
    if column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < 2**53:
        column = column.astype(np.int64)
    return column.astype("category").cat.remove_unused_categories()


def require_few_levels(column: pd.Series, subject: str) -> None:
    if (levels := len(column.cat.categories)) > _MOST_LEVELS:
        raise ValueError(
            f"{subject} has {levels:,} different values, and each would get a dummy. The limit is"
            f" {_MOST_LEVELS:,}."
        )


def _categories(values: Any, *contrasts: Any, **options: Any) -> Any:
    column = as_levels(pd.Series(getattr(values, "__wrapped__", values)))
    if column.hasnans:  # formulaic would count these rows in the reference level
        raise ValueError("it is undefined for some rows.")
    require_few_levels(column, "it")
    return C(column, *contrasts, **options)


def _peer(leave_out: Callable[[Floats], Floats], *factors: Any) -> Any:
    """The leave-out mean of a factor or of a product of factors: of each dummy, for categories."""
    parts = _encode(factors[0], reduced=len(factors) == 1)
    for factor in factors[1:]:
        encoded = _encode(factor, reduced=False)
        parts = {
            ":".join(filter(None, [left, right])): values * column
            for left, values in parts.items()
            for right, column in encoded.items()
        }
    means = {name: pd.Series(leave_out(values), copy=False) for name, values in parts.items()}
    return means.get("", means)


def _encode(factor: Any, *, reduced: bool) -> dict[str, Floats]:
    """A factor's columns, by what formulaic would put in square brackets after its name."""
    if np.isscalar(factor):
        raise ValueError("peer() needs a column, not a constant.")
    metadata = getattr(factor, "__formulaic_metadata__", None)
    if metadata is None and np.ndim(factor) == 1 and not pd.api.types.is_numeric_dtype(factor):
        metadata = (factor := _categories(factor)).__formulaic_metadata__
    if metadata is not None and metadata.encoder is not None:
        spec = ModelSpec(formula=[], output="pandas")
        factor = metadata.encoder(factor, reduced, drop_rows=[], encoder_state={}, model_spec=spec)
        metadata = factor.__formulaic_metadata__
    factor = getattr(factor, "__wrapped__", factor)
    if not isinstance(factor, dict) and np.ndim(factor) == 1:
        return {"": np.asarray(factor, dtype=float)}
    table = pd.DataFrame(factor, columns=metadata and metadata.column_names)
    pattern = metadata.get_format() if metadata else "[{field}]"
    return {
        pattern.format(name="", field=field)[1:-1]: table[field].to_numpy(dtype=float)
        for field in table
    }
