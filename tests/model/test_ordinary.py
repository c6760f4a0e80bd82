"""Data with uneven noise, ties and thin slices gives sane fits, and its outliers are found."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tucker_manifold as tm
from tucker_manifold.engine.stores.units import Units
from tucker_manifold.model.cells.copies import Copies

from ..benchmarks import ordinary
from ..planted import corrupted, error, signal, support

NAMES = [case.__name__ for case in ordinary.CASES]


@pytest.mark.parametrize("case", ordinary.CASES, ids=NAMES)
@pytest.mark.slow
def test_clean_data_is_fitted_and_not_flagged(case):
    miss, flagged = ordinary.score(case, 50)
    assert miss <= 1.5 * ordinary.CASES[case][1]
    assert flagged <= 0.01


@pytest.mark.parametrize("case", list(ordinary.CASES)[:7], ids=NAMES[:7])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some predictions are far outside")  # Where it starts late.
def test_true_outliers_are_still_found(case):
    found = []
    for seed in range(51, 54):
        rng = np.random.default_rng(seed)
        data, truth = case(rng)
        planted = (rng.random(data.shape) < 0.01) & ~np.isnan(data)
        size = truth.std(axis=(0, 1)) if case is ordinary.mixed_units else truth.std()
        spoiled = 4 * data + 20 if case is ordinary.late_start else data + 6 * size
        fit = tm.decompose(np.where(planted, spoiled, data), **ordinary.CASES[case][0])
        assert support(fit)[~planted].mean() <= 0.01
        found.extend(support(fit)[planted])
    assert np.mean(found) > 0.9


@pytest.mark.parametrize("unit", [30, 1e3, 1e-9])
def test_the_unit_of_one_slice_does_not_matter(unit, tmp_path):
    data, truth, outliers = corrupted(size=2.0)
    units = np.where(np.arange(22) < 3, unit, 1.0)
    fit = tm.decompose(data * units, (2, 3, 2))
    assert np.linalg.norm(fit.predict() / units - truth) < 0.016 * np.linalg.norm(truth)
    assert np.mean(support(fit) != outliers) < 1e-3
    assert np.array_equal(
        np.sort(fit.outliers()["observed"]), np.sort((data * units)[support(fit)])
    )
    fit.save(tmp_path / "fit.npz")
    rows = tm.load(tmp_path / "fit.npz").transform((data * units)[:4], 0)
    assert_allclose(rows, fit.low_rank.factors[0][:4], atol=0.01)
    assert error(tm.decompose(data * units, start=fit), fit.low_rank.to_dense()) < 5e-3


@pytest.mark.parametrize("count", [3, 200])
@pytest.mark.parametrize("background", [0.0, 1.0, -7.5])
def test_spikes_are_found_on_any_constant(background, count):
    rng, data = np.random.default_rng(0), np.full((15, 16, 17), background)
    cells = rng.choice(data.size, count, replace=False)
    data.flat[cells] += rng.uniform(5, 10, count)
    fit = tm.decompose(data)
    assert np.array_equal(support(fit), data != background)
    assert_allclose(fit.predict(), background, atol=1e-9)
    assert fit.explained_deviance == 1


def test_all_ones_leave_nothing_to_explain():
    with pytest.warns(tm.FitWarning, match="No finite optimum"):
        assert tm.decompose(np.ones((9, 8, 7)), family="bernoulli").explained_deviance == 1


def test_a_slice_of_missing_value_codes_is_as_an_empty_one():
    data = np.random.default_rng(0).normal(5 + signal((20, 15, 12), 2), 0.1)
    fits = []
    for code, message in ((-9999, "Most cells.*slice 4"), (np.nan, "no observed cell.*slice 4")):
        data[4] = code
        with pytest.warns(tm.FitWarning, match=message):
            fits.append(tm.decompose(data).predict())
    assert_allclose(fits[0], fits[1], atol=0.05)
    assert_allclose(fits[1][4], np.delete(fits[1], 4, 0).mean(axis=0), atol=0.02)


def test_counts_of_regions_that_began_late(data_folder):
    frame = pd.read_csv(data_folder.parent / "cases/tables/poisson_late_start.csv")
    table = tm.from_frame(frame, value=frame.columns[-1], absent="missing")
    for rank in (3, "auto"):
        fit = tm.decompose(table, rank, family="poisson")
        assert np.max(fit.predict()) < 1.5 * np.nanmax(table)
        assert fit.sparse.nnz <= 0.01 * len(frame)


@pytest.mark.slow
def test_gapminder_in_one_tensor(data_folder):
    frame = pd.read_csv(data_folder / "tables/gapminder.tsv", sep="\t")
    data = frame[["lifeExp", "pop", "gdpPercap"]].to_numpy().reshape(142, 12, 3)
    populous, right = data[..., 1] > 2e8, 0
    for seed in range(5):
        fit = tm.decompose(data, random_state=seed)
        errors = np.abs(fit.predict() / data - 1)
        assert np.median(errors, axis=(0, 1)).max() < 0.05
        assert support(fit).mean(axis=(0, 1)).max() < 0.05
        assert np.median(errors[..., 1][populous]) < 0.02
        right += errors[..., 1][populous].max() < 0.15
    assert right >= 4


@pytest.mark.slow
@pytest.mark.parametrize("rank", [2, 3, 4, 5, "auto"])
def test_weekdays_are_not_fitted_exactly_at_the_cost_of_the_others(rank, data_folder):
    births = pd.read_csv(data_folder / "tables/births.csv")["births"].to_numpy(float)
    weeks = births[2:-3].reshape(-1, 7)
    fit = tm.decompose(weeks, rank)
    assert support(fit).mean(axis=0).max() < 0.15
    assert np.median(np.abs(fit.predict() - weeks), axis=0).min() > 5


@pytest.mark.slow
def test_bands_of_an_image_keep_one_unit(data_folder):
    scene = np.load(data_folder / "events/abu_airport_1.npz")["X"][:50, :50, ::3].astype(float)
    held = np.random.default_rng(0).random(scene.shape) < 0.1
    misses = tm.decompose(scene, mask=~held).predict() - scene
    assert np.sqrt(np.mean(misses[held] ** 2)) < 4.2  # In units of their own it is 5.3.


@pytest.mark.slow
@pytest.mark.parametrize(("totals", "seeds"), [("keep", 1), ("drop", 10)])
def test_weekly_deaths_in_europe(totals, seeds, data_folder):
    """The last week has only ten cells, and is not to be reported as mostly outliers."""
    table = tm.read(data_folder / "tables/demo_r_mwk_ts.tsv", totals=totals)
    data = np.asarray(table)
    most = np.nanmax(data, axis=(0, 3), keepdims=True)  # Andorra has a year, and few deaths.
    for seed in range(seeds):
        fit = tm.decompose(table, family="poisson", random_state=seed)
        assert (fit.predict() < 2 * most).all()
        assert fit.sparse.nnz < 0.02 * np.isfinite(data).sum()


def test_the_family_is_picked_and_said(tmp_path):
    counts = np.random.default_rng(0).poisson(np.exp(signal((16, 15, 14), 2) / 2))
    tm.decompose(counts, 2, family="auto").save(tmp_path / "fit.npz")
    assert "Poisson(intensity=1.0), chosen from the data" in repr(tm.load(tmp_path / "fit.npz"))


@pytest.mark.parametrize("levels", [2, 3, 6])
def test_slices_of_few_levels_that_mostly_agree_are_no_copies(levels):
    rng = np.random.default_rng(0)
    shared, own = rng.integers(levels, size=(30, 30)), rng.integers(levels, size=(30, 30, 30))
    store = tm.EntrywiseLoss(np.where(rng.random(own.shape) < 0.9, shared, own)).store
    assert Copies(store, Units()).hidden() is store


def logs_beside_a_wild_amount(rng):
    walks = rng.normal(0, 1, (120, 1, 4)) + rng.normal(0, 0.15, (120, 10, 4)).cumsum(axis=1)
    data = walks + rng.normal(0, 0.03, walks.shape)
    data[..., 3] = 30 * np.exp(1.5 * walks[:, :1, 0]) * (1 + 0.3 * rng.standard_t(2, (120, 10)))
    return data


def rates_beside_populations(rng):
    walks = rng.normal(0, 1, (100, 1, 4)) + rng.normal(0, 0.1, (100, 18, 4)).cumsum(axis=1)
    sizes = np.exp(rng.normal(14, 2.5, (100, 1, 1)))
    return np.concatenate([walks[..., :2], sizes * np.exp(0.2 * walks[..., 2:])], axis=2)


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("seed", range(8, 12))
@pytest.mark.slow
def test_the_largest_series_of_a_panel_is_not_rejected_whole(seed):
    rng = np.random.default_rng(seed)
    data = rates_beside_populations(rng)
    fit = tm.decompose(np.where(rng.random(data.shape) < 0.1, np.nan, data))
    largest = data[..., 2].mean(axis=1).argmax()
    assert np.median((fit.predict() / data)[largest, :, 2:]) == pytest.approx(1, abs=0.05)


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("panel", [logs_beside_a_wild_amount, rates_beside_populations])
@pytest.mark.slow
def test_a_few_large_series_do_not_spoil_the_other_variables_of_a_panel(panel):
    passed = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = panel(rng)
        hidden = rng.random(data.shape) < 0.1
        kept = np.where(hidden, np.nan, data)
        guesses = tm.decompose(kept).predict(), np.nanmean(kept, axis=1, keepdims=True)
        ours, means = (np.sum(np.abs(guess - data) * hidden, axis=(0, 1)) for guess in guesses)
        passed += (ours < 1.3 * means).all()
    assert passed >= 7


@pytest.mark.parametrize("unit", [300, 1e4])
def test_one_slice_among_a_hundred_may_have_its_own_unit(unit):
    truth, units = signal((20, 15, 100), 3), np.where(np.arange(100) == 7, unit, 1.0)
    fit = tm.decompose(np.random.default_rng(0).normal(truth, 0.05) * units)
    assert fit.rank == (3, 3, 3) and fit.sparse.nnz < 5
    assert np.std(fit.predict() / units - truth) < 0.01
