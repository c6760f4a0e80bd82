"""Adam in a user's own loop."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse

import tucker_manifold as tm

MANIFOLDS = {
    "matrix": tm.TuckerManifold((9, 8), 2),
    "order 4": tm.TuckerManifold((6, 5, 4, 5), (2, 3, 2, 2)),
    "tied": tm.TuckerManifold((8, 8, 5), (3, 3, 2), tied=[(0, 1)]),
    "whole": tm.TuckerManifold((5, 8, 7), (None, 2, 2)),
}
every_manifold = pytest.mark.parametrize("manifold", MANIFOLDS.values(), ids=MANIFOLDS)


def two_points(manifold, seed=0):
    return (manifold.random_point(random_state=2 * seed + k) for k in range(2))


def descend(manifold, point, gradient_at, rate=0.05, steps=10):
    adam = tm.Adam(manifold, rate)
    for _ in range(steps):
        point = adam.step(point, gradient_at(point))
    return point


@every_manifold
def test_every_form_of_a_gradient_gives_the_same_steps(manifold):
    start, target = two_points(manifold)
    data, cells = target.to_dense(), np.nonzero(np.ones(manifold.shape))
    by_parts = autograd.grad(lambda parts: anp.sum((tm.to_dense(*parts) - data) ** 2) / 2)
    forms = [
        lambda x: x - target,
        lambda x: 1e30 * (x - target),
        lambda x: manifold.projection(x, x - target),
        lambda x: by_parts(tuple(x)),
        lambda x: scipy.sparse.coo_array(x.to_dense() - data),
        lambda x: tm.Observations(cells, x.entries(cells) - data[cells], data.shape),
    ]
    expected = descend(manifold, start, lambda x: x.to_dense() - data)
    assert manifold.validate_point(expected) is expected
    for form in forms:
        assert (descend(manifold, start, form) - expected).norm() < 1e-10


@every_manifold
def test_short_steps_follow_the_formula_however_the_factors_turn(manifold):
    (point, _), rate = two_points(manifold), 1e-6
    adam, rng = tm.Adam(manifold, rate), np.random.default_rng(0)
    mean, square = 0, 0
    for count in range(1, 6):
        gradient = rng.normal(size=manifold.shape)
        tangent = manifold.tangent_to_dense(point, manifold.projection(point, gradient))
        mean, square = 0.9 * mean + 0.1 * tangent, 0.999 * square + 0.001 * np.sum(tangent**2)
        expected = -mean / (1 - 0.9**count) / np.sqrt(square / (1 - 0.999**count))
        moved = adam.step(point, gradient)
        np.testing.assert_allclose((moved - point).to_dense() / rate, expected, atol=1e-4)
        point = [moved.core * (-1) ** len(moved.shape), *(-factor for factor in moved.factors)]
        point = tm.TuckerPoint(point)


@every_manifold
def test_it_leaves_a_zero_core_and_settles(manifold):
    start, target = two_points(manifold)
    end = descend(manifold, 0 * start, lambda x: x.to_dense() - target.to_dense(), steps=400)
    assert (end - target).norm() < 0.01 * target.norm()
    assert descend(manifold, start, manifold.zero_vector) == start


def test_it_learns_from_a_stream_of_single_cells():
    manifold = tm.TuckerManifold((6, 6, 6), 2)
    for seed in range(3):
        (start, target), rng = two_points(manifold, seed), np.random.default_rng(seed)
        data = target.to_dense()

        def one_cell(x, rng=rng, data=data):
            cell = tuple(rng.integers(6, size=(3, 1)))
            return tm.Observations(cell, x.to_dense()[cell] - data[cell], data.shape)

        end = descend(manifold, start / 10, one_cell, 0.03 * target.norm(), 1200)
        assert (end - target).norm() < 0.1 * target.norm()


def test_bad_input_is_refused_and_leaves_the_averages_alone():
    manifold = MANIFOLDS["matrix"]
    (x, y), adam = two_points(manifold), tm.Adam(manifold, 0.1)
    calls = {
        "NaN": lambda: adam.step(x, np.full(x.shape, np.nan)),
        r"shape \(8, 9\)": lambda: adam.step(x, np.ones((8, 9))),
        "one array for each": lambda: adam.step(x, [x[0], x[2], x[1]]),
        r"rank \(4, 4\)": lambda: adam.step(x + y, y),
        "not orthonormal": lambda: adam.step([2 * part for part in x], y),
        "positive": lambda: tm.Adam(manifold, 0),
        "betas": lambda: tm.Adam(manifold, 1, betas=(0.9, 1)),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert adam.step(x, y) == tm.Adam(manifold, 0.1).step(x, y)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["torch", "jax"])
def test_it_takes_the_gradients_of_other_libraries(library):
    module = pytest.importorskip(library, reason=f"{library} is not installed")
    manifold = MANIFOLDS["tied"]
    start, target = two_points(manifold)

    def cost(parts):
        return (tm.TuckerPoint(*parts) - target).norm() ** 2

    def by_torch(x):
        parts = [module.tensor(part, dtype=module.float32, requires_grad=True) for part in x]
        return module.autograd.grad(cost(parts), parts)

    by_jax = module.jit(module.grad(cost)) if library == "jax" else None
    end = descend(manifold, start, by_torch if library == "torch" else lambda x: by_jax(tuple(x)))
    assert (end - descend(manifold, start, lambda x: x - target)).norm() < 1e-4
