"""``minimize`` on losses that have no observations, and on those of cells."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.fft

import tucker_manifold as tm
from tucker_manifold.manifold.multilinear import contract
from tucker_manifold.model.minimizing.directions import FactorGradients
from tucker_manifold.solvers.stages import Smooth

from ..planted import error, signal

SHAPE, RANK = (14, 12, 10), (2, 3, 4)
TRUTH = signal(SHAPE, RANK)


def squares(data, mask=1.0):
    return tm.AutogradLoss(lambda x: anp.sum(mask * (x - data) ** 2))


class Distance(tm.Penalty):
    def __init__(self, target):
        self.target = target

    def value(self, point):
        return point.inner(point) / 2 - point.inner(self.target)


def test_least_squares_reaches_what_orthogonal_iteration_does():
    data = np.random.default_rng(0).normal(TRUTH, 0.3)
    fit, best = tm.minimize(squares(data), RANK, SHAPE), tm.hooi(data, RANK)
    assert error(fit, best.to_dense()) < 1e-4 and fit.status is tm.Status.CONVERGED
    assert fit.cost == pytest.approx(np.sum((best.to_dense() - data) ** 2))
    assert fit.cost == pytest.approx(fit.history[-1].cost)
    assert fit.validation is None and fit.sparse.shape == SHAPE and fit.sparse.nnz == 0


@pytest.mark.parametrize(("unit", "factor"), [(1.0, 1.0), (1e-12, 1e3), (1e12, 1e-30)])
@pytest.mark.parametrize("options", [{"rank": 5}, {"tolerance": 1e-7}], ids=str)
def test_a_rank_that_the_solution_does_not_use_is_lowered(unit, factor, options):
    seen = np.random.default_rng(0).random(SHAPE) < 0.4
    fit = tm.minimize(factor * squares(unit * TRUTH, seen), shape=SHAPE, **options)
    assert fit.rank == RANK and error(fit, unit * TRUTH) < 1e-6


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
def test_a_tolerance_gives_about_the_rank_of_the_hosvd(tolerance):
    data = 1 / (1 + sum(np.indices(SHAPE)))
    fit = tm.minimize(squares(data), shape=SHAPE, tolerance=tolerance)
    errors = [np.linalg.norm(tm.hosvd(data, r).to_dense() - data) for r in range(1, 11)]
    needed = 1 + np.argmax(np.array(errors) < tolerance * np.linalg.norm(data))
    assert error(fit, data) < 2 * tolerance and max(fit.rank) <= needed + 1


@pytest.mark.parametrize("kind", [squares, lambda y, mask: tm.EntrywiseLoss(y, mask=mask)])
def test_a_second_loss_chooses_the_rank(kind):
    found = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data, seen = rng.normal(signal(SHAPE, RANK, seed), 0.1), rng.random(SHAPE) < 0.6
        fit = tm.minimize(kind(data, seen), shape=SHAPE, validation=kind(data, ~seen))
        found += fit.rank == RANK
    assert found >= 3


def test_the_contractions_of_a_penalty_are_those_of_its_dense_gradient():
    shape, rng = (40, 5, 30), np.random.default_rng(0)
    point, target = (tm.TuckerManifold(shape, r, random_state=r).random_point() for r in (2, 4))
    bases = [np.linalg.qr(np.c_[u, rng.normal(size=(len(u), 1))])[0] for u in point.factors]
    bases = [np.c_[u, wide[:, 2:]] for u, wide in zip(point.factors, bases, strict=True)]
    source = FactorGradients(Smooth(Distance(target)), point, rng)
    for mode, part in enumerate(contract(point.to_dense() - target.to_dense(), bases)):
        assert np.allclose(source.contraction(bases, mode), part, atol=1e-8)


def test_a_penalty_needs_no_dense_tensor_and_no_start():
    target = tm.TuckerManifold((3000, 2000, 4000), RANK).random_point()
    fit = tm.minimize(Distance(target), shape=target.shape, tolerance=1e-5)
    assert fit.rank == RANK and (fit.low_rank - target).norm() < 1e-6 * target.norm()


def test_the_preconditioner_is_used_on_the_whole_path():
    ranks = set()

    def unchanged(point, tangent):
        ranks.add(point.rank)
        return tangent

    data = np.random.default_rng(0).normal(TRUTH, 0.3)
    tm.minimize(squares(data), 2, SHAPE, preconditioner=unchanged)
    assert ranks == {(1, 1, 1), (2, 2, 2)}


def test_spikes_behind_a_transform_are_pruned():
    rng, truth = np.random.default_rng(0), signal((20, 18, 16), 2)
    spikes = (rng.random(truth.shape) < 0.02) * rng.uniform(5, 9, truth.shape)
    seen = rng.random(truth.shape) < 0.6
    y = rng.normal(scipy.fft.dctn(truth + spikes, norm="ortho"), 0.01)

    class Transformed(tm.Loss):
        shape = truth.shape

        def value(self, array):
            return np.sum(seen * (scipy.fft.dctn(array, norm="ortho") - y) ** 2) / 2

        def euclidean_gradient(self, array):
            return scipy.fft.idctn(seen * (scipy.fft.dctn(array, norm="ortho") - y), norm="ortho")

    fit, plain = (tm.minimize(Transformed(), 2, sparsity=level) for level in (0.06, "auto"))
    assert error(fit, truth) < 0.01 < 0.1 < error(plain, truth)
    assert np.abs(fit.sparse.toarray() - spikes).max() < 0.2
    whole = fit.low_rank.to_dense() + fit.sparse.toarray()
    assert fit.cost == pytest.approx(Transformed().value(whole), rel=1e-3)


def test_a_hand_written_subgradient_is_not_taken_for_a_wrong_one():
    truth = signal(SHAPE, 2)
    data = truth + 9 * (np.random.default_rng(0).random(SHAPE) < 0.05)

    class Absolute(tm.Loss):
        def value(self, array):
            return np.abs(array - data).sum()

        def euclidean_gradient(self, array):
            return np.sign(array - data)

    assert error(tm.minimize(Absolute(), 2, SHAPE), truth) < 1e-4


def test_losses_that_are_undefined_or_level_at_zero_get_a_start():
    rates = 50 + 5 * signal(SHAPE, 1)
    logarithmic = tm.AutogradLoss(lambda x: anp.sum(x - rates * anp.log(x)))
    assert error(tm.minimize(logarithmic, 2, SHAPE), rates) < 1e-5
    positive = np.exp(np.indices(SHAPE)[0] / 9)
    squared = tm.AutogradLoss(lambda x: anp.sum((x**2 - positive**2) ** 2))
    assert np.allclose(np.abs(tm.minimize(squared, 1, SHAPE).low_rank.to_dense()), positive)


def test_tied_and_whole_modes_and_a_start_are_kept():
    factor = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 2)))[0]
    core = np.random.default_rng(1).normal(size=(2, 2, 6))
    data = tm.to_dense(core, factor, factor, np.eye(6))
    fit = tm.minimize(squares(data), (2, 2, None), data.shape, tied=[(0, 1)])
    first, second, whole = fit.low_rank.factors
    assert np.array_equal(first, second) and np.array_equal(whole, np.eye(6))
    assert error(fit, data) < 1e-8
    low = tm.minimize(squares(TRUTH), 2, SHAPE)
    assert tm.minimize(squares(TRUTH), start=low).rank == (2, 2, 2)
    assert error(tm.minimize(squares(TRUTH), RANK, start=low), TRUTH) < 1e-8


def test_a_loss_of_cells_is_fitted_as_decompose_does():
    rng = np.random.default_rng(0)
    data = rng.normal(TRUTH, 0.1) + 9 * (rng.random(SHAPE) < 0.05)
    smooth = tm.Roughness(0, 1e-3)
    fit = tm.minimize(4 * tm.EntrywiseLoss(data) + 4 * smooth)
    same = tm.decompose(data, penalty=smooth)
    assert error(fit, same.predict()) < 1e-9 and fit.validation == same.validation
    assert np.array_equal(fit.sparse.toarray(), same.sparse.toarray())
    residuals = (data - same.predict())[same.sparse.toarray() == 0]
    assert fit.cost == pytest.approx(2 * residuals @ residuals + 4 * smooth.value(fit.low_rank))
    assert tm.minimize(tm.EntrywiseLoss(TRUTH), 5).rank == RANK


def test_a_run_that_does_not_converge_is_told(capsys):
    seen = np.random.default_rng(0).random(SHAPE) < 0.3
    solver = tm.PrunedGradientDescent(max_iterations=1, tolerance=0)
    with pytest.warns(tm.FitWarning, match="Raise max_iterations"):
        fit = tm.minimize(squares(TRUTH, seen), 2, SHAPE, solver=solver, progress=True)
    assert not fit.converged and "Minimising" in capsys.readouterr().err


class Flattened(tm.Loss):
    def value(self, array):
        return np.sum(array**2)

    def euclidean_gradient(self, array):
        return 2 * array.ravel()


class Forgetful(tm.Loss):
    def value(self, array):
        return np.sum((array - TRUTH) ** 2) + np.sum(array**2) / 5

    def euclidean_gradient(self, array):
        return 2 * (array - TRUTH)


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (squares(TRUTH), {"shape": SHAPE}, "Give the rank; or validation=.*or tolerance="),
        (squares(TRUTH), {"rank": 2}, r"Give it, as in shape=\("),
        (squares(TRUTH * np.nan), {"rank": 2, "shape": SHAPE}, "mask that.*give start="),
        (Flattened(), {"rank": 2, "shape": SHAPE}, r"shape \(14, 12, 10\)"),
        (tm.AutogradLoss(anp.sum), {"rank": 2, "shape": SHAPE}, "has no minimum"),
        (3 * Forgetful(), {"rank": 2, "shape": SHAPE}, "Forgetful.euclidean_gradient is not the"),
        (np.sum, {"rank": 2, "shape": SHAPE}, "Wrap a function"),
        (tm.EntrywiseLoss(TRUTH), {"shape": (3, 3, 3)}, "is of shape"),
        (tm.EntrywiseLoss(TRUTH), {"validation": squares(TRUTH), "tolerance": 0.1}, "only one"),
        (squares(TRUTH), {"shape": SHAPE, "validation": squares(np.nan)}, "Check its data"),
    ],
    ids=range(10),
)
def test_bad_arguments_are_refused_with_their_mend(loss, options, message):
    with pytest.raises(ValueError, match=message):
        tm.minimize(loss, **options)
