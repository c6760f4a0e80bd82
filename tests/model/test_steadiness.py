"""A fit does not follow its seed, its unit or its rounding, and goes on from itself unchanged."""

import runpy
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tucker_manifold as tm

from ..benchmarks import cases, steadiness
from ..planted import corrupted, signal, support

SEEDS = {"idle_mode": 2, "too_few_cells": 4, "resumed_in_mixed_units": 4, "spare_rank": 4}
FAULTS = [
    *("widely_spread_components", "too_few_cells", "spare_rank", "outliers_follow_the_seed"),
    *("outliers_follow_rounding", "resumed_in_mixed_units", "choice_follows_the_unit"),
    *("transform_follows_the_batch", "large_level", "closed_on_sundays", "no_exposure"),
    *("idle_mode", "uncentred_covariates", "start_that_is_not_orthonormal"),
]


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.slow
def test_the_known_faults_stay_mended(name, data_folder):
    case = runpy.run_path(str(data_folder.parent / "cases/fits.py"))[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.FitWarning)
        figures = [case(seed) for seed in range(SEEDS.get(name, 5))]
    assert all(figure <= limit for figure, limit in figures)


@pytest.mark.slow
def test_the_school_is_clustered_with_pruning_as_without(data_folder):
    assert steadiness.misplaced_pupils() <= 35


@pytest.mark.slow
def test_the_outliers_of_real_data_hardly_follow_the_seed():
    counts = steadiness.outlier_counts("COVID serology")
    assert max(counts) <= 1.5 * min(counts)


def test_the_bic_is_in_the_datas_own_units():
    data = corrupted()[0] * np.where(np.arange(22) < 11, 1000, 1)
    fit = tm.decompose(data, (2, 3, 2))
    assert fit.uncertainty.units
    squares = np.sum((data - fit.predict())[~support(fit)] ** 2)
    parameters = fit.sparse.nnz + np.dot(fit.rank, data.shape)
    assert fit.bic == pytest.approx(parameters * np.log(data.size) + data.size * np.log(squares))


@pytest.mark.parametrize("rank", [3, "auto"])
def test_resuming_a_converged_fit_does_not_move_it(rank, tmp_path):
    data = cases.gapless((16, 14, 15), 0).data
    fit = tm.decompose(data, rank)
    fit.save(tmp_path / "fit.npz")
    again = tm.decompose(data, rank, start=tm.load(tmp_path / "fit.npz"))
    assert np.array_equal(again.predict(), fit.predict())
    assert np.array_equal(support(again), support(fit))
    changed = tm.decompose(data + 0.1 * (np.arange(15) == 3), rank, start=fit)
    assert np.mean((changed.predict() - fit.predict())[..., 3]) > 0.01


@pytest.mark.parametrize("rank", [3, "auto"])
def test_a_slice_gets_the_same_row_in_any_batch(rank):
    data = cases.gapless((20, 12, 11), 0).data
    fit, new = (
        tm.decompose(data[:14], rank),
        data[14:] * np.array([1, 1, 1, 1, 1, 50])[:, None, None],
    )
    singly = np.vstack([fit.transform(one, 0) for one in new])
    assert_allclose(fit.transform(new, 0), singly, atol=1e-5 * np.abs(singly).max())


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("family", ["student_t", "huber", "gaussian", "gamma", "poisson"])
@pytest.mark.parametrize("size", [0, 1e-13, 1e-9])
@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.slow
def test_nearly_constant_data_gives_finite_fits_and_intervals(family, size, rank):
    data = 5 + size * np.random.default_rng(0).normal(size=(4, 30))
    data[1, 7], data[:, -2:] = 6, np.nan
    fit = tm.decompose(data, rank, family=family, structure={1: tm.Ordered()})
    assert np.isfinite([fit.predict(), *fit.interval()]).all()
    assert np.median(fit.predict()) == pytest.approx(5, rel=0.05)


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("family", ["poisson", "gamma", "negative_binomial", "tweedie"])
@pytest.mark.slow
def test_the_interval_of_a_slice_with_one_cell_is_finite(family):
    data = np.random.default_rng(0).gamma(2, np.exp(signal((12, 10, 8), 2).clip(-4, 4) * 2))
    data[0].flat[1:] = np.nan
    assert np.isfinite(tm.decompose(data, 3, family=family, ridge=0).interval()).all()
