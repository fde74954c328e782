import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gibbspde as gp
from gibbspde.models.reduced import ReducedModel, new_directions


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 10**6), st.floats(-17, 0), st.floats(-200, 200))
def test_nearly_dependent_snapshots_keep_the_basis_orthonormal(seed, log_novelty, log_size):
    rng = np.random.default_rng(seed)
    common, basis = rng.standard_normal(40), np.empty((0, 40))
    for _ in range(4):
        vectors = common + 10**log_novelty * rng.standard_normal((5, 40))
        basis = np.vstack(
            [basis, new_directions(basis, np.vstack([10**log_size * vectors, 0 * common]))]
        )
        np.testing.assert_allclose(vectors @ basis.T @ basis, vectors, atol=1e-9)
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-13)


@pytest.mark.parametrize("size", [6, 50])
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_full_basis_reproduces_the_model_definite_or_not(size, symmetric):
    rng = np.random.default_rng(0)
    term = rng.standard_normal((size, size))
    matrices = [np.eye(size), term @ term.T if symmetric else term]
    model = gp.AffineModel(matrices, [rng.standard_normal(size)], np.eye(size), np.asarray)
    basis = new_directions(np.empty((0, size)), rng.standard_normal((size, size)))
    reduced = ReducedModel.empty(model.affine).grown(model.affine, basis[:2])
    a = np.vstack([[0, 0], rng.normal(1, 1, (40, 2))])
    readings = reduced.grown(model.affine, basis).readings(model.affine.coefficients(a))
    assert np.isnan(readings[0]).all()
    expected = [np.linalg.solve(np.tensordot(row, matrices, 1), model.loads[0]) for row in a[1:]]
    np.testing.assert_allclose(readings[1:], expected, rtol=1e-6, atol=1e-9)
