"""What a test returns for a batch."""

from typing import NamedTuple

import numpy as np
from scipy import special

from peersim.model.numerics.compiled import Floats


class ChiSquare(NamedTuple):
    """A test in each replication. NaN marks one where it has no value."""

    statistic: Floats  # (B,)
    df: np.ndarray | int
    title: str
    why_not: str  # why it may have no value

    @property
    def pvalue(self) -> Floats:
        tail = special.chdtrc(np.maximum(self.df, 1), np.maximum(self.statistic, 0))
        return np.where(np.asarray(self.df) > 0, tail, np.nan)
