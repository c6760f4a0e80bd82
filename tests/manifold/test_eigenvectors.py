"""The quick routes to leading directions agree with LAPACK's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tucker_manifold.engine.threads import CORES
from tucker_manifold.manifold.multilinear import left_singular, mode_product
from tucker_manifold.manifold.subspace import krylov_vectors


@pytest.mark.parametrize("side", [6, 40, 300])
@pytest.mark.parametrize("noise", [0, 1])
def test_lanczos_finds_the_directions_that_stand_out_beyond_a_known_one(side, noise):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(side, side)))[0]
    values = np.append([50, 2, 2, -3], noise * rng.uniform(-1, 1, side - 4))
    found = krylov_vectors((basis * values @ basis.T).__matmul__, 2, basis[:, :1])
    assert_allclose(np.linalg.svd(basis[:, 1:3].T @ found)[1], 1, atol=1e-6)


@pytest.mark.parametrize("graded", [True, False])
def test_tiny_singular_values_keep_their_digits(graded):
    rng, values = np.random.default_rng(0), np.geomspace(1, 1e-11, 30)
    left = np.eye(30) if graded else np.linalg.qr(rng.normal(size=(30, 30)))[0]
    matrix = left * values @ np.linalg.qr(rng.normal(size=(500, 30)))[0].T
    assert_allclose(left_singular(matrix, 30)[1], values, rtol=1e-10 if graded else 1e-3)


@pytest.mark.parametrize("mode", range(3))
def test_a_product_that_threads_share_is_the_same(mode, monkeypatch):
    rng = np.random.default_rng(0)
    tensor = rng.normal(size=(61, 50, 70))
    matrix = rng.normal(size=(75, tensor.shape[mode]))
    with CORES.reserved():
        monkeypatch.setattr(CORES, "count", 3)
        shared = mode_product(tensor, matrix, mode)
    expected = np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)
    assert_allclose(shared, expected, atol=1e-11)
