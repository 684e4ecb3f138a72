"""The factors after |: which of them is absorbed, and the levels of those that get dummies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from peersim.errors import DataError
from peersim.formula.factors import MOST_LEVELS
from peersim.formula.members import PoolFactor
from peersim.model.numerics.compiled import Bools, Ints
from peersim.model.sample import Missing
from peersim.notes import Note
from peersim.readers import Dataset
from peersim.sample.groups import codes_of, ids_of, known_in_group, shared_in_groups
from peersim.sample.spanning import Spanning, one_row_each


def split_factors(
    factors: Sequence[PoolFactor],
    data: Dataset,
    group_columns: Sequence[str],
    missing: Missing,
) -> tuple[PoolFactor, dict[PoolFactor, pd.Series]]:
    """Return the columns of the factor to absorb, and each other factor's codes.

    A pool holds whole groups, so it is the factor that splits the fewest groups, and of several
    such the one with most levels. One with too many levels for dummies has to be absorbed.
    """
    if len(factors) < 2:
        return (factors[0] if factors else PoolFactor()), {}
    group = ids_of(data, group_columns)
    codes = {factor: _codes(data, factor, group, missing) for factor in factors}

    def claim(factor: PoolFactor) -> tuple[bool, int, int]:
        levels = codes[factor].nunique()
        return levels > MOST_LEVELS, -_groups_split(codes[factor], group), levels

    absorbed = max(factors, key=claim)
    del codes[absorbed]
    for factor, own in codes.items():
        if own.nunique() > MOST_LEVELS:
            raise DataError(
                f"Only one factor after | is absorbed, and the others get dummies. Both"
                f" '{absorbed}' and '{factor}' have more levels than the limit"
                f" of {MOST_LEVELS:,} for those. Leave one out, or use a coarser one."
            )
    return absorbed, codes


class Linked(NamedTuple):
    """A factor's effects, as pools and as dummies within them. Each column has NaN for a gap."""

    pools: pd.Series  # the sets of levels that groups link, which therefore hold whole groups
    levels: pd.Series  # 0 for the first level of every pool, and a number of its own for another
    note: Note


def link_levels(
    factor: PoolFactor,
    data: Dataset,
    group_columns: Sequence[str],
    missing: Missing,
    is_complete: Bools,
) -> Linked | None:
    """Keep the groups that span the absorbed factor's levels, if any of them would be fitted.

    `is_complete` tells which rows have all else that the formula needs.
    """
    group = ids_of(data, group_columns)
    codes = _codes(data, factor, group, missing)
    is_known = codes.notna().to_numpy() & (group >= 0)
    counts = is_known & is_complete
    if missing == "model":
        counts = is_known & np.isin(group, group[counts])
    level = codes.fillna(0).to_numpy(dtype=np.int64)
    spanning = Spanning(group[counts], level[counts], factor, group_columns)
    if not spanning.spans.any():
        return None

    pool = spanning.linked_sets(level.max() + 1)
    has_dummy = pd.Series(pool).duplicated().to_numpy()
    if has_dummy.sum() >= MOST_LEVELS or spanning.must_repeat_ids:
        raise spanning.refusal()
    numbers = has_dummy * has_dummy.cumsum()
    pools, levels = (pd.Series(own[level]).mask(codes.isna()) for own in (pool, numbers))
    return Linked(pools, levels, spanning.on_kept(has_dummy.sum()))


def _codes(data: Dataset, factor: PoolFactor, group: Ints, missing: Missing) -> pd.Series:
    """Number a factor's levels, with NaN for a gap that the member's group does not settle."""
    columns = [data.labels(name) for name in factor]
    if missing == "model":
        columns = [shared_in_groups(column, group) for column in columns]
    has_gap = np.logical_or.reduce([column.isna() for column in columns])
    codes = pd.Series(codes_of(columns)).mask(has_gap)
    if codes.nunique() == codes.count() > 1:
        raise DataError(one_row_each(str(factor)))
    return codes


def _groups_split(codes: pd.Series, group: Ints) -> int:
    """How many groups have members in several levels."""
    differs = codes.notna() & (codes != known_in_group(codes, group)) & (group >= 0)
    return len(np.unique(group[differs]))
