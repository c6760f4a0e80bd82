import autograd.numpy as anp
import numpy as np
import pytest

import tucker_manifold as tm

from ..planted import signal

SHAPE = (9, 8, 7)
DATA = np.random.default_rng(0).normal(signal(SHAPE, 2), 0.1)


def terms():
    smooth = tm.AutogradLoss(lambda x: anp.sum(anp.log(anp.cosh(x - DATA))))
    return tm.EntrywiseLoss(DATA), smooth, tm.Roughness(0, 2.0)


def test_a_combination_of_losses_has_their_combined_value_and_true_derivatives():
    first, second, third = terms()
    loss = np.float64(0.5) * (first + 3 * third) - second / 4
    manifold = tm.TuckerManifold(SHAPE, 2)
    point, problem = manifold.random_point(), loss.problem(manifold)
    array = point.to_dense()
    expected = first.value(array) / 2 + 1.5 * third.value(point) - second.value(array) / 4
    assert problem.cost(point) == pytest.approx(expected)
    assert loss.value(array) == pytest.approx(expected)
    assert tm.check_gradient(problem) and tm.check_hessian(problem)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_multiple_of_a_loss_is_minimised_in_the_same_steps(factor):
    first, _, third = terms()
    manifold, start = tm.TuckerManifold(SHAPE, 2), tm.hosvd(DATA, 2)
    plain, scaled = (
        tm.PrunedGradientDescent().run(loss.problem(manifold), initial_point=start)
        for loss in (first + third, factor * (first + third))
    )
    assert scaled.iterations == plain.iterations
    assert scaled.cost == pytest.approx(factor * plain.cost, rel=1e-9)


def test_a_loss_is_multiplied_only_by_a_finite_number():
    first, second, _ = terms()
    with pytest.raises(TypeError):
        first * second
    with pytest.raises(ValueError, match="finite number"):
        np.nan * first
