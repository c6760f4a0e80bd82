"""Derivatives of the arithmetic of points, against finite differences of its plain values."""

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse

import tucker_manifold as tm
from tucker_manifold.manifold.point import TracedPoint

MANIFOLD = tm.TuckerManifold((6, 9, 11), (2, 3, 2))
X, Y = MANIFOLD.random_point(), tm.TuckerManifold(MANIFOLD.shape, (3, 2, 2)).random_point()
MATRIX = np.random.default_rng(0).normal(size=(9, 9))
SPARSE = scipy.sparse.csr_array(np.tril(MATRIX)[:5])
CELLS = [[0], [5], [-1]], [1, 8], 3

COSTS = {
    "sums": lambda x: (Y - x / 2 + np.float64(3) * x).norm() + sum([x, -Y]).inner(x),
    "a sum of deficient rank": lambda x: (x + x - Y + x).norm() ** 3,
    "traced multiples": lambda x: (x.inner(Y) * Y + x * x.norm() - Y / x.norm()).norm(),
    "products": lambda x: x.hadamard(x).inner(Y.hadamard(x)) + x.hadamard(Y).norm(),
    "a dense matrix": lambda x: x.inner(x.mode_product(MATRIX, 1)),
    "a sparse matrix": lambda x: (x.mode_product(SPARSE, 1) - Y.mode_product(SPARSE, 1)).norm(),
    "a traced matrix": lambda x: Y.mode_product(x[2] @ x[2].T, 1).inner(x),
    "cells": lambda x: (x.entries(CELLS) ** 3).sum() + (x + Y).entries((1, 2, 3)),
    "the dense tensor": lambda x: ((x - Y).to_dense() ** 4).sum(),
    "rounding to a rank": lambda x: (x + Y).truncated(2).inner(Y.hadamard(x)),
    "rounding to a tolerance": lambda x: (x + Y).truncated(tolerance=0.4).inner(Y),
    "rounding that loses nothing": lambda x: (x + Y - Y).truncated(tolerance=1e-10).inner(Y),
    "rounding at the rank": lambda x: tm.hosvd(x + (x - X).hadamard(Y), X.rank).inner(Y),
}


def by_autograd(cost, parts, direction):
    def function(parts):
        return cost(TracedPoint(list(parts)))

    def slope(parts):
        gradient = autograd.grad(function)(parts)
        return sum(anp.sum(gradient[k] * own) for k, own in enumerate(direction))

    bend, value = autograd.grad(slope)(list(parts)), function(parts)
    return value, slope(list(parts)), sum(map(np.vdot, bend, direction))


def by_torch(cost, parts, direction):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    moved = [torch.tensor(a) + t * torch.tensor(b) for a, b in zip(parts, direction, strict=True)]
    value = cost(tm.TuckerPoint(*moved))
    (slope,) = torch.autograd.grad(value, t, create_graph=True)
    return value.item(), slope.item(), torch.autograd.grad(slope, t)[0].item()


def by_jax(cost, parts, direction):
    jax = pytest.importorskip("jax", reason="JAX is not installed")

    def along(t):
        return cost(tm.TuckerPoint(*(a + t * b for a, b in zip(parts, direction, strict=True))))

    def derivatives(t):
        (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(along), (t,), (1.0,))
        return value, slope, bend

    jax.config.update("jax_enable_x64", True)  # As pymanopt's back end does.
    try:
        return jax.jit(derivatives)(0.0)
    except jax.errors.TracerArrayConversionError:  # Rounding reads singular values.
        return derivatives(0.0)


every_library = pytest.mark.parametrize(
    "differentiate",
    [by_autograd, *(pytest.param(own, marks=pytest.mark.slow) for own in (by_torch, by_jax))],
)


def compare(differentiate, cost, point):
    rng, step = np.random.default_rng(0), 1e-4
    direction = [rng.normal(size=part.shape) / 4 for part in point]
    behind, here, ahead = (
        cost(tm.TuckerPoint(*(a + t * b for a, b in zip(point, direction, strict=True))))
        for t in (-step, 0, step)
    )
    expected = here, (ahead - behind) / (2 * step), (ahead + behind - 2 * here) / step**2
    np.testing.assert_allclose(differentiate(cost, point, direction), expected, 1e-5, 1e-6)


@every_library
@pytest.mark.parametrize("name", COSTS)
def test_two_derivatives_are_exact(differentiate, name):
    compare(differentiate, COSTS[name], X)


@every_library
def test_a_squared_norm_is_smooth_at_zero_and_at_a_padded_core(differentiate):
    padded = tm.hosvd(X, 4)
    for point in (X, padded, 0 * X):
        compare(differentiate, lambda x: (x - X).norm() ** 2 + x.norm() ** 2, point)
    compare(differentiate, lambda x: x.truncated(tolerance=1e-12).inner(Y), padded)


@every_library
def test_a_tiny_traced_difference_is_accurate(differentiate):
    near = X + 1e-11 * Y
    value = differentiate(lambda x: (x - near).norm(), X, X)[0]
    assert value == pytest.approx(1e-11 * Y.norm(), rel=1e-3, abs=0)


@pytest.mark.parametrize("name", COSTS)
def test_a_cost_of_pymanopt_can_make_a_point(name):
    @pymanopt.function.autograd(MANIFOLD)
    def cost(*parts):
        return COSTS[name](tm.TuckerPoint(*parts))

    problem = pymanopt.Problem(MANIFOLD, cost)
    assert tm.check_gradient(problem, X) and tm.check_hessian(problem, X)


def test_what_would_be_wrong_in_silence_is_refused():
    with pytest.raises(ValueError, match="Use its norm"):
        by_autograd(lambda x: anp.sum((x - Y).core ** 2), X, X)
    for cost in (lambda x: MANIFOLD.dist(x, Y), lambda x: tm.hooi(x, 1).norm()):
        with pytest.raises(TypeError, match="cannot be differentiated"):
            by_autograd(cost, X, X)
