"""Sums of losses, penalties, and subclasses of the entrywise loss."""

import autograd.numpy as anp
import dask.array as da
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose

import tucker_manifold as tm

from .. import reference
from ..planted import assert_same_fit, corrupted, error

DATA, TRUTH, _ = corrupted((12, 14, 13))
RANK = (2, 3, 2)
MANIFOLD = tm.TuckerManifold(DATA.shape, RANK)


class Size(tm.Penalty):
    def value(self, point):
        return 0.1 * anp.sum(point.core**2)


class Ridged(tm.EntrywiseLoss):
    def value(self, array):
        return super().value(array) + 0.1 * np.sum(array**2)

    def euclidean_gradient(self, array):
        return super().euclidean_gradient(array) + 0.2 * array


class Doubled(tm.EntrywiseLoss):
    def value(self, array):
        return 2 * super().value(array)

    def euclidean_gradient(self, array):
        return 2 * super().euclidean_gradient(array)


def iterates(loss, level):
    seen = []
    solver = tm.PrunedGradientDescent(
        sparse=tm.SparseComponent(level),
        step=0.6,
        max_iterations=12,
        callback=lambda iterate: seen.append(iterate.point.to_dense()),
    )
    result = solver.run(loss.problem(MANIFOLD), initial_point=tm.hosvd(TRUTH, RANK))
    return np.array(seen), result.sparse.toarray()


@pytest.mark.parametrize("level", [0, 0.1, "auto"])
@pytest.mark.parametrize("form", ["autograd", "penalty", "subclass", "sum"])
def test_each_way_to_write_a_ridge_gives_its_iterates(form, level):
    data, squares = tm.EntrywiseLoss(DATA), tm.AutogradLoss(lambda x: 0.1 * anp.sum(x**2))
    forms = {
        "autograd": data + squares,
        "penalty": data + Size(),
        "subclass": Ridged(DATA),
        "sum": sum([Size(), tm.Roughness(0, 0.0), data]),
    }
    ours, theirs = iterates(forms[form], level), iterates(tm.EntrywiseLoss(DATA, ridge=0.2), level)
    assert min(len(ours[0]), len(theirs[0])) > 3
    steps = min(len(ours[0]), len(theirs[0]))
    assert_allclose(ours[0][:steps], theirs[0][:steps], atol=1e-6)
    assert np.array_equal(ours[1] != 0, theirs[1] != 0)


@pytest.mark.parametrize("mode", range(3))
def test_roughness_follows_its_formula_with_exact_derivatives(mode):
    point = MANIFOLD.random_point(random_state=mode)
    dense = tm.AutogradLoss(lambda x: 1.5 * anp.sum(anp.diff(x, 2, axis=mode) ** 2))
    ours, theirs = (tm.EntrywiseLoss(DATA) + term for term in (tm.Roughness(mode, 3.0), dense))
    x, v = point.to_dense(), MANIFOLD.random_tangent_vector(point)
    assert ours.value(x) == pytest.approx(theirs.value(x))
    assert_allclose(ours.euclidean_gradient(x), theirs.euclidean_gradient(x), atol=1e-10)
    assert_allclose(ours.euclidean_hessian(x, DATA), theirs.euclidean_hessian(x, DATA), atol=1e-9)
    a, b = ours.problem(MANIFOLD), theirs.problem(MANIFOLD)
    assert a.cost(point) == pytest.approx(b.cost(point))
    assert (
        MANIFOLD.norm(point, a.riemannian_hessian(point, v) - b.riemannian_hessian(point, v)) < 1e-7
    )
    assert tm.check_gradient(a) and tm.check_hessian(a)


@pytest.mark.parametrize("name", ["SteepestDescent", "ConjugateGradient", "TrustRegions"])
def test_stock_solvers_reach_the_closed_form_of_a_penalised_fit(name):
    problem = (tm.EntrywiseLoss(TRUTH) + Size()).problem(MANIFOLD)
    solver = getattr(pymanopt.optimizers, name)(verbosity=0)
    result = solver.run(problem, initial_point=tm.hosvd(DATA.clip(-3, 3), RANK))
    assert error(result.point, TRUTH / 1.2) < 1e-5


def test_full_rank_roughness_is_whittaker_smoothing():
    data = np.random.default_rng(0).normal(size=(3, 40)).cumsum(axis=1)
    labelled = tm.Labelled(data, {"shop": list("abc"), "day": np.arange(40)})
    fit = tm.decompose(labelled, 3, sparsity=0, penalty=tm.Roughness("day", 50.0))
    bend = np.diff(np.eye(40), 2, axis=0)
    assert error(fit, np.linalg.solve(np.eye(40) + 50 * bend.T @ bend, data.T).T) < 1e-3


