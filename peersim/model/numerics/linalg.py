"""Linear algebra for many small matrices, where one singular matrix must not stop the rest."""

import math
from collections.abc import Callable

import numpy as np

from peersim.model.numerics.compiled import (
    Floats,
    Index,
    compiled,
    inlined,
    jittable,
    over_parameters,
)

# A pivot below this share of its diagonal entry is rounding error: the matrix is singular.
SINGULAR = 1e-12


# These loops stand for array expressions, which take Numba seconds to compile.


@jittable
@inlined
def assign(target: Floats, source: Floats) -> None:
    """target[:] = source."""
    for n in range(len(source)):
        target[n] = source[n]


@jittable
@inlined
def clear(target: Floats) -> None:
    """target[:] = 0."""
    for n in range(len(target)):
        target[n] = 0.0


@compiled
@inlined
def add(target: Floats, factor: float, source: Floats) -> None:
    """target += factor * source."""
    for n in range(len(target)):
        target[n] += factor * source[n]


@jittable
@inlined
def add_product(target: Floats, left: Floats, right: Floats) -> None:
    """target += left * right."""
    for n in range(len(target)):
        target[n] += left[n] * right[n]


@compiled
@inlined
def dot(left: Floats, right: Floats) -> float:
    """Σ left · right. It keeps four running sums, so that no addition waits for the one before."""
    first = second = third = fourth = 0.0
    for quad in range(len(left) >> 2):  # Shifts and masks show the compiler that no index is < 0.
        n = 4 * quad
        first += left[n] * right[n]
        second += left[n + 1] * right[n + 1]
        third += left[n + 2] * right[n + 2]
        fourth += left[n + 3] * right[n + 3]
    for n in range(len(left) & ~3, len(left)):
        first += left[n] * right[n]
    return (first + second) + (third + fourth)


@compiled
@inlined
def weighted_dot(weights: Floats, left: Floats, right: Floats) -> float:
    """Σ weights · left · right, with two running sums."""
    first = second = 0.0
    for pair in range(len(left) >> 1):
        n = 2 * pair
        first += weights[n] * left[n] * right[n]
        second += weights[n + 1] * left[n + 1] * right[n + 1]
    for n in range(len(left) & ~1, len(left)):
        first += weights[n] * left[n] * right[n]
    return first + second


@compiled
@inlined
def eliminate(matrix: Floats, vector: Floats, start: Index, stop: int) -> bool:
    """Eliminate unknowns stop − 1, ..., start from the symmetric system `matrix` x = `vector`.

    Works in place on the lower triangle, whose leading part becomes the Schur complement.
    Returns False, part way, if the eliminated part is not positive definite.
    """
    for p in range(stop - 1, start - 1, -1):
        if not matrix[p, p] > 0:
            return False
        reciprocal = 1 / matrix[p, p]
        for i in range(p):
            factor = matrix[p, i] * reciprocal
            vector[i] -= factor * vector[p]
            for j in range(i + 1):
                matrix[i, j] -= factor * matrix[p, j]
    return True


@compiled
@inlined
def substitute(matrix: Floats, vector: Floats, start: Index, stop: int) -> None:
    """Solve for the unknowns that `eliminate` removed, in place, given those in vector[:start]."""
    for p in range(start, stop):
        for j in range(p):
            vector[p] -= matrix[p, j] * vector[j]
        vector[p] /= matrix[p, p]


@over_parameters
def invert(matrix: Floats) -> float:
    """Invert a whole symmetric matrix in place, by Gauss-Jordan steps.

    Returns the log of its determinant, or NaN if it is not positive definite.
    """
    log_determinant = 0.0
    for p in range(len(matrix)):
        pivot = matrix[p, p]
        if not pivot > 0:
            return np.nan
        log_determinant += math.log(pivot)
        matrix[p, p] = 1.0
        for j in range(len(matrix)):
            matrix[p, j] /= pivot
        for i in range(len(matrix)):
            if i != p:
                factor = matrix[i, p]
                matrix[i, p] = 0.0
                add(matrix[i], -factor, matrix[p])
    return log_determinant


