"""Statuses, history, callbacks and threads."""

import threading

import numpy as np
import pytest
import threadpoolctl

import tucker_manifold as tm
from tucker_manifold.engine.threads import share_out

from ..planted import assert_same_fit, corrupted, error

DATA, TRUTH, _ = corrupted()
RANK = (2, 3, 2)


def test_a_hit_cap_is_reported():
    with pytest.warns(tm.FitWarning, match="did not converge.*max_iterations"):
        fit = tm.decompose(DATA, RANK, solver=tm.PrunedGradientDescent(max_iterations=1))
    assert (fit.converged, fit.status, fit.iterations) == (False, tm.Status.MAX_ITERATIONS, 1)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.filterwarnings("ignore:The fit predicts held-out cells no better")  # Not counts.
def test_a_huge_step_diverges_to_a_finite_point(family):
    solver = tm.PrunedGradientDescent(step=1e4)
    with pytest.warns(tm.FitWarning, match="diverged"):
        fit = tm.decompose(np.abs(DATA), RANK, family=family, sparsity=0, solver=solver)
    assert fit.status is tm.Status.DIVERGED
    assert np.isfinite(fit.low_rank.core).all()


def test_a_wrong_gradient_stalls():
    class Uphill(tm.Loss):
        def value(self, array):
            return np.sum((array - TRUTH) ** 2)

        def euclidean_gradient(self, array):
            return TRUTH - array

    problem = Uphill().problem(tm.TuckerManifold(TRUTH.shape, RANK))
    assert tm.PrunedGradientDescent().run(problem).status is tm.Status.STALLED


@pytest.mark.parametrize("level", [0, 0.1])
def test_history_ends_at_the_returned_point(level):
    fit = tm.decompose(DATA, RANK, sparsity=level)
    assert [record.iteration for record in fit.history] == list(range(fit.iterations + 1))
    fitted = fit.low_rank.to_dense() + fit.sparse.toarray()
    assert fit.history[-1].cost == pytest.approx(np.sum((fitted - DATA) ** 2) / 2)
    assert fit.history[-1].outliers == fit.sparse.nnz


def test_a_callback_stops_a_fit_and_its_checkpoint_resumes():
    kept = []

    def fit(start, callback=None):
        solver = tm.PrunedGradientDescent(step=1.0, callback=callback)
        return tm.decompose(DATA, RANK, sparsity=0.1, start=start, solver=solver)

    stopped = fit("auto", lambda iterate: kept.append(iterate.point) or iterate.iteration == 2)
    assert (stopped.status, stopped.iterations, stopped.converged) == (tm.Status.STOPPED, 2, False)
    assert_same_fit(fit(kept[-1]), fit("auto"))


def test_progress_is_silent_unless_asked_for(capsys):
    tm.decompose(DATA, RANK)
    assert capsys.readouterr() == ("", "")
    tm.decompose(DATA, RANK, progress=True)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.slow
def test_thread_limits_are_respected_and_restored():
    names = set()

    class Watched(tm.Gaussian):
        def valid(self, y):
            names.add(threading.current_thread().name)
            return True

    before, state = threadpoolctl.threadpool_info(), np.random.get_state()[1].copy()  # noqa: NPY002
    with threadpoolctl.threadpool_limits(1):
        alone = tm.decompose(DATA, RANK, family=Watched())
    assert names == {threading.current_thread().name}
    assert_same_fit(tm.decompose(DATA, RANK), alone)
    assert threadpoolctl.threadpool_info() == before
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_an_interrupt_ends_the_other_threads():
    done, interrupted, before = [], threading.Event(), threadpoolctl.threadpool_info()

    def work(items):
        for item in items:
            if item == 0:
                interrupted.set()
                raise KeyboardInterrupt
            interrupted.wait()
            threading.Event().wait(0.01)
            done.append(item)

    with pytest.raises(KeyboardInterrupt):
        share_out(work, range(2000))
    assert len(done) < 500
    assert not [t for t in threading.enumerate() if t.name.startswith("tucker_manifold")]
    assert threadpoolctl.threadpool_info() == before


def test_a_large_baseline_does_not_end_a_fit_early():
    fit = tm.decompose(TRUTH + 1e7, (3, 4, 3), mask=DATA < 1.5, sparsity=0)
    assert np.abs(fit.predict() - 1e7 - TRUTH).max() < 1e-3


@pytest.mark.parametrize(
    "options",
    [{"step": 0}, {"step": "big"}, {"spikiness": -1}, {"max_iterations": 1.5}, {"sparse": 0.1}],
)
def test_bad_solver_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tm.PrunedGradientDescent(**options)


def test_the_solvers_own_sparse_component_is_used():
    solver = tm.PrunedGradientDescent(sparse=tm.SparseComponent(0.1))
    assert_same_fit(tm.decompose(DATA, RANK, solver=solver), tm.decompose(DATA, RANK, sparsity=0.1))
    assert error(tm.decompose(DATA, RANK, solver=solver), TRUTH) < 0.03
    with pytest.raises(ValueError, match="disagree"):
        tm.decompose(DATA, RANK, solver=solver, sparsity=0.2)
