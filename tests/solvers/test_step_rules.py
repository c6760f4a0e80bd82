"""Gauss-Newton steps, and step rules that a user writes."""

import tracemalloc

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import tucker_manifold as tm

from ..benchmarks.toolkit import completion
from ..planted import corrupted, error, signal, support

SHAPE = (14, 12, 10)


def solver(step=None, **options):
    return tm.PrunedGradientDescent(step=step or tm.GaussNewton(), **options)


@pytest.mark.parametrize("condition", [1, 100, 1e4])
@pytest.mark.parametrize("cells", [3, 10])
def test_completion_takes_at_most_six_iterations(cells, condition):
    reached = 0
    for seed in range(3):
        problem, truth, start = completion(seed, cells, condition)
        point = solver(max_iterations=6, tolerance=0).run(problem, initial_point=start).point
        reached += error(point, truth.to_dense()) < 1e-10
    assert reached == 3


def losses():
    rng, truth = np.random.default_rng(0), signal(SHAPE, 2) / 2
    mask, data = rng.random(SHAPE) < 0.6, rng.normal(truth, 0.1)
    images = rng.standard_normal((400, *SHAPE))
    return truth, {
        "missing cells": tm.EntrywiseLoss(data, mask=mask),
        "few cells": tm.EntrywiseLoss(data, mask=rng.random(SHAPE) < 0.25),
        "poisson": tm.EntrywiseLoss(rng.poisson(9 * np.exp(truth)), tm.Poisson(intensity=9)),
        "bernoulli": tm.EntrywiseLoss(
            rng.random(SHAPE) < special.expit(3 * truth), "bernoulli", ridge=0.05
        ),
        "student": tm.EntrywiseLoss(data, tm.StudentT(degrees=3, scale=0.1)),
        "penalty": tm.EntrywiseLoss(data, mask=mask) + tm.Roughness(0, 0.5),
        "regression": tm.RegressionLoss(images, np.tensordot(images, truth, 3) + rng.random(400)),
        "autograd": tm.AutogradLoss(lambda x: anp.sum(anp.log(anp.cosh(x - data)))),
    }


@pytest.mark.parametrize("name", losses()[1])
def test_it_reaches_the_minimum_that_the_default_steps_do(name):
    truth, known = losses()
    problem, start = known[name].problem(tm.TuckerManifold(SHAPE, 2)), tm.hosvd(truth, 2)
    ours, theirs = (
        solver(step, tolerance=1e-9).run(problem, initial_point=start) for step in (None, "auto")
    )
    assert ours.converged
    assert ours.cost == pytest.approx(theirs.cost, abs=1e-3)
    assert error(ours.point, theirs.point.to_dense()) < 1e-2


@pytest.mark.parametrize("name", ["missing cells", "poisson", "student"])
def test_the_cost_never_rises_from_a_far_start(name):
    manifold = tm.TuckerManifold(SHAPE, 2)
    problem = losses()[1][name].problem(manifold)
    for _ in range(3):
        point = manifold.random_point()
        start = tm.TuckerPoint(30 * point.core, point.factors)
        history = solver(max_iterations=30).run(problem, initial_point=start).history
        costs = np.array([record.cost for record in history])
        assert (np.diff(costs) <= 1e-9 * np.abs(costs[1:])).all() and costs[-1] < costs[0]


@pytest.mark.parametrize("sparsity", ["auto", 0.1])
@pytest.mark.parametrize("tied", [None, [(0, 1)]])
def test_it_prunes_as_the_default_steps_do(sparsity, tied):
    data, truth, outliers = corrupted((20, 20, 22), (2, 2, 2))
    planted = tm.TuckerManifold(data.shape, 2, tied=tied).random_point().to_dense()
    data = data - truth + planted / planted.std()
    fit = tm.decompose(data, 2, sparsity=sparsity, tied=tied, solver=solver())
    usual = tm.decompose(data, 2, sparsity=sparsity, tied=tied)
    assert fit.converged and support(fit)[outliers].mean() > 0.97
    assert error(fit, usual.low_rank.to_dense()) < 0.01


