"""Stock pymanopt solvers on our manifold."""

import re
from pathlib import Path

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Product
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import tucker_manifold as tm

from ..planted import error, signal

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
@pytest.mark.slow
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


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("solver", ["steepest", "trust", "HestenesStiefel"])
@pytest.mark.slow
def test_a_start_with_skew_factors_is_refused_with_a_mend_that_works(solver, seed):
    truth, rng = signal((6, 7, 5), 2, seed), np.random.default_rng(seed)
    manifold, (core, *factors) = tm.TuckerManifold(truth.shape, 2), near(truth)
    turn = 2 * np.eye(2) + rng.uniform(0, 1, (2, 2))
    skew = [core @ np.linalg.inv(turn).T, *factors[:2], factors[2] @ turn]
    rounded = [part.round(2) for part in (core, *factors)]
    for name, problem in problems(manifold, truth).items():
        with pytest.raises(ValueError, match=r"factor 2 are not orthonormal.*validate_point"):
            SOLVERS[solver]().run(problem, initial_point=skew)
        goal = truth / 4 if name == "EntrywiseLoss" else truth
        for start in (manifold.validate_point(skew), rounded):
            assert error(SOLVERS[solver]().run(problem, initial_point=start).point, goal) < 1e-4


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


def by_hand(manifold, value, gradient):
    """A problem with one value and one dense gradient everywhere, and no curvature."""
    plain = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        plain(lambda *p: value),
        euclidean_gradient=plain(lambda *p: np.full(manifold.shape, gradient)),
        euclidean_hessian=plain(lambda *p: np.zeros(manifold.shape)),
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pymanopt")
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_a_start_with_zero_gradient_is_returned(solver, scale):
    manifold = tm.TuckerManifold((5, 6, 4), 2)
    core, *factors = manifold.random_point()
    start = tm.TuckerPoint(scale * core, factors)
    exact = tm.AutogradLoss(lambda x: anp.sum((x - start.to_dense()) ** 2)).problem(manifold)
    for problem in (exact, by_hand(manifold, 0.0, 0.0)):
        result = SOLVERS[solver]().run(problem, initial_point=start)
        assert result.cost == result.gradient_norm == 0
        assert result.iterations == 1
        assert np.array_equal(result.point.to_dense(), start.to_dense())


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pymanopt")
@pytest.mark.parametrize("solver", [SteepestDescent, ConjugateGradient, TrustRegions])
def test_a_nan_gradient_shows_in_the_result(solver):
    manifold = tm.TuckerManifold((5, 4), 1)
    start = manifold.random_point()
    optimizer = solver(verbosity=0, max_iterations=3)
    result = optimizer.run(by_hand(manifold, 1.0, np.nan), initial_point=start)
    assert np.isnan(result.gradient_norm)
    assert np.array_equal(result.point.to_dense(), start.to_dense())


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pymanopt")
def test_trust_regions_survive_an_identity_hessian():
    truth = signal((4, 3), 3)[:3]
    problem = tm.EntrywiseLoss(truth).problem(tm.TuckerManifold(truth.shape, 3))
    assert error(TrustRegions(**QUIET).run(problem).point, truth) < 1e-4


@pytest.mark.parametrize("length", [np.nan, np.inf, -np.inf, 1e308])
def test_a_step_with_no_finite_length_leads_nowhere(length):
    manifold = tm.TuckerManifold((5, 6, 2), 2)
    point = manifold.random_point()
    tangent = 10 * manifold.random_tangent_vector(point)
    assert manifold.retraction(point, length * tangent) is point
    for k in range(3):
        parts = [part.copy() for part in tangent]
        parts[k][0] = length
        assert manifold.retraction(point, parts) is point


@pytest.mark.parametrize("shape", [(9, 8), (4, 5, 4, 3)], ids=str)
@pytest.mark.parametrize(("backend", "module"), [("jax", "jax.numpy"), ("pytorch", "torch")])
def test_to_dense_works_under_other_back_ends(backend, module, shape):
    xp = pytest.importorskip(module)
    truth, manifold = signal(shape, 2), tm.TuckerManifold(shape, 2)

    @getattr(pymanopt.function, backend)(manifold)
    def cost(*point):
        return xp.sum(xp.log(xp.cosh(tm.to_dense(*point) - xp.asarray(truth))))

    problem, start = pymanopt.Problem(manifold, cost), near(truth)
    assert tm.check_gradient(problem, start)
    assert tm.check_hessian(problem, start)
    by_autograd = problems(manifold, truth)["autograd"].riemannian_gradient(start)
    assert manifold.norm(start, problem.riemannian_gradient(start) - by_autograd) < 1e-10
    assert error(SOLVERS["trust"]().run(problem, initial_point=start).point, truth) < 1e-4


def test_the_jax_example_in_the_docs_agrees_with_autograd():
    pytest.importorskip("jax")
    page, names = (Path(__file__).parents[2] / "docs/geometry.md").read_text("utf-8"), {}
    for code in re.findall(r"```py(?:thon)?\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    assert names["manifold"].dist(names["jax_result"].point, names["result"].point) < 1e-5


def test_to_dense_takes_lists_and_mixes_fixed_parts_with_traced_ones():
    assert np.array_equal(tm.to_dense([[2.0]], [[1.0], [3.0]], [[1.0]]), [[2.0], [6.0]])
    core, first, second = tm.TuckerManifold((4, 5), 2).random_point()
    gradient = autograd.grad(lambda u: anp.sum(tm.to_dense(core, first, u)))(second)
    assert np.allclose(gradient, (first @ core).sum(axis=0))
    for parts in [((core, first, second),), (core, first), (core, first, second.T)]:
        with pytest.raises(ValueError, match="one factor a mode"):
            tm.to_dense(*parts)
