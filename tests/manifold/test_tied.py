"""The manifolds with tied factors and with whole modes."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from pymanopt.manifolds import Product, SpecialOrthogonalGroup

import tucker_manifold as tm

from .. import reference
from ..planted import error, signal
from .test_manifold import assert_orthonormal, smooth_problem
from .test_pymanopt import SOLVERS

CASES = [
    ((6, 6), (2, 2), [(0, 1)]),
    ((6, 6, 4), (3, 3, 2), [(0, 1)]),
    ((5, 4, 5), (2, 3, 2), [(0, 2)]),
    ((6, 6, 6), (2, 2, 2), [(0, 1, 2)]),
    ((4, 5, 4, 5), (2, 2, 2, 2), [(0, 2), (1, 3)]),
    ((5, 6, 4), (None, 2, 2), None),
    ((7, 5, 5), (None, 2, 2), [(1, 2)]),
]


@pytest.fixture(params=CASES, ids=str)
def case(request):
    shape, rank, tied = request.param
    manifold = tm.TuckerManifold(shape, rank, tied=tied)
    return manifold, manifold.random_point(), np.random.default_rng(1).standard_normal(shape)


def jacobian(manifold, point):
    """The derivatives of the dense tensor in each entry of the core and of each distinct factor."""
    tied = {k for group in manifold.tied for k in group}
    groups = [*manifold.tied, *((k,) for k in range(len(manifold.shape)) if k not in tied)]
    core, factors = point.core, list(point.factors)
    columns = [reference.times(unit.reshape(core.shape), factors) for unit in np.eye(core.size)]
    for group in groups:
        for unit in np.eye(factors[group[0]].size):
            unit = unit.reshape(factors[group[0]].shape)
            moved = ([*factors[:k], unit, *factors[k + 1 :]] for k in group)
            columns.append(sum(reference.times(core, own) for own in moved))
    return np.reshape(columns, (len(columns), -1)).T


def test_projection_transport_and_dimension_agree_with_a_dense_reference(case):
    manifold, point, array = case
    span = jacobian(manifold, point)
    assert np.linalg.matrix_rank(span) == manifold.dim

    def projected(dense):
        return (span @ np.linalg.lstsq(span, dense.ravel(), rcond=1e-11)[0]).reshape(dense.shape)

    tangent = manifold.projection(point, array)
    assert_allclose(manifold.tangent_to_dense(point, tangent), projected(array), atol=1e-9)
    assert_allclose(manifold.norm(point, tangent), np.linalg.norm(projected(array)))
    other = manifold.random_point()
    there = manifold.random_tangent_vector(other)
    carried = manifold.tangent_to_dense(point, manifold.transport(other, point, there))
    assert_allclose(carried, projected(manifold.tangent_to_dense(other, there)), atol=1e-9)


def test_the_retraction_and_the_derivatives_pass_their_checks(case):
    manifold, point, array = case
    assert tm.check_retraction(manifold)
    for problem in (smooth_problem(manifold, array), tm.EntrywiseLoss(array).problem(manifold)):
        assert tm.check_gradient(problem)
        assert tm.check_hessian(problem)
    for _ in range(50):
        point = manifold.retraction(point, manifold.random_tangent_vector(point))
    assert_orthonormal(point)
    for first, *others in manifold.tied:
        assert all(np.array_equal(point.factors[first], point.factors[k]) for k in others)


@pytest.mark.parametrize("solver", ["steepest", "trust", "HestenesStiefel", "ours"])
def test_solvers_find_a_planted_tensor(case, solver):
    manifold, truth, _ = case
    start = manifold.retraction(truth, 0.2 * manifold.random_tangent_vector(truth))
    optimizer = SOLVERS.get(solver, tm.PrunedGradientDescent)()
    found = optimizer.run(smooth_problem(manifold, truth.to_dense()), initial_point=start).point
    assert error(found, truth.to_dense()) < 1e-4


@pytest.mark.parametrize(
    ("rank", "tied", "message"),
    [
        (2, [(0, 2)], "sides.*same slices"),
        ((2, 3, 2), [(0, 1)], "ranks.*one rank"),
        (2, [(0, 0)], "named twice"),
        (2, [(0, 1), (1, 0)], "named twice"),
        (2, (0, 1), r"two or more modes.*tied=\[\(0, 1\)\]"),
        (2, [(0, 3)], "mode"),
    ],
)
def test_wrong_ties_name_the_mend(rank, tied, message):
    with pytest.raises(ValueError, match=message):
        tm.TuckerManifold((5, 5, 4), rank, tied=tied)
    with pytest.raises(ValueError, match=message):
        tm.decompose(np.ones((5, 5, 4)), rank, tied=tied)


def test_a_start_with_unequal_factors_is_refused_or_tied():
    manifold = tm.TuckerManifold((5, 5, 4), 2, tied=[(0, 1)])
    loose = tm.TuckerManifold((5, 5, 4), 2).random_point()
    with pytest.raises(ValueError, match="validate_point"):
        manifold.retraction(loose, manifold.zero_vector(loose))
    assert np.array_equal(*manifold.validate_point(loose).factors[:2])


def test_a_whole_mode_has_the_identity_as_its_factor():
    data = np.random.default_rng(0).normal(signal((12, 8, 7), 2), 0.1)
    for point in (tm.hosvd(data, (None, 2, 2)), tm.hooi(data, (None, 2, 2))):
        assert point.rank == (12, 2, 2)
        assert np.array_equal(point.factors[0], np.eye(12))
    expected = reference.hosvd(data, (12, 2, 2))
    assert_allclose(tm.hosvd(data, (None, 2, 2)).to_dense(), expected, atol=1e-10)


def test_entries_are_those_of_the_dense_tensor():
    point = tm.TuckerManifold((5, 6, 7), 2).random_point()
    for indices in [([0, 4], [1, -1], [2, 2]), np.ix_([0, 1], [2], [3, 4, 5]), (1, 2, 3)]:
        assert_allclose(point.entries(indices), point.to_dense()[indices])
    with pytest.raises(IndexError, match="mode 0"):
        point.entries((5, 0, 0))


def test_hosvd_takes_observations_and_sparse_arrays():
    truth = signal((20, 18, 16), 2)
    mask = np.random.default_rng(0).random(truth.shape) < 0.3
    listed = tm.Observations(mask.nonzero(), truth[mask], truth.shape)
    expected = reference.hosvd(truth * mask, (2, 2, 2))
    assert_allclose(tm.hosvd(listed, 2).to_dense(), expected / mask.mean(), atol=1e-8)
    sparse = scipy.sparse.coo_array(truth * mask)
    assert_allclose(tm.hosvd(sparse, 2).to_dense(), expected, atol=1e-8)
    whole = reference.hosvd(truth * mask, (20, 2, 2))
    assert_allclose(tm.hosvd(sparse, (None, 2, 2)).to_dense(), whole, atol=1e-8)


class EmbeddedProduct(Product):
    def embedding(self, point, tangent_vector):
        triples = zip(self.manifolds, point, tangent_vector, strict=True)
        return [manifold.embedding(x, v) for manifold, x, v in triples]


def test_the_hessian_check_on_a_product_with_rotations():
    array = signal((4, 5, 3), 2)

    def problem(kind):
        product = kind([tm.TuckerManifold(array.shape, 2), SpecialOrthogonalGroup(3)])

        @pymanopt.function.autograd(product)
        def cost(*point):
            return anp.sum(anp.cosh(tm.to_dense(*point[:4]) @ point[4] - array))

        return pymanopt.Problem(product, cost)

    assert tm.check_hessian(problem(EmbeddedProduct))
    stock = tm.check_hessian(problem(Product))
    assert not stock and "pymanopt's own" in stock.message