def test_it_forms_no_dense_tensor():
    rng, manifold = np.random.default_rng(0), tm.TuckerManifold((900, 800, 700), 2)
    truth, cells = manifold.random_point(), rng.integers(0, manifold.shape, (60_000, 3))
    cells = tuple(np.unique(cells, axis=0).T)
    loss = tm.EntrywiseLoss(tm.Observations(cells, truth.entries(cells), manifold.shape))
    start = manifold.retraction(truth, 0.02 * manifold.random_tangent_vector(truth))
    tracemalloc.start()
    point = solver(max_iterations=6).run(loss.problem(manifold), initial_point=start).point
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert manifold.dist(point, truth) < 1e-8 and peak < 150e6


class Halving(tm.StepRule):
    def step(self, state):
        for length in 0.5 ** np.arange(30):
            step = -length * state.gradient
            if state.cost_after(step) < state.cost:
                return step
        return None


class Stochastic(tm.StepRule):
    def step(self, state):
        point, rate = state.point, 0.3 / (1 + state.iteration / 3)
        for batch in state.batches(1000):
            point = state.manifold.retraction(point, -rate * batch.gradient(point))
        return point


@pytest.mark.parametrize("rule", [Halving(), Stochastic()], ids=lambda rule: type(rule).__name__)
def test_a_users_rule_gets_pruning_and_stopping(rule):
    data, truth, outliers = corrupted()
    problem = tm.EntrywiseLoss(data).problem(tm.TuckerManifold(data.shape, (2, 3, 2)))
    own = solver(rule, sparse=tm.SparseComponent(), max_iterations=30)
    result = own.run(problem, initial_point=tm.starts.truncated_hooi(data, (2, 3, 2)))
    assert error(result.point, truth) < 0.03
    assert np.mean(support(result) == outliers) > 0.999


def test_what_a_rule_sees_agrees_with_dense_formulas():
    rng, manifold = np.random.default_rng(0), tm.TuckerManifold(SHAPE, 2)
    counts, mask, point = rng.poisson(2, SHAPE), rng.random(SHAPE) < 0.2, manifold.random_point()
    tangent, seen = manifold.random_tangent_vector(point), {}

    class Look(tm.StepRule):
        def step(self, state):
            batches = list(state.batches(50))
            shares = [len(batch.y) / mask.sum() for batch in batches]
            parts = [share * b.gradient(point) for share, b in zip(shares, batches, strict=True)]
            seen.update(gradient=sum(parts[1:], parts[0]), product=state.gauss_newton(tangent))
            assert all(np.array_equal(counts[batch.indices], batch.y) for batch in batches)

    problem = tm.EntrywiseLoss(counts, "poisson", mask=mask).problem(manifold)
    solver(Look()).run(problem, initial_point=point)
    means = np.exp(point.to_dense())
    dense = {
        "gradient": mask * (means - counts),
        "product": mask * means * manifold.tangent_to_dense(point, tangent),
    }
    for name, array in dense.items():
        gap = seen[name] - manifold.projection(point, array)
        assert_allclose(manifold.norm(point, gap), 0, atol=1e-9)


def test_faulty_rules_get_a_clear_error_or_status():
    problem = tm.EntrywiseLoss(signal(SHAPE, 2)).problem(tm.TuckerManifold(SHAPE, 2))

    def run(function):
        rule = type("Faulty", (tm.StepRule,), {"step": lambda self, state: function(state)})()
        return solver(rule).run(problem, initial_point=problem.manifold.random_point())

    with pytest.raises(ValueError, match="projection"):
        run(lambda state: np.ones(SHAPE))
    with pytest.raises(ValueError, match=r"write GaussNewton\(\)"):
        tm.PrunedGradientDescent(step=tm.GaussNewton)
    assert not run(lambda state: np.nan * state.gradient).converged
    assert not run(lambda state: None).converged
    assert run(lambda state: -30 * state.gradient).status is tm.Status.DIVERGED
    with pytest.raises(ValueError, match="not tuple"):
        run(lambda state: tuple(state.point))
    with pytest.raises(ValueError, match=r"anp\.sum"):
        solver().run(tm.AutogradLoss(anp.square).problem(problem.manifold))