def smooth(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 90)
    waves = np.column_stack([np.sin(5 * t), np.cos(8 * t)])
    truth = reference.times(rng.normal(size=(2, 2, 2)), [waves, *rng.normal(size=(2, 8, 2))])
    truth /= truth.std()
    data = rng.normal(truth, 0.4) + 8 * (rng.random(truth.shape) < 0.05)
    return np.where(rng.random(truth.shape) < 0.5, np.nan, data), truth


@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_roughness_cuts_the_error_on_smooth_data_with_gaps_and_outliers(seed, rank):
    data, truth = smooth(seed)
    fit = tm.decompose(data, rank, penalty=tm.Roughness(0, 50.0))
    assert fit.rank == (2, 2, 2)
    assert error(fit, truth) < 0.9 * error(tm.decompose(data, rank), truth)


@pytest.mark.parametrize("kind", ["dask", "list"])
def test_a_penalty_works_on_any_storage_and_the_fit_saves(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("tucker_manifold.engine.stores.inputs._DENSE_ENOUGH", 1.0)
    data, _ = smooth(0)
    seen = np.nonzero(~np.isnan(data))
    stored = {
        "dask": da.from_array(data, (45, 8, 8)),
        "list": tm.Observations(seen, data[seen], data.shape),
    }
    options = {"penalty": tm.Roughness(0, 50.0), "weights": np.linspace(1, 2, 8), "offset": 0.01}
    fit = tm.decompose(stored[kind], 2, **options)
    assert_same_fit(fit, tm.decompose(data, 2, **options), 1e-3)
    fit.save(tmp_path / "fit.npz")
    assert_allclose(tm.load(tmp_path / "fit.npz").predict(), fit.predict(lazy=False))


def test_a_subclass_is_evaluated_through_its_own_methods():
    problem, point = Doubled(DATA).problem(MANIFOLD), MANIFOLD.random_point()
    assert problem.cost(point) == pytest.approx(np.sum((point.to_dense() - DATA) ** 2))
    assert tm.check_gradient(problem) and tm.check_hessian(problem)

    class Stale(tm.EntrywiseLoss):
        def value(self, array):
            return 2 * super().value(array)

    assert not tm.check_gradient(Stale(DATA).problem(MANIFOLD))
    with pytest.raises(ValueError, match="Give this loss a plain level"):
        iterates(Doubled(DATA), "auto")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda point: anp.sum(anp.abs(point.factors[0])), "rotated"),
        (lambda point: anp.sum(point.core**2) * anp.ones(2), "one number"),
        (lambda point: float(np.sum(np.asarray(point.core, float) ** 2)), "autograd.numpy"),
    ],
)
def test_a_faulty_penalty_is_refused_before_fitting(value, message):
    penalty = type("Faulty", (tm.Penalty,), {"value": staticmethod(value)})()
    with pytest.raises(ValueError, match=message):
        tm.decompose(DATA, RANK, penalty=penalty)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="AutogradLoss"):
        tm.decompose(DATA, RANK, penalty=lambda x: 0)
    with pytest.raises(ValueError, match=r"mode must be one of.*'day'"):
        tm.decompose(DATA, RANK, penalty=tm.Roughness("day", 1.0))
    with pytest.raises(ValueError, match="strength"):
        tm.Roughness(0, -1)
    with pytest.raises(ValueError, match="exactly one EntrywiseLoss"):
        iterates(tm.EntrywiseLoss(DATA) + tm.EntrywiseLoss(TRUTH), "auto")
    with pytest.raises(ValueError, match=r"shape \(11, 14, 13\).*shape \(12, 14, 13\)"):
        tm.decompose(DATA, start=tm.hosvd(DATA[1:], RANK))


@pytest.mark.parametrize(
    "solver", [tm.PrunedGradientDescent(), pymanopt.optimizers.ConjugateGradient(verbosity=0)]
)
def test_nan_inside_a_loss_names_both_causes(solver):
    data = np.where(DATA > 2, np.nan, DATA)
    problem = tm.AutogradLoss(lambda x: anp.sum((x - data) ** 2)).problem(MANIFOLD)
    with pytest.raises(ValueError, match=r"data inside the loss holds NaN.*this start"):
        solver.run(problem, initial_point=tm.hosvd(DATA, RANK))
