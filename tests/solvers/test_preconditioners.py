"""A user's preconditioner, in every step rule."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

import tucker_manifold as tm

from ..planted import error

MANIFOLD = tm.TuckerManifold((12, 6, 5), 2, random_state=0)
TRUTH = MANIFOLD.random_point().to_dense()
START = tm.hosvd(np.random.default_rng(0).normal(TRUTH, 0.05 * TRUTH.std()), 2)
WEIGHTS = np.geomspace(1, 1e4, 12)[:, None, None]


def weighted(x):
    return anp.sum(WEIGHTS * (x - TRUTH) ** 2) / 2


def inverse(point, tangent):
    """Invert the Gauss-Newton matrix, formed in full."""
    spans = [np.einsum("ia,jb,kc->ijkabc", *point.factors).reshape(TRUTH.size, -1)]
    for k, side in enumerate(TRUTH.shape):
        for change in np.eye(side * 2).reshape(-1, side, 2):
            own = [change if j == k else u for j, u in enumerate(point.factors)]
            spans.append(tm.to_dense(point.core, *own).reshape(-1, 1))
    basis = np.linalg.svd(np.hstack(spans), full_matrices=False)[0][:, : MANIFOLD.dim]
    matrix = basis.T @ (np.broadcast_to(WEIGHTS, TRUTH.shape).reshape(-1, 1) * basis)
    right = basis.T @ MANIFOLD.tangent_to_dense(point, tangent).ravel()
    return MANIFOLD.projection(point, (basis @ np.linalg.solve(matrix, right)).reshape(TRUTH.shape))


def problem(kind, function):
    if kind == "plain":
        cost = pymanopt.function.autograd(MANIFOLD)(lambda *x: weighted(tm.to_dense(*x)))
        return pymanopt.Problem(MANIFOLD, cost, preconditioner=function)
    loss = tm.AutogradLoss(weighted) if kind == "loss" else tm.EntrywiseLoss(TRUTH, weights=WEIGHTS)
    return loss.problem(MANIFOLD, preconditioner=function)


class Newton(tm.StepRule):
    def step(self, state):
        return -state.precondition(state.gradient)


@pytest.mark.parametrize("kind", ["loss", "plain"])
@pytest.mark.parametrize("step", ["auto", 1.0, tm.GaussNewton(inner_iterations=1), Newton()])
def test_every_step_rule_is_quick_with_the_exact_inverse(step, kind):
    solver = tm.PrunedGradientDescent(step=step, max_iterations=12)
    assert error(solver.run(problem(kind, inverse), initial_point=START).point, TRUTH) < 1e-7
    assert error(solver.run(problem(kind, None), initial_point=START).point, TRUTH) > 1e-4


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_its_scale_does_not_matter(scale):
    scaled = problem("loss", lambda point, tangent: scale * inverse(point, tangent))
    result = tm.PrunedGradientDescent(max_iterations=20).run(scaled, initial_point=START)
    assert result.converged and error(result.point, TRUTH) < 1e-7


def test_a_stock_solver_gets_it():
    solver = pymanopt.optimizers.TrustRegions(verbosity=0, max_iterations=15)
    result = solver.run(problem("loss", inverse), initial_point=START, maxinner=1)
    assert error(result.point, TRUTH) < 1e-7


@pytest.mark.parametrize("step", ["auto", 0.1, tm.GaussNewton()])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda point, tangent: MANIFOLD.tangent_to_dense(point, tangent), "manifold.projection"),
        (lambda point, tangent: tuple(tangent)[:2], "parts of shapes"),
        (lambda point, tangent: np.nan * tangent, "multiple of the identity"),
        (lambda point, tangent: -tangent, "no minus sign"),
    ],
)
def test_a_faulty_one_is_named_though_the_loss_knows_its_curvature(function, message, step):
    solver = tm.PrunedGradientDescent(step=step, sparse=tm.SparseComponent(0.1))
    with pytest.raises(ValueError, match=message):
        solver.run(problem("entrywise", function), initial_point=START)


def test_it_must_be_a_function():
    with pytest.raises(ValueError, match="function of a point and a tangent"):
        problem("loss", np.eye(3))
