"""The arithmetic of points, against that of dense arrays."""

import copy
import operator
import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm

import tucker_manifold as tm

KINDS = ("plain", "tied", "whole", "deficient")


def drawn(rng, shape, kind):
    """A point of a random rank. Its first two modes have one side."""
    rank = [int(r) for r in rng.integers(2, 4, len(shape))]
    rank[1] = rank[0]
    if kind == "whole":
        rank[-1] = None
    tied = [(0, 1)] if kind == "tied" else None
    manifold = tm.TuckerManifold(shape, rank if len(shape) > 2 else feasible(rank), tied=tied)
    point = manifold.random_point(random_state=rng)
    if kind == "deficient":
        point.core[-1] = 0
    return point


def feasible(rank):
    return (None, None) if rank[-1] is None else rank


def pairs(order, kind):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        shape = (7, 7, 5, 4, 3)[:order]
        yield rng, drawn(rng, shape, kind), drawn(rng, shape, kind)


def assert_stands_for(point, array):
    """It equals the array, and belongs to the manifold of its own rank."""
    np.testing.assert_allclose(point.to_dense(), array, atol=1e-12 * max(1, norm(array)))
    assert type(point) is tm.TuckerPoint
    assert tm.TuckerManifold(point.shape, point.rank).validate_point(point) is point


every_kind = pytest.mark.parametrize(
    ("order", "kind"), [(order, kind) for order in range(2, 6) for kind in KINDS]
)


@every_kind
def test_arithmetic_equals_that_of_arrays(order, kind):
    for rng, x, y in pairs(order, kind):
        a, b = x.to_dense(), y.to_dense()
        assert_stands_for(x + y, a + b)
        assert_stands_for(x - y, a - b)
        assert_stands_for(x + x - x, a)
        assert_stands_for(sum([x, y, -x]), b)
        assert_stands_for(np.float32(2) * x + y * np.int64(3) - x / 4, 1.75 * a + 3 * b)
        assert_stands_for(x.hadamard(y), a * b)
        assert x.inner(y) == pytest.approx(np.vdot(a, b), abs=1e-12)
        assert (x - y).norm() == pytest.approx(norm(a - b))
        for mode in range(-1, order - 1):
            matrix = rng.normal(size=(rng.integers(1, 10), x.shape[mode]))
            product = np.moveaxis(np.tensordot(matrix, a, (1, mode)), 0, mode)
            for form in (np.array, scipy.sparse.csr_matrix, scipy.sparse.coo_array):
                assert_stands_for(x.mode_product(form(matrix), mode), product)
        if kind == "tied":
            assert all(np.array_equal(z[1], z[2]) for z in (x + y, x.hadamard(y)))


@every_kind
def test_rounding_equals_that_of_arrays(order, kind):
    for _, x, y in pairs(order, kind):
        z = x + y / 10
        dense = z.to_dense()
        assert_stands_for(z.truncated(2), tm.hosvd(dense, 2).to_dense())
        assert_stands_for(tm.hosvd(z, 2), tm.hosvd(dense, 2).to_dense())
        assert_stands_for(z.truncated(z.rank), dense)
        assert_stands_for(z.truncated(100), dense)
        errors = [norm(tm.hooi(own, 2).to_dense() - dense) for own in (z, dense)]
        assert errors[0] == pytest.approx(errors[1], abs=1e-9)
        for tolerance in (0, 1e-9, 0.03, 0.1, 0.5, 0.99):
            rounded = z.truncated(tolerance=tolerance)
            assert norm(rounded.to_dense() - dense) <= (tolerance + 1e-14) * norm(dense)
            assert_stands_for(rounded, rounded.to_dense())
        ranks = [np.linalg.matrix_rank(unfolding) for unfolding in unfoldings(x.to_dense())]
        assert (x + y - y).truncated(tolerance=1e-10).rank == tuple(ranks)


def unfoldings(array):
    return [np.moveaxis(array, k, 0).reshape(side, -1) for k, side in enumerate(array.shape)]


@every_kind
def test_a_tangent_stands_for_a_tensor(order, kind):
    for _, x, _ in pairs(order, kind):
        manifold = tm.TuckerManifold(x.shape, x.rank, tied=[(0, 1)] if kind == "tied" else None)
        v = manifold.random_tangent_vector(x)
        terms = (tm.to_dense(*x[:k], v[k], *x[k + 1 :]) for k in range(order + 1))
        assert_stands_for(manifold.to_tensor(x, v), sum(terms))


