"""Every source of contractions leads the subspace iteration to the same bases."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tucker_manifold as tm
from tucker_manifold.engine.stores.spectral import can_project, search_directions
from tucker_manifold.manifold.multilinear import contract, orthogonalised
from tucker_manifold.manifold.subspace import Contracted, InMemory, SubspaceIteration


def planted(shape, strengths):
    """Return orthogonal components of rank one, as a tensor and as each mode's vectors."""
    rng = np.random.default_rng(0)
    vectors = [np.linalg.qr(rng.normal(size=(side, len(strengths))))[0] for side in shape]
    return np.einsum("r,ir,jr,kr->ijk", strengths, *vectors, optimize=True), vectors


def assert_same_spans(found, expected):
    for u, v in zip(found, expected, strict=True):
        assert_allclose(u @ u.T, v @ v.T, atol=1e-8)


@pytest.mark.parametrize("in_memory", [True, False])
def test_sweeps_find_the_leading_components(in_memory):
    tensor, vectors = planted((9, 8, 7), [9.0, 8.0, 1.0])
    rng = np.random.default_rng(1)
    guess = [np.linalg.qr(v[:, :2] + 0.1 * rng.normal(size=(len(v), 2)))[0] for v in vectors]
    iteration = SubspaceIteration(guess)
    for _ in range(8):
        source = InMemory(tensor) if in_memory else Contracted(contract(tensor, iteration.bases))
        iteration.sweep(source)
    assert_same_spans(iteration.bases, [v[:, :2] for v in vectors])


@pytest.mark.parametrize("shape", [(19, 18, 17), (100, 105, 110)])
def test_a_search_keeps_the_fixed_columns_and_adds_the_strongest_others(shape):
    tensor, vectors = planted(shape, [9.0, 8.0, 7.0, 0.01])
    store, fixed = tm.EntrywiseLoss(tensor).store, [v[:, 1:2] for v in vectors]
    assert can_project(store, (3, 3, 3)) == (shape[0] == 100)
    found = search_directions(
        store, lambda block: block.y, fixed, (3, 3, 3), grams=True, sweeps=4, seed=0
    )
    assert all(np.array_equal(u[:, :1], v) for u, v in zip(found.factors, fixed, strict=True))
    assert_same_spans(found.factors, [v[:, :3] for v in vectors])
    assert_allclose(found.to_dense(), planted(shape, [9.0, 8.0, 7.0, 0.0])[0], atol=1e-8)


@pytest.mark.parametrize("gap", [1.0, 0.3, 1e-3, 1e-9, 0.0])
@pytest.mark.parametrize("unit", [1e-160, 1.0, 1e160])
def test_the_qr_of_a_tall_matrix_is_accurate_at_any_condition(gap, unit):
    first, second = np.random.default_rng(0).normal(size=(2, 1200, 4))
    matrix = np.hstack([first, first + gap * second])
    basis, upper = orthogonalised(unit * matrix)
    assert np.abs(basis.T @ basis - np.eye(8)).max() < 1e-13
    assert np.abs(basis @ upper / unit - matrix).max() < 1e-12
