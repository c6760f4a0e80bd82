"""Stock pymanopt solvers on our manifold."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Product
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import tucker_manifold as tm

from .planted import error, signal

BETAS = ["FletcherReeves", "HagerZhang", "HestenesStiefel", "PolakRibiere", "LiuStorey"]
QUIET = {"verbosity": 0, "min_gradient_norm": 1e-5}
SOLVERS = {
    "steepest": lambda: SteepestDescent(**QUIET),
    "trust": lambda: TrustRegions(**QUIET),
    **{beta: lambda beta=beta: ConjugateGradient(beta_rule=beta, **QUIET) for beta in BETAS},
}
SHAPES = [(9, 8), (6, 7, 5), (4, 5, 4, 3), (3, 4, 3, 3, 3)]


class Quartic(tm.Loss):
    def __init__(self, data):
        self.data = data

    def value(self, array):
        return np.sum((array - self.data) ** 2 + (array - self.data) ** 4)

    def euclidean_gradient(self, array):
        return 2 * (array - self.data) + 4 * (array - self.data) ** 3


def problems(manifold, truth):
    def log_cosh(x):
        return anp.sum(anp.log(anp.cosh(x - truth)))

    plain = pymanopt.function.numpy(manifold)
    n = manifold.num_values
    return {
        "autograd": pymanopt.Problem(
            manifold, pymanopt.function.autograd(manifold)(lambda *p: log_cosh(tm.to_dense(*p)))
        ),
        "by hand": pymanopt.Problem(
            manifold,
            plain(lambda *p: np.sum((tm.to_dense(*p) - truth) ** 2)),
            euclidean_gradient=plain(lambda *p: 2 * (tm.to_dense(*p) - truth)),
            euclidean_hessian=plain(lambda *p: 2 * manifold.tangent_to_dense(p[:n], p[n:])),
        ),
        "AutogradLoss": tm.AutogradLoss(log_cosh).problem(manifold),
        "Loss": Quartic(truth).problem(manifold),
        "EntrywiseLoss": tm.EntrywiseLoss(np.exp(truth / 4), "poisson").problem(manifold),
    }


def near(truth):
    return tm.hosvd(truth + 0.5 * np.random.default_rng(0).standard_normal(truth.shape), 2)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("solver", [*SOLVERS, "ours"])
def test_solvers_find_a_planted_tensor(shape, solver):
    truth = signal(shape, 2)
    for name, problem in problems(tm.TuckerManifold(shape, 2), truth).items():
        goal = truth / 4 if name == "EntrywiseLoss" else truth
        optimizer = SOLVERS.get(solver, tm.PrunedGradientDescent)()
        assert error(optimizer.run(problem, initial_point=near(truth)).point, goal) < 1e-4, name


@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_work_inside_a_product(solver):
    truth = signal((6, 7, 5), 2)
    product = Product([tm.TuckerManifold(truth.shape, 2), Euclidean(3)])

    @pymanopt.function.autograd(product)
    def cost(*point):
        return anp.sum((tm.to_dense(*point[:4]) - truth) ** 2) + anp.sum((point[4] - 2) ** 2)

    problem, start = pymanopt.Problem(product, cost), [near(truth), np.zeros(3)]
    assert tm.check_gradient(problem, start)
    assert tm.check_hessian(problem, start)
    point, vector = SOLVERS[solver]().run(problem, initial_point=start).point
    assert error(point, truth) < 1e-4
    assert np.allclose(vector, 2, atol=1e-4)


@pytest.mark.parametrize("factor", [1e-9, 1.0, 1e9])
def test_automatic_step_is_free_of_scale(factor):
    truth = signal((6, 7, 5), 2)
    loss = tm.AutogradLoss(lambda x: factor * anp.sum((x - truth) ** 2))
    result = tm.PrunedGradientDescent().run(loss.problem(tm.TuckerManifold(truth.shape, 2)))
    assert result.status is tm.Status.CONVERGED
    assert error(result.point, truth) < 1e-9


def test_overflow_costs_infinity():
    manifold = tm.TuckerManifold((4, 5), 2)
    point = manifold.random_point()
    problem = tm.EntrywiseLoss(np.ones((4, 5)), "poisson").problem(manifold)
    assert problem.cost(tm.TuckerPoint(1e6 * point.core, point.factors)) == np.inf