MANIFOLD = tm.TuckerManifold((6, 7, 8), 2)
X, Y = MANIFOLD.random_point(), MANIFOLD.random_point()
V = MANIFOLD.random_tangent_vector(X)


def test_the_hosvd_of_a_point_has_the_rank_asked_for():
    for approximate in (tm.hosvd, tm.hooi):
        for rank, expected in ((4, (4, 4, 4)), ((None, 2, 2), (6, 2, 2))):
            assert approximate(X, rank).rank == expected
            assert_stands_for(approximate(X, rank), X.to_dense())
    assert X.truncated(4).rank == X.rank
    assert np.array_equal(X.truncated((None, 1, 1))[1], np.eye(6))
    assert (X + Y).truncated(3, tolerance=1e-9).rank == (3, 3, 3)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_tiny_difference_is_accurate_in_any_units(scale):
    x, y = scale * X, scale * Y
    assert (x + 1e-12 * y - x).norm() / scale == pytest.approx(1e-12 * Y.norm(), rel=1e-2, abs=0)
    assert (x + y - y).truncated(tolerance=1e-10).rank == X.rank
    assert (0 * x).truncated(tolerance=0.1).rank == (1, 1, 1)


def test_factors_need_not_be_orthonormal():
    x = tm.TuckerPoint(X.core, [3 * factor + 1 for factor in X.factors])
    assert x.norm() == pytest.approx(norm(x.to_dense()))
    assert_stands_for(x.truncated(tolerance=1e-12), x.to_dense())


def test_nothing_is_dense():
    manifold = tm.TuckerManifold((2000,) * 5, 2)
    x, y = manifold.random_point(), manifold.random_point()
    shift = scipy.sparse.eye_array(2000, k=1)
    z = tm.hooi((x.hadamard(y) + x.mode_product(shift, 3)).truncated(tolerance=1e-12), 6)
    cells = np.random.default_rng(0).integers(1999, size=(5, 20))
    moved = cells + np.eye(5, 1, -3, dtype=int)
    expected = x.entries(tuple(cells)) * y.entries(tuple(cells)) + x.entries(tuple(moved))
    np.testing.assert_allclose(z.entries(tuple(cells)), expected, atol=1e-14)


@pytest.mark.parametrize("own", [X, V], ids=["point", "tangent"])
def test_no_operator_has_the_meaning_of_a_tuple(own):
    doubled = own
    doubled += own
    doubled *= 2
    assert type(doubled) is type(2 * own) is type(sum([own, own])) is type(own)
    assert len(doubled) == len(own * 3) == len(own)
    assert own == copy.deepcopy(own) == pickle.loads(pickle.dumps(own))
    assert own != doubled and own != tuple(own) and own in [doubled, own]
    for other in (1, np.float64(1), (own[0],), [], np.ones(MANIFOLD.shape), V if own is X else X):
        for combine in (operator.add, operator.sub):
            for operands in ((own, other), (other, own)):
                with pytest.raises(TypeError):
                    combine(*operands)
    for combine in (operator.lt, operator.ge, operator.mul, operator.truediv, operator.contains):
        with pytest.raises(TypeError):
            combine(own, own)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: X + tm.TuckerManifold((6, 7, 9), 2).random_point(), "one shape"),
        (lambda: X.inner(X.to_dense()), "to_dense"),
        (lambda: X * Y, "hadamard"),
        (lambda: X + V, "to_tensor"),
        (lambda: X / 0, "by zero"),
        (lambda: 1j * X, "complex"),
        (lambda: X.mode_product(np.ones((7, 6)), 1), r"\(rows, 7\)"),
        (lambda: X.mode_product(np.ones(7), 1), r"\(rows, 7\)"),
        (lambda: X.mode_product(np.eye(7), 3), "0 to 2"),
        (lambda: X.mode_product(1j * scipy.sparse.eye_array(7), 1), "complex"),
        (lambda: X.truncated(), "rank or a tolerance"),
        (lambda: X.truncated(1e-6), "tolerance=1e-06"),
        (lambda: X.truncated(0), "at least 1"),
        (lambda: X.truncated(tolerance=-1), "at least 0"),
        (lambda: (X * np.nan).truncated(1), "NaN"),
    ],
)
def test_bad_arithmetic_names_the_mend(call, message):
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=message):
        call()
