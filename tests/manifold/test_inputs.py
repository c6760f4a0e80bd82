"""The forms in which a researcher hands over tensors, gradients and costs."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from pymanopt.manifolds import Euclidean, Product

import tucker_manifold as tm

MANIFOLD = tm.TuckerManifold((6, 7, 8), (2, 3, 2))
X, Y = MANIFOLD.random_point(), MANIFOLD.random_point()
DATA = np.random.default_rng(0).normal(size=MANIFOLD.shape)


def assert_same(a, b):
    for left, right in zip(a, b, strict=True):
        np.testing.assert_allclose(left, right, atol=1e-10)


@pytest.mark.parametrize(
    "call",
    [
        lambda: tm.TuckerPoint(1j * X.core, X.factors),
        lambda: tm.TuckerTangent(X.core, [1j * factor for factor in X.factors]),
        lambda: MANIFOLD.validate_point([1j * X.core, *X.factors]),
        lambda: MANIFOLD.projection(X, 1j * DATA),
        lambda: MANIFOLD.projection(X, scipy.sparse.coo_array(1j * DATA)),
        lambda: MANIFOLD.euclidean_to_riemannian_gradient(X, [*X[:3], 1j * X[3]]),
    ],
)
def test_complex_numbers_are_refused(call):
    with pytest.raises(ValueError, match="real and imaginary parts a mode"):
        call()


@pytest.mark.parametrize("share", [0.01, 0.3, 1])
def test_observations_are_projected_with_zeros_elsewhere(share):
    cells = np.nonzero(np.random.default_rng(1).random(DATA.shape) < share)
    observed = tm.Observations(cells, np.r_[np.nan, DATA[cells][1:]], DATA.shape)
    dense = np.nan_to_num(observed.to_dense())
    assert_same(MANIFOLD.projection(X, observed), MANIFOLD.projection(X, dense))


def test_a_point_is_a_tensor_where_a_gradient_is_wanted():
    v = MANIFOLD.random_tangent_vector(X)
    tensors = X - Y, MANIFOLD.to_tensor(X, v)
    dense = [tensor.to_dense() for tensor in tensors]
    gradient = MANIFOLD.euclidean_to_riemannian_gradient
    hessian = MANIFOLD.euclidean_to_riemannian_hessian
    assert_same(gradient(X, tensors[0]), gradient(X, dense[0]))
    assert_same(hessian(X, *tensors, v), hessian(X, *dense, v))


def test_an_embedded_tangent_is_projected_as_a_tensor():
    v, w = MANIFOLD.random_tangent_vector(X), MANIFOLD.random_tangent_vector(Y)
    expected = MANIFOLD.projection(Y, MANIFOLD.tangent_to_dense(X, v))
    embedded = MANIFOLD.embedding(X, v)
    assert embedded is v
    assert_same(MANIFOLD.projection(Y, embedded), expected)
    assert_same(MANIFOLD.projection(Y, 3 * embedded - MANIFOLD.embedding(list(X), 2 * v)), expected)
    with pytest.raises(ValueError, match="different points"):
        MANIFOLD.projection(Y, embedded + MANIFOLD.embedding(Y, w))


@pytest.mark.parametrize("rank", [2, (None, 2, 2)])
def test_the_hosvd_takes_missing_cells(rank):
    hidden = np.random.default_rng(1).random(DATA.shape) < 0.3
    expected = tm.hosvd(np.where(hidden, 0, DATA) / np.mean(~hidden), rank)
    for data in (np.where(hidden, np.nan, DATA), np.ma.array(DATA, mask=hidden)):
        np.testing.assert_allclose(tm.hosvd(data, rank).to_dense(), expected.to_dense(), atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_matrix_may_rotate_with_a_factor(seed):
    rng = np.random.default_rng(seed)
    tucker = tm.TuckerManifold(DATA.shape, 2, random_state=seed)
    product = Product([Euclidean(5, 2), tucker, Euclidean(2, 4)])
    point = [rng.normal(size=(5, 2)), tucker.random_point(), rng.normal(size=(2, 4))]
    first, last = rng.normal(size=(6, 5)), rng.normal(size=(8, 4))

    def problem(extra):
        @pymanopt.function.autograd(product)
        def cost(left, core, u, v, w, right):
            misfits = tm.to_dense(core, u, v, w) - DATA, u @ left.T - first, w @ right - last
            return sum(anp.sum(misfit**2) for misfit in misfits) + extra * anp.sum(v[:, 0])

        return pymanopt.Problem(product, cost)

    tangent = product.projection(point, [rng.normal(size=own.shape) for own in point])
    for check in (tm.check_gradient, tm.check_hessian):
        assert check(problem(0), point, tangent=tangent)
    assert "rotated" in tm.check_gradient(problem(1), point).message


@pytest.mark.parametrize("seed", range(5))
def test_a_check_allows_for_single_precision(seed):
    manifold = tm.TuckerManifold(DATA.shape, 2, random_state=seed)

    def problem(slope):
        @pymanopt.function.numpy(manifold)
        def cost(*point):
            dense = tm.to_dense(*(part.astype(np.float32) for part in point))
            return np.sum((dense - DATA.astype(np.float32)) ** 2)

        @pymanopt.function.numpy(manifold)
        def gradient(*point):
            return slope * (tm.to_dense(*point) - DATA)

        return pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)

    assert tm.check_gradient(problem(2))
    assert not tm.check_gradient(problem(-2))


@pytest.mark.slow
def test_the_gradients_of_pytorch_are_converted():
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    manifold = tm.TuckerManifold((6, 6, 8), 2, tied=[(0, 1)])
    point = manifold.random_point()
    core, u, _, w = (torch.tensor(part, requires_grad=True) for part in point)
    parts, convert = [core, u, u, w], manifold.euclidean_to_riemannian_gradient
    with pytest.raises(ValueError, match="backward"):
        convert(parts, [part.grad for part in parts])
    dense = torch.tensor(DATA[:, :6], requires_grad=True)
    (tm.to_dense(*parts) * dense).sum().backward()
    expected = manifold.projection(point, DATA[:, :6])
    assert_same(convert(parts, [part.grad for part in parts]), expected)
    assert_same(convert(point, dense), expected)
