"""The factors after |: which of them is absorbed, and the levels of the others."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from peersim.data.formula.transforms import MOST_LEVELS
from peersim.data.groups import codes_of, ids_of, known_in_group, shared_in_groups
from peersim.data.privacy import read_column
from peersim.data.readers import Dataset
from peersim.model.numerics.compiled import Ints
from peersim.model.sample import Missing


def column_name(factor: Sequence[str]) -> str:
    """What the members' columns call a factor that is not absorbed."""
    return f"| {':'.join(factor)}"


def split_factors(
    factors: Sequence[tuple[str, ...]],
    data: Dataset,
    group_columns: Sequence[str],
    missing: Missing,
) -> tuple[tuple[str, ...], dict[tuple[str, ...], pd.Series]]:
    """Return the columns of the factor to absorb, and each other factor's codes.

    A pool holds whole groups, so it is the factor that splits the fewest groups, and of several
    such the one with most levels. One with too many levels for dummies has to be absorbed.
    """
    if len(factors) < 2:
        return (factors[0] if factors else ()), {}
    group = ids_of(data, group_columns)
    codes = {factor: _codes(data, factor, group, missing) for factor in factors}

    def claim(factor: tuple[str, ...]) -> tuple[bool, int, int]:
        levels = codes[factor].nunique()
        return levels > MOST_LEVELS, -_groups_split(codes[factor], group), levels

    absorbed = max(factors, key=claim)
    del codes[absorbed]
    return absorbed, codes


def _codes(data: Dataset, factor: tuple[str, ...], group: Ints, missing: Missing) -> pd.Series:
    """Number a factor's levels, with NaN for a gap that the member's group does not settle."""
    columns = [read_column(data, name, as_labels=True) for name in factor]
    if missing == "model":
        columns = [shared_in_groups(column, group) for column in columns]
    has_gap = np.logical_or.reduce([column.isna() for column in columns])
    return pd.Series(codes_of(columns)).mask(has_gap)


def _groups_split(codes: pd.Series, group: Ints) -> int:
    """How many groups have members in several levels."""
    differs = codes.notna() & (codes != known_in_group(codes, group)) & (group >= 0)
    return len(np.unique(group[differs]))
