"""Large fits begin on a sample, and end as if they had not."""

import dask.array as da
import numpy as np
import pytest

import tucker_manifold as tm
from tucker_manifold.engine.stores.dense import DenseStore
from tucker_manifold.engine.stores.sampling import sample_by_slice
from tucker_manifold.model.cells import pilots

from ..benchmarks import cases, workloads
from ..planted import error

SHAPE, RANK = (90, 80, 100), (3, 3, 3)


@pytest.fixture
def verdicts(monkeypatch):
    """Lets tensors of a test's size be sampled, and lists the pilots that were kept."""
    seen, on_all_cells = [], pilots.on_all_cells
    monkeypatch.setattr(pilots, "_FEWEST_CELLS", 0)
    monkeypatch.setattr(pilots, "on_all_cells", lambda *a: seen.append(True) or on_all_cells(*a))
    return seen


def test_a_sample_keeps_thin_slices_whole_and_ignores_storage():
    rng = np.random.default_rng(0)
    data = rng.normal(size=SHAPE)
    data[:, 7][rng.random((90, 100)) > 0.005] = np.nan
    cells = np.nonzero(np.isfinite(data))
    forms = (data, da.from_array(data, 37), tm.Observations(cells, data[cells], SHAPE))
    first, *others = (sample_by_slice(tm.EntrywiseLoss(x).store, 20_000, 0) for x in forms)
    assert first.summary.slice_counts[1][7] == np.isfinite(data[:, 7]).sum()
    assert first.summary.count == pytest.approx(20_000, rel=0.05)
    assert np.array_equal(first.sample.y, data[tuple(first.sample.indices)])
    assert all(np.array_equal(first.sample.y, other.sample.y) for other in others)


def test_most_pairs_of_slices_share_a_sampled_fibre():
    sample = sample_by_slice(tm.EntrywiseLoss(np.ones(SHAPE)).store, 25_000, 0).sample
    picked = np.zeros(SHAPE)
    picked[tuple(sample.indices)] = 1
    for mode, side in enumerate(SHAPE):
        matrix = np.moveaxis(picked, mode, 0).reshape(side, -1)
        assert np.mean(matrix @ matrix.T > 0) > 0.95


@pytest.mark.parametrize("rank", [RANK, "auto"])
@pytest.mark.slow
def test_a_fit_from_a_sample_matches_the_oracle(rank, verdicts):
    case = cases.gaussian(SHAPE, RANK, 0, share=0.1)
    fit = case.fit(rank)
    assert (verdicts, fit.rank) == ([True], RANK)
    assert error(fit, case.truth) < 1.03 * case.oracle()


@pytest.mark.slow
def test_a_direction_too_weak_for_the_sample_is_still_found(verdicts):
    case = cases.gaussian(SHAPE, RANK, 0, share=0.05, missing=0)
    case.data += 0.007 * cases.rough_signal(SHAPE, (1, 1, 1), 9)
    assert (case.fit().rank, verdicts) == ((4, 4, 4), [True])


@pytest.mark.filterwarnings("ignore:The fit predicts held-out cells no better")
def test_a_sample_that_shows_nothing_is_dropped(verdicts):
    case = cases.gaussian(SHAPE, (1, 1, 1), 0, share=0, noise=15, missing=0)
    fit = case.fit(1)
    assert verdicts == []
    assert error(fit, case.truth) < 1.1 * case.oracle()


@pytest.mark.parametrize("new_modes", [(0, 1, 2), (0, 1), (1, 2)])
@pytest.mark.slow
def test_large_data_shows_a_weak_direction_in_whichever_modes_it_is_new(new_modes, verdicts):
    rng, shape = np.random.default_rng(0), (110, 100, 120)
    truth = tm.TuckerManifold(shape, 2).random_point()
    vectors = [
        rng.choice([-1.0, 1.0], len(u)) / np.sqrt(len(u)) if k in new_modes else u[:, 0]
        for k, u in enumerate(truth.factors)
    ]
    data = rng.normal(3000 * truth.to_dense() + 70 * np.einsum("i,j,k->ijk", *vectors))
    assert tm.decompose(data).rank == tuple(2 + (k in new_modes) for k in range(3))
    assert verdicts == [True]


@pytest.mark.parametrize(("rank", "most"), [(3, 7), ("auto", 13)])
@pytest.mark.slow
def test_a_large_robust_fit_takes_few_passes(rank, most, monkeypatch):
    data, truth = workloads.gross(200, np.random.default_rng(0))
    passes, run = [], DenseStore._run
    monkeypatch.setattr(DenseStore, "_run", lambda *a: passes.append(True) or run(*a))
    fit = tm.decompose(data, rank)
    assert len(passes) <= most
    # An efficient fit has the noise's variance for each parameter, over the share of inliers.
    assert np.sum((fit.predict() - truth) ** 2) < 1.15 * 0.1**2 * 1800 / 0.95
