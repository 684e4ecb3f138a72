"""Linear algebra for many small matrices, where one singular matrix must not stop the rest."""

import numpy as np

from peersim.model.numerics.compiled import Floats, Index, compiled

# A pivot below this share of its diagonal entry is rounding error: the matrix is singular.
SINGULAR = 1e-12


@compiled
def assign(target: Floats, source: Floats) -> None:
    """target[:] = source, which takes Numba seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@compiled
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
def substitute(matrix: Floats, vector: Floats, start: Index, stop: int) -> None:
    """Solve for the unknowns that `eliminate` removed, in place, given those in vector[:start]."""
    for p in range(start, stop):
        for j in range(p):
            vector[p] -= matrix[p, j] * vector[j]
        vector[p] /= matrix[p, p]


def _scaled(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the matrices with unit diagonals, and the (…, n, n) factors that were applied."""
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
        factors = scale[..., :, None] * scale[..., None, :]
        return matrices * factors, factors


def inverse(matrices: Floats, *, definite: bool = True) -> Floats:
    """Invert (B, n, n) matrices, with NaN for each that is singular, whatever its units.

    If `definite`, a matrix that is not positive definite gets NaN too.
    """
    scaled, factors = _scaled(matrices)
    usable = np.isfinite(scaled).all(axis=(1, 2))
    scaled[~usable] = np.eye(matrices.shape[1])
    usable &= _are_definite(scaled) if definite else np.linalg.slogdet(scaled).sign != 0
    scaled[~usable] = np.eye(matrices.shape[1])
    inverted = np.linalg.inv(scaled)
    usable &= np.abs(inverted).max(axis=(1, 2), initial=0) < 1 / SINGULAR
    inverted[~usable] = np.nan
    return inverted * factors


@compiled
def _are_definite(matrices: Floats) -> np.ndarray:
    size = matrices.shape[1]
    out = np.empty(len(matrices), dtype=np.bool_)
    unused = np.zeros(size)
    for b in range(len(matrices)):
        work = matrices[b].copy()
        out[b] = eliminate(work, unused, np.int64(0), size)
        for p in range(size):
            out[b] &= work[p, p] > SINGULAR
    return out


def pseudo_inverse(matrices: Floats, tolerance: float) -> tuple[Floats, np.ndarray]:
    """Invert symmetric (…, n, n) matrices on their eigenvalues above `tolerance`.

    Returns the inverses and the ranks. A matrix that is not finite gets NaN and rank 0.
    """
    finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, matrices, 0))
    kept = values > tolerance
    reciprocal = np.divide(1, values, out=np.zeros_like(values), where=kept)
    inverted = (vectors * reciprocal[..., None, :]) @ vectors.mT
    return np.where(finite, inverted, np.nan), kept.sum(axis=-1)


def generalised_inverse(matrices: Floats) -> Floats:
    """A generalised inverse of semi-definite (B, n, n) matrices, whatever their units."""
    scaled, factors = _scaled(matrices)
    return pseudo_inverse(scaled, SINGULAR)[0] * factors


def inverse_root(matrices: Floats) -> Floats:
    """Return U (B, n, n) with U′AU = I for each definite A, and NaN for the others."""
    inverted = inverse(matrices)
    finite = np.isfinite(inverted).all(axis=(1, 2), keepdims=True)
    root = np.linalg.cholesky(np.where(finite, inverted, np.eye(matrices.shape[1])))
    return np.where(finite, root, np.nan)


def quadratic_form(matrices: Floats, vectors: Floats) -> Floats:
    """Return x′Ax for (…, n, n) matrices and (…, n) vectors."""
    return (vectors[..., None, :] @ matrices @ vectors[..., :, None])[..., 0, 0]
