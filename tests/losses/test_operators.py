"""Losses through an operator, against dense arithmetic and finite differences."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from scipy import special

import tucker_manifold as tm

SHAPE, SIZE, COUNT = (6, 5, 4), 120, 70
FORMS = {
    "array": np.asarray,
    "sparse array": scipy.sparse.csr_array,
    "sparse matrix": scipy.sparse.coo_matrix,
    "operator": scipy.sparse.linalg.aslinearoperator,
}


def design(seed=0):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(COUNT, SIZE)) * (rng.random((COUNT, SIZE)) < 0.02)


@pytest.mark.parametrize("form", FORMS)
def test_the_loss_and_its_derivatives_are_those_of_the_formula(form):
    rng, matrix = design()
    y, weights = rng.binomial(9, 0.4, COUNT).astype(float), rng.uniform(0.5, 2, COUNT)
    offset, trials = rng.normal(size=COUNT), np.full(COUNT, 9.0)
    y[:3], offset[:2], weights[5] = np.nan, np.nan, 0.0
    options = {"weights": weights, "offset": offset, "ridge": 0.3, "inputs": {"trials": trials}}
    loss = tm.OperatorLoss(FORMS[form](matrix), y, SHAPE, "binomial", **options)
    manifold = tm.TuckerManifold(SHAPE, (3, 2, 2))
    problem, points = loss.problem(manifold), [manifold.random_point() for _ in range(2)]

    def reference(array):
        chances = special.expit(matrix @ array.ravel() + offset)
        terms = y * np.log(chances) + (9 - y) * np.log1p(-chances)
        return 0.15 * np.sum(array**2) - np.nansum(weights * terms)

    first, second = (point.to_dense() for point in points)
    expected = pytest.approx(reference(first) - reference(second))
    assert problem.cost(points[0]) - problem.cost(points[1]) == expected
    assert loss.value(first) - loss.value(second) == expected
    assert tm.check_gradient(problem) and tm.check_hessian(problem)
    projected = manifold.projection(points[0], loss.euclidean_gradient(first))
    assert manifold.norm(points[0], projected - problem.riemannian_gradient(points[0])) < 1e-10


def test_a_sparse_operator_never_needs_the_dense_tensor():
    shape, rng = (100_000,) * 3, np.random.default_rng(0)
    cells = rng.integers(100_000, size=(3, 50))
    places = np.arange(50), np.ravel_multi_index(cells, shape)
    matrix = scipy.sparse.csr_array((np.full(50, 2.0), places), shape=(50, 10**15))
    point, y = tm.TuckerManifold(shape, 1).random_point(), rng.normal(size=50)
    problem = tm.OperatorLoss(matrix, y, shape).problem(tm.TuckerManifold(shape, 1))
    residuals = 2 * point.entries(tuple(cells)) - y
    assert problem.cost(point) == pytest.approx(residuals @ residuals / 2)


def test_a_subclass_is_evaluated_through_its_own_formula():
    class Tilted(tm.OperatorLoss):
        def value(self, array):
            return super().value(array) + array.sum()

        def euclidean_gradient(self, array):
            return super().euclidean_gradient(array) + 1

    rng, matrix = design()
    loss, manifold = Tilted(matrix, rng.normal(size=COUNT), SHAPE), tm.TuckerManifold(SHAPE, 2)
    point = manifold.random_point()
    assert loss.problem(manifold).cost(point) == pytest.approx(loss.value(point.to_dense()))
    assert tm.minimize(loss + tm.AutogradLoss(lambda x: (x**2).sum()), 1).validation is None


def operator(matvec, rmatvec=None):
    return scipy.sparse.linalg.LinearOperator((COUNT, SIZE), matvec, rmatvec, dtype=float)


MATRIX = design()[1]


@pytest.mark.parametrize(
    ("matrix", "count", "message"),
    [
        (MATRIX.T, COUNT, "120 columns.*Transpose it"),
        (scipy.sparse.csr_array(MATRIX[:, 1:]), COUNT, "120 columns.*correct shape"),
        (MATRIX.reshape(COUNT, *SHAPE), COUNT, "Reshape it"),
        (MATRIX, COUNT - 1, r"must have shape \(70,\)"),
        (1j * MATRIX, COUNT, "real and the imaginary parts"),
        (MATRIX * np.nan, COUNT, "NaN or infinite"),
        (0 * MATRIX, COUNT, "is zero"),
        (lambda x: MATRIX @ x, COUNT, "Wrap a function"),
        (operator(lambda x: MATRIX @ x), COUNT, "Give it rmatvec"),
        (operator(lambda x: MATRIX @ x, lambda v: 2 * v @ MATRIX), COUNT, "Correct rmatvec"),
    ],
    ids=range(10),
)
def test_a_wrong_operator_is_refused_with_its_mend(matrix, count, message):
    with pytest.raises(ValueError, match=message):
        tm.OperatorLoss(matrix, np.ones(count), SHAPE)
