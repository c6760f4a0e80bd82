"""Pruning of a loss that has only a value and a gradient, and of multiples and subclasses."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose

import tucker_manifold as tm
from tucker_manifold.solvers.pruning.slice_rule import SliceRule
from tucker_manifold.solvers.stages import objective_for

from ..planted import corrupted, error

DATA, TRUTH, _ = corrupted((12, 14, 13))
RANK = (2, 3, 2)
SQUARES = tm.AutogradLoss(lambda x: anp.sum((x - DATA) ** 2) / 2)
START = tm.hosvd(DATA.clip(-3, 3), RANK)


class Size(tm.Penalty):
    def value(self, point):
        return 0.1 * anp.sum(point.core**2)


class Projections(tm.Loss):
    """Least squares on 14 random mixtures of the 20 slices of the first mode, in some unit."""

    def __init__(self, tensor, rng, unit=1.0):
        basis = np.linalg.qr(rng.normal(size=(tensor.shape[-1], 20, 14)))[0]
        self.matrices, self.tensor, self.unit = basis @ basis.transpose(0, 2, 1), tensor, unit
        self.gradients = 0

    def _seen(self, array):
        return np.einsum("kab,bjk->ajk", self.matrices, array / self.unit - self.tensor)

    def value(self, array):
        return np.sum(self._seen(array) ** 2) / 2 - 1000

    def euclidean_gradient(self, array):
        self.gradients += 1
        return self._seen(array) / self.unit


def run(loss, sparse, start=START, **options):
    solver = tm.PrunedGradientDescent(sparse=sparse, **options)
    return solver.run(loss.problem(tm.TuckerManifold(start.shape, start.rank)), initial_point=start)


def planted(seed, shape=(20, 18, 16)):
    truth = tm.TuckerManifold(shape, 2, random_state=seed).random_point().to_dense()
    return truth / truth.std(), np.random.default_rng(seed)


@pytest.mark.parametrize("side", [0, 1, -1])
@pytest.mark.parametrize("shape", [(30, 25), (9, 8, 10), (5, 6, 4, 5)])
def test_the_active_set_is_the_papers_with_ties_and_missing_cells(shape, side):
    gradient = np.random.default_rng(0).normal(size=shape).round(1)
    gradient[0] = 0
    sizes = np.maximum(-side * gradient, 0) if side else np.abs(gradient)
    wanted = sizes > 0
    for k, length in enumerate(shape):
        for i in range(length):
            own = np.moveaxis(sizes, k, 0)[i]
            place = np.argsort(np.argsort(-own.ravel(), kind="stable")).reshape(own.shape)
            np.moveaxis(wanted, k, 0)[i] &= place < np.count_nonzero(gradient.take(i, k)) // 4
    assert np.array_equal(SliceRule(0.25, None, side).active_in(gradient), np.flatnonzero(wanted))


@pytest.mark.parametrize("options", [{}, {"side": "above"}, {"bound": 2.0}, {"cutoff": 1.0}])
def test_fixed_steps_are_those_of_the_entrywise_loss(options):
    sparse = tm.SparseComponent(0.1, **options)
    ours, theirs = (
        run(loss + Size(), sparse, step=0.6, max_iterations=8)
        for loss in (SQUARES / 4 + 0.75 * SQUARES, tm.EntrywiseLoss(DATA))
    )
    assert_allclose(ours.point.to_dense(), theirs.point.to_dense(), atol=1e-4)
    assert_allclose(ours.sparse.toarray(), theirs.sparse.toarray(), atol=1e-3)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_a_family_written_by_hand_is_pruned_as_well(family, missing):
    # With fewer binary cells, pruning separates them, and neither loss has a minimum.
    truth, rng = planted(0, (36, 34, 32) if family == "bernoulli" else (20, 18, 16))
    faulty, seen = rng.random(truth.shape) < 0.01, rng.random(truth.shape) >= missing
    y, cumulant, offset = {
        "gaussian": (rng.normal(truth, 0.2) + 9 * faulty, lambda x: x**2 / 2, 0),
        "poisson": (rng.poisson(np.exp(truth / 3 + 2)) + 500 * faulty, anp.exp, 2),
        "bernoulli": ((rng.logistic(truth) > 0) ^ faulty, lambda x: anp.logaddexp(0, x), 0),
    }[family]
    truth = truth / 3 if family == "poisson" else truth
    by_hand = tm.AutogradLoss(lambda x: anp.sum(seen * (cumulant(x + offset) - y * x)))
    built_in = tm.EntrywiseLoss(1.0 * y, family, mask=seen, offset=offset)
    sparse = tm.SparseComponent(0.01 if family == "bernoulli" else 0.05)
    start = tm.hosvd(rng.normal(truth, truth.std()), 2)
    ours, theirs = (run(loss, sparse, start) for loss in (by_hand, built_in))
    assert ours.converged
    assert error(ours.point, truth) == pytest.approx(error(theirs.point, truth), rel=0.1)


@pytest.mark.parametrize(
    ("seed", "unit", "step"),
    [(0, 1, "auto"), (1, 1e-7, "auto"), (2, 1e7, "auto"), (3, 1, tm.GaussNewton())],
)
def test_spikes_are_found_behind_projections_in_any_unit(seed, unit, step):
    truth, rng = planted(seed)
    spikes = 7.0 * (rng.random(truth.shape) < 0.01)
    loss = Projections(rng.normal(truth + spikes, 0.01), rng, unit)
    start = tm.hosvd(-(unit**2) * loss.euclidean_gradient(0 * truth), 2)
    result = run(loss, tm.SparseComponent(0.06), start, step=step)
    assert result.converged and error(result.point, unit * truth) < 0.005
    assert np.abs(result.sparse.toarray() / unit - spikes).max() < 0.1
    assert step != "auto" or loss.gradients < 15 * result.iterations


@pytest.mark.slow
def test_a_loss_with_no_curvature_is_pruned():
    truth, rng = planted(0, (10, 9, 8))
    y = truth + 5 * (rng.random(truth.shape) < 0.03)
    loss = tm.AutogradLoss(lambda x: anp.sum(anp.abs(x - y)))
    result = run(loss, tm.SparseComponent(0.1), tm.hosvd(y, 2), tolerance=1e-4)
    assert error(result.point, truth) < 1e-3


def test_the_objective_serves_at_zero():
    zero = tm.TuckerPoint(0 * START.core, START.factors)
    for level in (0, 0.1):
        objective = objective_for(SQUARES + Size(), tm.SparseComponent(level))
        rest = objective.sparse_at(zero).toarray() - DATA
        assert objective.evaluate(zero, curvature=True).cost == pytest.approx(np.sum(rest**2) / 2)
        assert_allclose(objective.dense_gradient(zero), rest, atol=1e-3)


@pytest.mark.parametrize("step", ["auto", tm.GaussNewton()])
@pytest.mark.parametrize("level", [0, 0.1, "auto"])
def test_a_multiple_is_pruned_as_the_loss_itself(level, step):
    data, sparse = tm.EntrywiseLoss(DATA), tm.SparseComponent(level)
    whole = run(data + Size(), sparse, step=step)
    part = run(data / 16 + Size() / 16, sparse, step=step)
    assert_allclose(part.point.to_dense(), whole.point.to_dense(), atol=1e-6)
    assert (16 * part.cost, part.iterations) == (pytest.approx(whole.cost), whole.iterations)


def test_a_subclass_keeps_only_what_holds_for_its_formula():
    class Twice:
        def value(self, array):
            return 2 * super().value(array)

        def euclidean_gradient(self, array):
            return 2 * super().euclidean_gradient(array)

    class Renamed(tm.EntrywiseLoss):
        pass

    class Stiffer(tm.Roughness):
        def value(self, point):
            return 2 * super().value(point)

    for parent, given in ((tm.EntrywiseLoss, DATA), (tm.AutogradLoss, SQUARES.function)):
        loss = type("Doubled", (Twice, parent), {})(given)
        assert loss.evaluate_at(START).cost == pytest.approx(2 * SQUARES.evaluate_at(START).cost)
        assert loss.observed() is None
        assert tm.check_hessian(loss.problem(tm.TuckerManifold(DATA.shape, RANK)))
    assert Renamed(DATA).observed() is not None
    costs = [loss.evaluate_at(START).cost for loss in (Stiffer(0, 1), tm.Roughness(0, 2))]
    assert costs[0] == pytest.approx(costs[1])


def test_what_cannot_be_pruned_names_the_mend():
    class Own(tm.SparseComponent):
        def active(self, score, indices):
            return score > 3

    for sparse in (tm.SparseComponent(), tm.SparseComponent(0.1, along=0), Own()):
        with pytest.raises(ValueError, match="Give this loss a plain level"):
            run(SQUARES, sparse)
    with pytest.raises(ValueError, match="as a Loss or an AutogradLoss"):
        run(Size(), tm.SparseComponent(0.1))
    manifold = tm.TuckerManifold(DATA.shape, RANK)
    plain = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(lambda *x: x[0].sum()))
    with pytest.raises(ValueError, match=r"AutogradLoss\(function\)"):
        tm.PrunedGradientDescent(sparse=tm.SparseComponent(0.1)).run(plain)


@pytest.mark.parametrize("level", [0, 0.1])
@pytest.mark.parametrize(("change", "mend"), [(np.ravel, "reshape"), (np.fft.fftn, "real part")])
def test_a_gradient_of_the_wrong_kind_names_the_mend(change, mend, level):
    class Faulty(tm.Loss):
        def value(self, array):
            return np.sum(array**2)

        def euclidean_gradient(self, array):
            return change(array)

    with pytest.raises(ValueError, match=mend):
        run(Faulty(), tm.SparseComponent(level))
