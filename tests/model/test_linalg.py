import numpy as np
from numpy.testing import assert_allclose

from peersim.model.numerics.linalg import inverse, inverse_root, pseudo_inverse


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
