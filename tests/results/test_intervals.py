"""Prediction intervals: their coverage, their width, and their file."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import tucker_manifold as tm
from tucker_manifold.engine.stores.gaps import find_gaps

from ..benchmarks import real
from ..planted import signal

ETA = signal((20, 18, 16), 2).clip(-9, 9) / 2
DRAWS = {
    "gaussian": lambda rng: rng.normal(ETA, np.geomspace(0.1, 0.5, 16)),
    "huber": lambda rng: rng.laplace(ETA, 0.2),
    "student_t": lambda rng: ETA + 0.2 * rng.standard_t(5, ETA.shape),
    "quantile": lambda rng: rng.normal(ETA, 0.2),
    "poisson": lambda rng: rng.poisson(40 * np.exp(ETA / 2)),
    "negative_binomial": lambda rng: rng.negative_binomial(8, 8 / (8 + 40 * np.exp(ETA / 2))),
    "gamma": lambda rng: rng.gamma(10, np.exp(ETA) / 10),
    "tweedie": lambda rng: rng.gamma(rng.poisson(6 * np.exp(ETA / 4)) + 0.0, np.exp(ETA / 4) / 6),
    "bernoulli": lambda rng: rng.binomial(1, special.expit(3 * ETA)),
    "binomial": lambda rng: rng.binomial(80, special.expit(ETA)),
    "zero_inflated_poisson": lambda rng: (
        rng.poisson(20 * np.exp(ETA / 2)) * (rng.random(ETA.shape) < 0.8)
    ),
    "ordinal": lambda rng: np.searchsorted([-3, -1, 1, 3], rng.logistic(3 * ETA)),
    "censored_gaussian": lambda rng: rng.normal(ETA, 0.3).clip(0),
}
COARSE = ("bernoulli", "ordinal", "zero_inflated_poisson", "censored_gaussian")


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.slow
def test_every_family_covers_new_observations(name):
    rng = np.random.default_rng(0)
    data, fresh = DRAWS[name](rng), DRAWS[name](rng)
    rank = 3 if "poisson" in name or name == "negative_binomial" else 2
    fit = tm.decompose(data, rank, family=tm.Binomial(80) if name == "binomial" else name)
    low, high = fit.interval(level=0.9)
    # A range of a few whole values holds more than its level.
    assert 0.87 < np.mean((low <= fresh) & (fresh <= high)) <= (1 if name in COARSE else 0.935)
    inner = fit.interval(level=0.5)
    assert (low <= inner[0]).all() and (inner[1] <= high).all()
    assert np.mean(inner[1] - inner[0]) < np.mean(high - low)


def test_plain_noise_gives_the_normal_interval():
    low, high = tm.decompose(np.random.default_rng(0).normal(ETA, 0.1), 2).interval(level=0.95)
    assert np.median(high - low) == pytest.approx(2 * 1.96 * 0.1, rel=0.05)


def test_thin_and_empty_slices_are_wider_and_still_covered(tmp_path):
    rng = np.random.default_rng(0)
    data = rng.normal(truth := signal((60, 12, 12), 2), 0.1)
    mask = rng.random(data.shape) < np.repeat([0, 0.03, 1], [10, 10, 40])[:, None, None]
    labels = {"a": range(60), "b": range(12), "c": range(12)}
    with pytest.warns(tm.FitWarning, match="no observed cell"):
        tm.decompose(tm.Labelled(data, labels), 2, mask=mask).save(tmp_path / "fit.npz")
    fit = tm.load(tmp_path / "fit.npz")
    low, high = fit.interval()
    assert low.labels == fit.labels
    widths = [np.mean((high - low)[rows]) for rows in (slice(10), slice(10, 20), slice(20, None))]
    assert widths[0] > 2 * widths[1] > 2.4 * widths[2]
    assert 0.8 < real.coverage(fit, rng.normal(truth, 0.1), ~mask) < 0.97
    assert_allclose(fit.interval(([3, 30], 2, -1))[1], high[[3, 30], 2, -1])


@pytest.mark.filterwarnings("ignore:.*no observed cell")
def test_cells_where_empty_slices_of_two_modes_meet_are_covered():
    covered, mask = [], np.ones((40, 40, 6), dtype=bool)
    mask[:12] = mask[:, :12] = False
    for seed in range(4):
        data = np.random.default_rng(seed).normal(signal(mask.shape, 2, seed), 0.1)
        low, high = tm.decompose(data, 2, mask=mask).interval()
        covered.append(np.mean(((low <= data) & (data <= high))[:12, :12]))
    assert 0.83 < np.mean(covered) < 0.97


def test_weights_narrow_an_interval():
    weights = np.geomspace(1, 100, 16)
    fit = tm.decompose(np.random.default_rng(0).normal(ETA, weights**-0.5), 2, weights=weights)
    low, high = fit.interval(weights=weights)
    assert_allclose((high - low).mean(axis=(0, 1)), 2 * 1.645 / np.sqrt(weights), rtol=0.08)


@pytest.mark.parametrize("hidden", ["cells", "days"])
@pytest.mark.slow
def test_real_flights_are_covered(hidden):
    flights = tm.datasets.load_flights()
    data, rng = np.asarray(flights, float)[:, :120], np.random.default_rng(0)
    sides = data.shape if hidden == "cells" else (120, 1)
    held = np.broadcast_to(rng.random(sides) < 0.15, data.shape)
    fit = tm.decompose(data, mask=~held, structure={1: tm.Ordered()})
    assert 0.84 <= real.coverage(fit, data, held) <= 0.96


@pytest.mark.filterwarnings("ignore:The fit predicts held-out cells no better")  # It is additive.
def test_timetabled_counts_get_a_binomials_narrow_intervals():
    rng = np.random.default_rng(0)
    slots = np.einsum("i,j,k", *(rng.integers(3, 9, side) for side in (20, 15, 12)))
    low, high = tm.decompose(rng.binomial(slots, 0.8), family="poisson").interval()
    new = rng.binomial(slots, 0.8)
    assert 0.88 < np.mean((low <= new) & (new <= high)) < 0.95  # Poisson's own cover 0.9999.


def test_mild_differences_in_noise_set_the_width():
    rng = np.random.default_rng(0)
    truth, scales = signal((40, 30, 20), 2), 0.1 * np.exp(rng.normal(0, 0.15, (40, 1, 1)))
    low, high = tm.decompose(rng.normal(truth, scales), 2).interval()
    assert_allclose((high - low).mean(axis=(1, 2)), 2 * 1.645 * scales.ravel(), rtol=0.1)


def test_large_counts_among_zeros_are_covered():
    rng, means = np.random.default_rng(0), np.exp(signal((30, 25, 20), 2).clip(-3, 3) * 1.5 - 1)
    data, fresh = rng.negative_binomial(3, 3 / (3 + means), (2, *means.shape))
    assert np.mean(data == 0) > 0.5
    assert 0.84 < real.coverage(tm.decompose(data, family="poisson"), fresh, means > 10) < 0.96


@pytest.mark.slow
def test_each_station_is_covered_also_after_a_refit_in_another_order(data_folder, tmp_path):
    data = tm.datasets.load_hangzhou().data * 1.0
    labels = {"station": np.arange(80), "day": np.arange(25), "time": np.arange(108)}
    held = np.random.default_rng(0).random(data.shape) < 0.3
    tm.decompose(tm.Labelled(data, labels), mask=~held).save(tmp_path / "fit.npz")
    fit = tm.load(tmp_path / "fit.npz")
    turned = tm.Labelled(data[::-1], labels | {"station": np.arange(80)[::-1]})
    again = tm.decompose(turned, mask=~held[::-1], start=fit)
    for low, high in (np.array(fit.interval()), np.array(again.interval())[:, ::-1]):
        covered = (low <= data) & (data <= high)
        assert covered.mean(axis=(1, 2), where=held).min() > 0.75


def panel(seed):
    """Places, years and measures. Each series has a level and a trend of its own."""
    rng, years = np.random.default_rng(seed), np.linspace(-1, 1, 16)[:, None]
    levels, slopes = rng.normal(size=(2, 70, 1, 8)) + rng.normal(size=(2, 70, 1, 1))
    return rng.normal(levels + 0.5 * slopes * years, 0.05), rng


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_series_that_are_missing_whole_are_covered(seed, tmp_path):
    data, rng = panel(seed)
    absent = np.broadcast_to(rng.random((70, 1, 8)) < 0.12, data.shape)
    scattered = ~absent & (rng.random(data.shape) < 0.05)
    tm.decompose(data, mask=~(absent | scattered)).save(tmp_path / "fit.npz")
    fit = tm.load(tmp_path / "fit.npz")
    for own in (fit, tm.decompose(data, mask=~(absent | scattered), start=fit)):
        assert 0.8 < real.coverage(own, data, absent) < 0.99
        assert 0.84 < real.coverage(own, data, scattered) < 0.96
        assert np.median(np.ptp(own.interval(), axis=0)[scattered]) < 1.25 * 2 * 1.645 * 0.05


def test_chance_and_empty_slices_make_no_gap():
    data, rng = panel(0)
    mask = rng.random(data.shape) < rng.uniform(0.2, 1, (70, 1, 1))
    mask[:, -2:] = False
    assert find_gaps(tm.EntrywiseLoss(data, mask=mask).store) is None


def drifting(seed):
    """A matrix of series that share two trends, and each drift a little on their own."""
    rng = np.random.default_rng(seed)
    trends = rng.normal(size=(50, 2)) @ rng.normal(0, 0.3, (2, 60)).cumsum(axis=1)
    return trends + rng.normal(0, 0.1, (50, 60)).cumsum(axis=1) + rng.normal(0, 0.1, (50, 60)), rng


@pytest.mark.parametrize("rank", [3, pytest.param("auto", marks=pytest.mark.slow)])
def test_series_of_a_matrix_that_start_late_are_covered(rank):
    inside, outside = [], []
    for seed in range(6):
        data, rng = drifting(seed)
        late = (rng.random((50, 1)) < 0.3) & (np.arange(60) < 20)
        scattered = ~late & (rng.random(data.shape) < 0.05)
        fit = tm.decompose(data, rank, mask=~(late | scattered))
        inside.append(real.coverage(fit, data, late))
        outside.append(real.coverage(fit, data, scattered))
    assert 0.84 < np.mean(inside) < 0.96 and 0.86 < np.mean(outside) < 0.94


@pytest.mark.slow
def test_gaps_are_covered_at_a_given_rank():
    covered = []
    for seed in range(5):
        data, rng = panel(seed)
        absent = np.broadcast_to(rng.random((70, 1, 8)) < 0.12, data.shape)
        covered.append(real.coverage(tm.decompose(data, 3, mask=~absent), data, absent))
    assert 0.84 < np.mean(covered) < 0.96


def test_places_that_start_late_in_all_measures_give_their_gap_to_other_places():
    mask = np.ones((20, 30, 3), dtype=bool)
    mask[[2, 7, 8, 15], :18] = False
    gaps = find_gaps(tm.EntrywiseLoss(signal(mask.shape, 2), mask=mask).store)
    assert ((gaps.depths > 0) == ~mask).all()
    moved = gaps.moved(0.1, 0) > 0
    places = moved.any(axis=(1, 2))
    assert places.sum() >= 5 and (moved[places] == ~mask[2]).all()


def test_a_few_places_that_lack_nearly_all_their_record_are_covered():
    covered = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = rng.normal(signal((30, 40, 4), 2, seed), 0.1)
        data += rng.normal(0, 0.1, data.shape).cumsum(axis=1)
        held = np.zeros(data.shape, dtype=bool)
        held[:3, :38] = True
        covered.append(real.coverage(tm.decompose(data, 3, mask=~held), data, held))
    assert 0.84 < np.mean(covered) < 0.96


def test_gaps_are_not_moved_along_a_mode_whose_slices_all_have_them():
    mask = np.ones((1, 10, 30, 3), dtype=bool)
    mask[:, :7, :12] = False
    gaps = find_gaps(tm.EntrywiseLoss(np.ones(mask.shape), mask=mask).store)
    assert gaps.moved(0.1, 0).any()


def test_gaps_in_a_right_model_are_hardly_wider():
    rng = np.random.default_rng(0)
    data = rng.normal(signal((50, 60), 2), 0.1)
    late = (rng.random((50, 1)) < 0.3) & (np.arange(60) < 20)
    widths = np.ptp(tm.decompose(data, 2, mask=~late).interval(), axis=0)
    assert np.median(widths[late]) < 1.15 * 2 * 1.645 * 0.1


def test_a_matrix_has_gaps_only_where_chance_cannot_explain_a_run():
    for seed in range(10):
        data, rng = drifting(seed)
        mask = rng.random(data.shape) < rng.uniform(0.2, 1, (50, 1))
        mask[:, -10:] = False
        assert find_gaps(tm.EntrywiseLoss(data, mask=mask).store) is None
    mask = np.ones(data.shape, dtype=bool)
    mask[10:22, 7] = mask[30, 30] = False
    gaps = find_gaps(tm.EntrywiseLoss(data, mask=mask).store)
    assert gaps.across == 1 and gaps.depths[10:22, 7].all() and np.count_nonzero(gaps.depths) == 12


@pytest.mark.slow
def test_causes_of_death_that_start_late_are_covered(data_folder):
    data = np.log1p(np.asarray(tm.read(data_folder / "tables/owid_deaths.csv", totals="drop")))
    late = np.random.default_rng(1).random((len(data), 1, 32)) < 0.25
    held = late & (np.arange(30) < 12)[:, None]
    assert 0.84 < real.coverage(tm.decompose(data, mask=~held), data, held) < 0.96


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="level must lie"):
        tm.decompose(ETA, 2).interval(level=90)
    with pytest.raises(ValueError, match=r"version 1.*start=fit"):
        tm.load(Path(__file__).parents[1] / "fixtures/version_1.npz").interval()


def test_impute_asks_for_an_offset_that_the_missing_cells_lack():
    rng = np.random.default_rng(0)
    offset, hidden = rng.uniform(2, 3, ETA.shape), rng.random(ETA.shape) < 0.1
    counts = np.where(hidden, np.nan, rng.poisson(np.exp(ETA / 2 + offset)))
    fit = tm.decompose(counts, 2, family="poisson", offset=np.where(hidden, np.nan, offset))
    with pytest.raises(ValueError, match="the offset is NaN there"):
        fit.impute(counts)
    counts[0] = np.nan
    with pytest.warns(tm.FitWarning, match=f"{hidden.sum()} of the .* the offset is NaN"):
        assert (np.isnan(fit.impute(counts)) == hidden).all()
