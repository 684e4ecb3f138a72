from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from peersim.model.numerics.linalg import generalised_inverse, inverse, inverse_root, pseudo_inverse


def test_inverse_is_free_of_units_and_marks_only_the_bad_matrices():
    root = np.random.default_rng(0).normal(size=(3, 5))
    good, units = root @ root.T, np.diag([1e-9, 1, 1e9])
    singular, indefinite = root[:, :2] @ root[:, :2].T, np.diag([1.0, -1, 1])
    found = inverse(np.array([units @ good @ units, singular, indefinite, np.full((3, 3), np.nan)]))
    assert_allclose(units @ found[0] @ units, np.linalg.inv(good))
    assert np.isnan(found[1:]).all()
    assert_allclose(inverse(indefinite[None], definite=False)[0], indefinite)


def test_pseudo_inverse_and_root():
    root = np.random.default_rng(1).normal(size=(4, 2))
    found, rank = pseudo_inverse((root @ root.T)[None], 1e-9)
    assert rank == [2]
    assert_allclose(found[0], np.linalg.pinv(root @ root.T, hermitian=True), atol=1e-12)
    whitening = inverse_root((root.T @ root)[None])[0]
    assert_allclose(whitening.T @ root.T @ root @ whitening, np.eye(2), atol=1e-12)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=60)
@given(size=st.integers(2, 9), noise=st.floats(-18, -9), seed=st.integers(0, 2**32))
def test_a_nearly_singular_matrix_never_stops_or_disturbs_its_batch(size, noise, seed):
    rng = np.random.default_rng(seed)
    roots = rng.integers(-2, 3, (40, size, size - 1)).astype(float)
    matrices = roots @ roots.mT + 10**noise * rng.normal(size=(40, 1, 1)) * np.eye(size)
    matrices[::4] += np.eye(size)
    matrices[1], matrices[2] = np.inf, 0
    routines = [inverse, inverse_root, generalised_inverse, partial(inverse, definite=False)]
    for routine in routines:
        found = routine(matrices)
        assert_array_equal(found, [routine(matrix[None])[0] for matrix in matrices])
        assert np.isfinite(found[::4]).all()
    assert_allclose(inverse(matrices)[::4], np.linalg.inv(matrices[::4]), atol=1e-12)
    kept = np.isfinite(inverse(matrices)).all(axis=(1, 2))
    assert (np.linalg.eigvalsh(matrices[kept])[:, 0] > 0).all()
