"""Passes over the data. Each works on consecutive segments of an array's last axis.

Segment s is `bounds[s]:bounds[s + 1]`. Segments may be empty, and no result depends on any
segment but its own, so a replication's numbers do not depend on what it is batched with.
The loops that every fit needs are given their output: allocating it takes long to compile.
"""

import numpy as np

from peersim.model.numerics.compiled import Floats, Ints, allocating, compiled, vectorised


def bounds_of(lengths: Ints) -> Ints:
    """Return the bounds of consecutive segments with these lengths, taken in C order."""
    bounds = np.zeros(lengths.size + 1, dtype=np.int64)
    np.cumsum(lengths, out=bounds[1:])
    return bounds


def order_by_label(labels: Ints) -> Ints:
    """Return the stable order of small whole numbers, several times as fast as `argsort` does."""
    return np.sort(labels * np.int64(len(labels)) + np.arange(len(labels))) % len(labels)


def sum_by_label(values: Floats, labels: Ints) -> Floats:
    """Sum `values` (B, n, …) over the entries that share a label, for each label from 0 up."""
    flat = np.ascontiguousarray(values, dtype=float).reshape(*values.shape[:2], -1)
    out = np.zeros((len(values), labels.max() + 1, flat.shape[2]))
    _add_by_label(flat, labels.astype(np.int64), out)
    return out.reshape(*out.shape[:2], *values.shape[2:])


@compiled
def _add_by_label(values: Floats, labels: Ints, out: Floats) -> None:
    for b in range(len(values)):
        for n in range(len(labels)):
            for i in range(values.shape[2]):
                out[b, labels[n], i] += values[b, n, i]


def through_batch(labels: Ints) -> Ints:
    """Renumber `labels` (B, n), which start from 0 in each replication, so that none is shared."""
    return labels + (labels.max() + 1) * np.arange(len(labels))[:, None]


def label_totals(values: Floats, labels: Ints) -> Floats:
    """Give each of `values` (B, n, …) its label's sum. `labels` (B, n) run through the batch."""
    flat = labels.ravel()
    totals = sum_by_label(values.reshape(1, len(flat), -1), flat)[0]
    return totals.take(flat, axis=0).reshape(values.shape)


def demean(values: Floats, counts: Ints, sizes: Ints) -> Floats:
    """Turn `values` into deviations from their group means, in place, and return the means.

    `values` holds `counts[0]` groups of `sizes[0]` members, then `counts[1]` of `sizes[1]`, ...
    """
    means = np.empty(counts.sum())
    _demean(values, counts, sizes, means)
    return means


@compiled
def _demean(values: Floats, counts: Ints, sizes: Ints, means: Floats) -> None:
    start = 0
    group = 0
    for run in range(len(counts)):
        size = sizes[run]
        share = 1.0 / size if size else 0.0
        for _ in range(counts[run]):
            members = values[start : start + size]
            # Measuring from the first member makes a constant group's deviations exactly zero.
            first = members[0] if size else 0.0
            total = 0.0
            for i in range(size):
                total += members[i] - first
            mean = first + total * share
            for i in range(size):
                members[i] -= mean
            means[group] = mean
            start += size
            group += 1


def grams(columns: Floats, bounds: Ints) -> Floats:
    """Return each segment's cross-products of `columns` (K, n), as (segments, K, K)."""
    out = np.empty((len(bounds) - 1, len(columns), len(columns)))
    _grams(columns, bounds, out)
    return out


@vectorised
def _grams(columns: Floats, bounds: Ints, out: Floats) -> None:
    for s in range(len(bounds) - 1):
        for i in range(len(columns)):
            left = columns[i, bounds[s] : bounds[s + 1]]
            for j in range(i + 1):
                right = columns[j, bounds[s] : bounds[s + 1]]
                total = 0.0
                for n in range(len(left)):
                    total += left[n] * right[n]
                out[s, i, j] = out[s, j, i] = total


@compiled
def combine(columns: Floats, bounds: Ints, weights: Floats, out: Floats) -> Floats:
    """Set `out` (n,) to a weighted sum of `columns` (K, n), with `weights` (segments, K).

    `out` may be the first of the columns.
    """
    in_place = out.ctypes.data == columns.ctypes.data
    for s in range(len(bounds) - 1):
        target = out[bounds[s] : bounds[s + 1]]
        for i in range(len(columns)):
            source = columns[i, bounds[s] : bounds[s + 1]]
            weight = weights[s, i]
            if i > 0:
                for n in range(len(target)):
                    target[n] += weight * source[n]
            elif in_place:  # Written apart, as the compiler cannot use SIMD on arrays that overlap.
                for n in range(len(target)):
                    target[n] *= weight
            else:
                for n in range(len(target)):
                    target[n] = weight * source[n]
    return out


@vectorised
@allocating
def sums(columns: Floats, bounds: Ints) -> Floats:
    """Return each segment's sums of `columns` (K, n), as (segments, K)."""
    out = np.empty((len(bounds) - 1, len(columns)))
    for s in range(len(bounds) - 1):
        for i in range(len(columns)):
            values = columns[i, bounds[s] : bounds[s + 1]]
            total = 0.0
            for n in range(len(values)):
                total += values[n]
            out[s, i] = total
    return out


def products(columns: Floats, values: Floats, bounds: Ints) -> Floats:
    """Return each short segment's sums of `values` times each of `columns`, as (segments, K)."""
    out = np.empty((len(bounds) - 1, len(columns)))
    _products(columns, values, bounds, out)
    return out


@compiled
def _products(columns: Floats, values: Floats, bounds: Ints, out: Floats) -> None:
    for s in range(len(bounds) - 1):
        for i in range(len(columns)):
            total = 0.0
            for n in range(bounds[s], bounds[s + 1]):
                total += columns[i, n] * values[n]
            out[s, i] = total


@vectorised
@allocating
def power_sums(values: Floats, bounds: Ints) -> Floats:
    """Return each segment's sums of cubes and of fourth powers, as (2, segments)."""
    out = np.empty((2, len(bounds) - 1))
    for s in range(len(bounds) - 1):
        segment = values[bounds[s] : bounds[s + 1]]
        cubes = fourths = 0.0
        for n in range(len(segment)):
            square = segment[n] * segment[n]
            cubes += square * segment[n]
            fourths += square * square
        out[0, s] = cubes
        out[1, s] = fourths
    return out
