"""Columns that describe whole groups: whether a model's terms span them, and how a batch gains one.

`columns` have the shape (B, R, K): K of them, for each group of each sample.
"""

from dataclasses import replace

import numpy as np

from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Sample

LEFT_OVER = 1e-6  # A column is spanned by others if they leave less of its variance than this.
ROUNDING = 1e-10  # a mean square, of a column that is standardised


def log_sizes(sample: Sample) -> Floats:
    """The log of each group's size, standardised over those with an outcome. Shape (B, R, 1)."""
    logs = np.log(sample.cells.size)[sample.group_cell]
    is_fitted = sample.cells.seen[sample.group_cell] > 0
    centred = logs - logs.mean(axis=1, keepdims=True, where=is_fitted)
    variance = (centred**2).mean(axis=1, keepdims=True, where=is_fitted)
    return (centred / np.sqrt(np.where(variance > ROUNDING**2, variance, np.inf)))[..., None]


def spans(sample: Sample, columns: Floats) -> Bools:
    """Whether the terms and the pools span each of these standardised columns. Shape (B, K)."""
    return (_left_of(sample, columns, sample.group_level) ** 2).mean(axis=1) <= LEFT_OVER


def as_terms(sample: Sample, columns: Floats) -> Floats:
    """Each column less its fit on the group-level terms, and standardised. Shape (B, R, K)."""
    left = _left_of(sample, columns, sample.restricted_for)
    return left / np.sqrt((left**2).mean(axis=1, keepdims=True))


def with_term(sample: Sample, name: str, values: Floats) -> Sample:
    """A batch with one more group-level term, which has these `values` (B, R)."""
    return replace(  # It comes first, as any tied terms must be the last.
        sample,
        means=np.insert(sample.means, 1, values.ravel(), axis=0),
        varying=sample.varying + (sample.varying > 0),
        covariates=(name, *sample.covariates),
        reported=None,
    )


def _left_of(sample: Sample, columns: Floats, variables: Ints) -> Floats:
    """What the pools and these group-level variables leave of the columns. Shape (B, R, K)."""
    seen = sample.cells.seen[sample.group_cell].astype(float)

    def within_pools(values: Floats) -> Floats:
        return sample.within_pools(values, seen) * (seen > 0)[..., None]

    columns = within_pools(columns)
    terms = within_pools(sample.by_group(sample.means[variables]))
    slopes = np.linalg.pinv(terms.mT @ terms, ROUNDING, hermitian=True) @ (terms.mT @ columns)
    return columns - terms @ slopes