def rescaled(matrices: Floats, scale: Floats) -> Floats:
    """Multiply the rows and the columns by `scale`."""
    return matrices * (scale[..., :, None] * scale[..., None, :])


def _scaled(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the matrices with unit diagonals, and the (…, n) scale of their rows and columns."""
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
        return rescaled(matrices, scale), scale


def _each(routine: Callable[..., np.ndarray], matrices: Floats) -> Floats:
    """Apply a LAPACK routine that keeps the shape. A matrix that it cannot take gets NaN."""
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    if not finite.all():
        found = np.full(matrices.shape, np.nan)
        found[finite] = _each(routine, matrices[finite])
        return found
    try:
        return routine(matrices)
    except np.linalg.LinAlgError:  # NumPy does not say which matrix it was.
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([_each(routine, half) for half in np.array_split(matrices, 2)])


def _unless_singular(result: Floats, inverse_size: Floats) -> Floats:
    """`inverse_size` (B, …) is of the order of the entries of the scaled matrix's inverse."""
    largest = inverse_size.reshape(len(result), -1).max(axis=1, initial=0)
    return np.where(largest[:, None, None] < 1 / SINGULAR, result, np.nan)


def inverse_root(matrices: Floats) -> Floats:
    """Return U (B, n, n) with U′AU = I for each definite A, and NaN for the others."""
    scaled, scale = _scaled(matrices)
    with np.errstate(all="ignore"):
        root = _each(np.linalg.inv, _each(np.linalg.cholesky, scaled)).mT
        return _unless_singular(root * scale[..., None], (root**2).sum(axis=2))


def inverse(matrices: Floats, *, definite: bool = True) -> Floats:
    """Invert (B, n, n) matrices, with NaN for each that is singular, whatever its units.

    If `definite`, a matrix that is not positive definite gets NaN too.
    """
    if definite:
        root = np.ascontiguousarray(inverse_root(matrices))
        return root @ root.mT
    scaled, scale = _scaled(matrices)
    inverted = _each(np.linalg.inv, scaled)
    with np.errstate(all="ignore"):
        return _unless_singular(rescaled(inverted, scale), np.abs(inverted))


def _eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and vectors of symmetric (B, n, n) matrices; NaN if one is not finite."""
    vectors = _each(lambda batch: np.linalg.eigh(batch).eigenvectors, matrices)
    values = (vectors * (np.where(np.isnan(vectors), 0, matrices) @ vectors)).sum(axis=1)
    return values, vectors


def pseudo_inverse(matrices: Floats, tolerance: float) -> tuple[Floats, np.ndarray]:
    """Invert symmetric (…, n, n) matrices on their eigenvalues above `tolerance`.

    Returns the inverses and the ranks. A matrix that is not finite gets NaN and rank 0.
    """
    values, vectors = _eigen(matrices.reshape(-1, *matrices.shape[-2:]))
    kept = values > tolerance
    reciprocal = np.divide(1, values, out=np.zeros_like(values), where=kept)
    inverted = (vectors * reciprocal[:, None, :]) @ vectors.mT
    return inverted.reshape(matrices.shape), kept.sum(axis=1).reshape(matrices.shape[:-2])


def null_projector(matrices: Floats, tolerance: float) -> Floats:
    """The projections (B, n, n) on the eigenvectors whose eigenvalues are below `tolerance`."""
    values, vectors = _eigen(matrices)
    return (vectors * (values < tolerance)[:, None, :]) @ vectors.mT


def generalised_inverse(matrices: Floats) -> Floats:
    """A generalised inverse of semi-definite (B, n, n) matrices, whatever their units."""
    scaled, scale = _scaled(matrices)
    return rescaled(pseudo_inverse(scaled, SINGULAR)[0], scale)


def quadratic_form(matrices: Floats, vectors: Floats) -> Floats:
    """Return x′Ax for (…, n, n) matrices and (…, n) vectors."""
    return (vectors[..., None, :] @ matrices @ vectors[..., :, None])[..., 0, 0]


def sandwich(bread: Floats, filling: Floats) -> Floats:
    return bread @ filling @ bread.mT
