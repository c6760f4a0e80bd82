"""Honest statuses: at kinks, at the minimum itself, and with no minimum."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize

import tucker_manifold as tm

from ..planted import error

SHAPE = (12, 11, 10)
KINKS = {
    "absolute": lambda r: anp.sum(anp.abs(r)),
    "pinball": lambda r: anp.sum(anp.maximum(0.7 * r, -0.3 * r)),
    "norms": lambda r: anp.sum(anp.sqrt(anp.sum(r**2, axis=1))),
}


def faulty_fibres(seed):
    rng = np.random.default_rng(seed)
    truth = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(side, 2)) for side in SHAPE))
    return truth, truth + rng.normal(0, 4, SHAPE) * (rng.random((12, 1, 10)) < 0.06)


def run(function, start, **options):
    problem = tm.AutogradLoss(function).problem(tm.TuckerManifold(start.shape, start.rank))
    return tm.PrunedGradientDescent(**options).run(problem, initial_point=start)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]
)
@pytest.mark.parametrize("step", ["auto", tm.GaussNewton()])
@pytest.mark.parametrize("kink", KINKS)
def test_a_run_goes_on_to_the_minimum(kink, step, seed):
    truth, y = faulty_fibres(seed)
    result = run(lambda x: KINKS[kink](x - y), tm.hosvd(y, 2), step=step)
    assert result.converged and error(result.point, truth) < 1e-4


def test_a_hinge_ends_at_the_value_of_its_linear_program():
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(80, 9))
    signed = np.sign(rng.normal(covariates.sum(axis=1), 3))[:, None] * covariates
    limits = [(None, None)] * 9 + [(0, None)] * 80
    costs, rows = np.repeat([0, 1], [9, 80]), -np.hstack([signed, np.eye(80)])
    least = scipy.optimize.linprog(costs, rows, -np.ones(80), bounds=limits).fun
    start = tm.hosvd(np.eye(3), 3)
    result = run(lambda x: anp.sum(anp.maximum(1 - anp.dot(signed, x.ravel()), 0)), start)
    assert result.converged and result.cost == pytest.approx(least, rel=1e-5)


def test_a_penalty_with_a_kink_reaches_the_soft_threshold():
    y = np.random.default_rng(0).normal(size=(5, 5)) + 3 * np.eye(5)
    loss = tm.EntrywiseLoss(y) + tm.AutogradLoss(lambda x: 0.8 * anp.sum(anp.abs(x)))
    problem = loss.problem(tm.TuckerManifold(y.shape, 5))
    result = tm.PrunedGradientDescent().run(problem, initial_point=tm.hosvd(y, 5))
    assert result.converged and error(result.point, y - y.clip(-0.8, 0.8)) < 1e-3


def test_a_users_rule_that_is_caught_has_stalled():
    class Shrinking(tm.StepRule):
        def step(self, state):
            return -0.01 * 0.7**state.iteration * state.gradient

    truth, y = faulty_fibres(0)

    def stiff(x):
        return anp.sum((x - truth) ** 2) + 500 * anp.abs(x - truth)[0, 0, 0]

    result = run(stiff, tm.hosvd(y, 2), step=Shrinking())
    assert result.status is tm.Status.STALLED and error(result.point, truth) > 0.01


@pytest.mark.parametrize("step", ["auto", 0.2, tm.GaussNewton()])
def test_a_run_from_the_minimum_has_converged(step):
    truth, _ = faulty_fibres(0)
    result = run(lambda x: anp.sum((x - truth) ** 2 + x**2), tm.hosvd(truth / 2, 2), step=step)
    assert result.converged and result.iterations < 3


@pytest.mark.parametrize("step", ["auto", tm.GaussNewton()])
def test_a_loss_with_no_lower_bound_diverges(step):
    truth, _ = faulty_fibres(0)
    result = run(lambda x: anp.sum(x * truth), tm.hosvd(truth, 2), step=step)
    assert result.status is tm.Status.DIVERGED
