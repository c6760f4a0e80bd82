"""The Jacobian operator agrees with finite differences, and its products with dense ones."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import tucker_manifold as tm
from tucker_manifold.manifold.jacobian import Parameters, row_grams, separable_row_gram
from tucker_manifold.manifold.multilinear import contract
from tucker_manifold.manifold.tangent import factor_gradient
from tucker_manifold.manifold.tied import UNTIED, TiedModes

from .. import reference

CELLS = 60
CASES = {
    "a matrix": ((7, 5), (2, 2), UNTIED),
    "order four": ((5, 4, 3, 6), (2, 3, 1, 2), UNTIED),
    "a long mode": ((120, 4, 3), (3, 2, 2), UNTIED),
    "two tied": ((4, 5, 4), (2, 3, 2), TiedModes(((0, 2),))),
    "three tied": ((4, 4, 4), (2, 2, 2), TiedModes(((0, 1, 2),))),
    "symmetric": ((5, 5, 3), (3, 3, 2), TiedModes(((0, 1),), symmetric=((0, 1),))),
}


def by_differences(parameters, indices):
    """Return the derivatives of some cells from central differences of the dense tensor."""
    point = parameters.point

    def cells(change):
        core = parameters.tied.symmetrised(change[: point.core.size].reshape(point.rank))
        pairs = zip(point.factors, parameters.places, strict=True)
        factors = [u + change[place].reshape(u.shape) for u, place in pairs]
        return reference.times(point.core + core, factors)[tuple(indices)]

    steps = 1e-5 * np.eye(parameters.size)
    return np.transpose([(cells(step) - cells(-step)) / 2e-5 for step in steps])


@pytest.fixture(params=CASES.values(), ids=CASES)
def case(request):
    """A Jacobian at cells with repeats, diagonal cells and the smallest type of index."""
    shape, rank, tied = request.param
    rng = np.random.default_rng(0)
    parameters = Parameters(tm.TuckerManifold(shape, rank, tied=tied).random_point(), tied)
    indices = [rng.integers(side, size=CELLS, dtype=np.int8) for side in shape]
    return parameters.jacobian(indices), by_differences(parameters, indices), rng


def test_the_matrix_is_that_of_finite_differences(case):
    jacobian, dense, _ = case
    assert_allclose(jacobian.to_dense(), dense, atol=1e-8)


@pytest.mark.parametrize("columns", [(), (3,)])
def test_products_with_it_and_its_transpose(case, columns):
    jacobian, dense, rng = case
    values, changes = (rng.normal(size=(side, *columns)) for side in dense.shape)
    assert_allclose(jacobian.times(changes), dense @ changes, atol=1e-8)
    assert_allclose(jacobian.transposed_times(values), dense.T @ values, atol=1e-8)


def test_the_gradient_of_a_weighted_sum_of_cells(case):
    jacobian, dense, rng = case
    point, values = jacobian.parameters.point, rng.normal(size=CELLS)
    tensor = np.zeros(point.shape)
    np.add.at(tensor, tuple(jacobian.indices), values)
    gradient = factor_gradient(point, contract(tensor, point.factors))
    assert_allclose(jacobian.parameters.vector(gradient), values @ dense, atol=1e-8)


def test_the_gram_matrix_of_dependent_cells(case):
    jacobian, dense, rng = case
    root = scipy.linalg.block_diag(*rng.normal(size=(CELLS // 3, 3, 3)))
    gram = jacobian.gram(scipy.sparse.csr_array(root)).toarray()
    assert_allclose(gram, dense.T @ root.T @ root @ dense, atol=1e-7)


def test_the_diagonal_blocks_of_the_gram_matrix(case):
    jacobian, dense, rng = case
    weights = rng.random(CELLS)
    blocks = [block for stack in jacobian.gram_blocks(weights) for block in stack]
    inside = scipy.linalg.block_diag(*map(np.ones_like, blocks))
    expected = inside * ((dense.T * weights) @ dense)
    assert_allclose(scipy.linalg.block_diag(*blocks), expected, atol=1e-7)


def test_other_coordinates_follow_the_chain_rule(case):
    jacobian, dense, rng = case
    point, groups = jacobian.parameters.point, jacobian.parameters.groups
    matrices = {r: rng.normal(size=(r, r)) for r in point.rank}
    of_rows = [matrices[point.rank[k]] for k, *_ in groups for _ in range(point.shape[k])]
    chain = scipy.linalg.block_diag(np.eye(point.core.size), *of_rows)
    moved = jacobian.in_coordinates([matrices[r] for r in point.rank])
    assert_allclose(moved.to_dense(), dense @ chain, atol=1e-7)


def test_whole_slices_give_the_same_row_blocks_by_fibres_and_in_closed_form():
    rng, point = np.random.default_rng(0), tm.TuckerManifold((5, 6, 7), (2, 3, 2)).random_point()
    weights = [rng.random(side) for side in point.shape]
    table = np.einsum("i,j,k->jik", *weights).reshape(6, -1)
    vectors = np.einsum("abc,ia,kc->ikb", point.core, *point.factors[::2]).reshape(-1, 3)
    expected = np.einsum("jn,na,nb->jab", table, vectors, vectors)
    assert_allclose(row_grams(table, vectors), expected)
    grams = [(u.T * w) @ u for u, w in zip(point.factors, weights, strict=True)]
    assert_allclose(weights[1][:, None, None] * separable_row_gram(point.core, grams, 1), expected)
