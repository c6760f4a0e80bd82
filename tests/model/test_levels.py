"""Each variable has a level and a scale of its own, and none loses to its own mean."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tucker_manifold as tm

from ..planted import signal, support

DRAWS = {
    "gaussian": lambda rng, eta, unit: rng.normal(eta, 0.3 * unit),
    "bernoulli": lambda rng, eta, unit: rng.logistic(eta) > 0,
    "poisson": lambda rng, eta, unit: rng.poisson(np.exp(eta)),
    "gamma": lambda rng, eta, unit: rng.gamma(20, np.exp(eta) / 20),
}
SCORES, LABELS = [("gaussian", 0, 1)] * 4, [("bernoulli", 0, 1)] * 2
# The family, the level and the unit of each variable.
TABLES = {
    "heights": [("gaussian", 170, 10), *SCORES, *LABELS],
    "small levels": [("gaussian", 3, 1), ("gaussian", -2, 0.5), *SCORES, *LABELS],
    "many families": [("gaussian", 1e5, 1), ("poisson", 7, 0.2), ("gamma", -9, 0.3), *SCORES],
    "one plain level": [("gaussian", 30, 1), *SCORES, *SCORES],
    "two plain levels": [("gaussian", 1e6, 1), ("gaussian", -300, 0.2), *SCORES, *SCORES],
}


def spoiled_table(variables, seed):
    """Return the clean table, and the same with gaps and with outliers in its measurements."""
    rng, shape = np.random.default_rng(seed), (24, 16, len(variables))
    truth, clean, outliers = signal(shape, 2, seed), np.empty(shape), np.zeros(shape)
    for k, (family, level, unit) in enumerate(variables):
        clean[..., k] = DRAWS[family](rng, level + unit * truth[..., k], unit)
        if family == "gaussian":
            outliers[..., k] = 15 * unit * rng.choice([-1, 0, 1], shape[:2], p=[0.01, 0.98, 0.01])
    return clean, np.where(rng.random(shape) < 0.15, np.nan, clean + outliers)


def worst_variable(name, rank, seed):
    """Return the largest error of a variable, over that of its mean. The seed moves their mode."""
    clean, data = spoiled_table(TABLES[name], seed)
    mode, families = seed % 3, [variable[0] for variable in TABLES[name]]
    family = "gaussian" if "plain" in name else tm.Mixed(mode, families)
    fit = tm.decompose(np.moveaxis(data, 2, mode), rank, family=family)
    misses = np.moveaxis(fit.predict(), mode, 2) - clean
    return np.max(np.sqrt(np.mean(misses**2, axis=(0, 1))) / clean.std(axis=(0, 1)))


@pytest.mark.parametrize("name", TABLES)
def test_no_variable_loses_to_its_mean(name):
    assert worst_variable(name, "auto", 0) < 1.02
    assert worst_variable(name, 2, 1) < 1.02


@pytest.mark.slow
@pytest.mark.parametrize("rank", ["auto", 3])
@pytest.mark.parametrize("name", TABLES)
def test_no_variable_loses_to_its_mean_on_any_seed(name, rank):
    assert max(worst_variable(name, rank, seed) for seed in range(2, 8)) < 1.02


# Panels: countries by years by variables, some of which are amounts.


def panel(seed, shape=(60, 12), size=1e6):
    """Two rates, and two amounts whose sizes span decades. All four wander in time."""
    rng = np.random.default_rng(seed)
    walks = rng.normal(0, 1, (shape[0], 1, 4)) + rng.normal(0, 0.1, (*shape, 4)).cumsum(axis=1)
    sizes = size * rng.lognormal(0, 2, (shape[0], 1, 1))
    data = np.concatenate([walks[..., :2], sizes * np.exp(0.2 * walks[..., 2:])], axis=2)
    return data, rng.random(data.shape) < 0.1


def in_sizes(data):
    """Return a unit for each series, in which its errors can be compared with those of others."""
    return np.where(np.arange(4) < 2, 1.0, data.mean(axis=1, keepdims=True))


def over_series_means(guess, data, hidden):
    """Return each variable's error at the hidden cells, over that of the mean of each series."""
    means = np.nanmean(np.where(hidden, np.nan, data), axis=1, keepdims=True)
    errors = [np.abs(own - data) / in_sizes(data) * hidden for own in (guess, means)]
    return errors[0].sum(axis=(0, 1)) / errors[1].sum(axis=(0, 1))


@pytest.fixture(scope="module")
def fitted():
    data, hidden = panel(0, (80, 12))
    labels = {"country": np.arange(80), "step": np.arange(12), "variable": list("abcd")}
    table = tm.Labelled(np.where(hidden, np.nan, data), labels)
    return data, hidden, table, tm.decompose(table)


@pytest.mark.parametrize(("size", "axes"), [(1e-3, (0, 1, 2)), (1, (2, 0, 1)), (1e11, (1, 2, 0))])
def test_a_panel_beats_the_mean_of_each_series(size, axes):
    data, hidden = panel(1, size=size)
    fit = tm.decompose(np.where(hidden, np.nan, data).transpose(axes))
    guess = fit.low_rank.to_dense().transpose(np.argsort(axes))
    assert over_series_means(guess, data, hidden).max() < 0.8


def test_a_panel_beside_labels_and_counts_beats_the_mean_of_each_series():
    data, hidden = panel(5)
    rng = np.random.default_rng(5)
    others = [rng.logistic(2 * data[..., 0]) > 0, rng.poisson(np.exp(1 + data[..., 1] / 2))]
    table = np.dstack([np.where(hidden, np.nan, data), *others])
    fit = tm.decompose(table, family=tm.Mixed(2, ["gaussian"] * 4 + ["bernoulli", "poisson"]))
    assert over_series_means(fit.predict()[..., :4], data, hidden).max() < 0.8


def census(seed, rates, first):
    """Return each variable's error at hidden cells, over its noise. The first is a population."""
    rng, years = np.random.default_rng(seed), np.linspace(0, 1, 18)[:, None]
    sizes, growth = rng.lognormal(15, 1.8, (32, 1, 1)), rng.normal(0.2, 0.2, (32, 1, 1))
    levels = rng.uniform(10, 70, rates) + rng.normal(0, 4, (32, 1, rates))
    trends = years * rng.normal(1, 0.5, (32, 1, 1)) * rng.normal(0, 4, rates)
    truth = np.dstack([sizes * np.exp(growth * years), levels + trends])
    noise = np.dstack([truth[..., :1] / 100, np.full(trends.shape, 0.5)])
    data, hidden = rng.normal(truth, noise), rng.random(truth.shape) < 0.15
    data[..., 0] = data[..., 0].round()
    family = tm.Mixed(2, [first] + ["gaussian"] * rates)
    fit = tm.decompose(np.where(hidden, np.nan, data), family=family)
    squares = ((fit.predict() - truth) / noise) ** 2
    return np.sqrt(np.sum(squares * hidden, axis=(0, 1)) / hidden.sum(axis=(0, 1)))


@pytest.mark.parametrize("seeds", [1, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("first", ["poisson", "gamma", "gaussian"])
def test_populations_and_rates_in_their_own_families_are_filled_within_their_noise(first, seeds):
    assert max(census(seed, 10, first).max() for seed in range(seeds)) < 1


def test_amounts_of_the_gamma_family_beat_the_mean_of_each_series():
    data, hidden = panel(0)
    family = tm.Mixed(2, ["gaussian"] * 2 + ["gamma"] * 2)
    fit = tm.decompose(np.where(hidden, np.nan, data), family=family)
    assert over_series_means(fit.predict(), data, hidden).max() < 0.8


def test_only_large_counts_get_an_overdispersion_and_keep_it(tmp_path):
    rng, truth = np.random.default_rng(0), signal((24, 16, 4), 2)
    data = rng.normal(truth, 0.3)
    data[..., 0] = rng.lognormal(14 + truth[..., 0], 0.1).round()
    data[..., 1] = rng.poisson(np.exp(1 + truth[..., 1] / 2))
    family = tm.Mixed(2, ["poisson"] * 2 + ["gaussian"] * 2)
    tm.decompose(data, 3, family=family).save(tmp_path / "fit.npz")
    data[0, 0] = np.nan
    fit = tm.decompose(data, 3, family=family, start=tm.load(tmp_path / "fit.npz"))
    large, small = fit.family.families[:2]
    assert large.dispersion == pytest.approx(0.1**2, rel=0.4)
    assert small == tm.Poisson()


def test_outliers_are_found_in_the_small_series_of_a_panel():
    data, hidden = panel(2)
    planted = (np.random.default_rng(0).random(data.shape) < 0.01) & ~hidden
    spoiled = np.where(planted, data + 3 * in_sizes(data), data)
    fit = tm.decompose(np.where(hidden, np.nan, spoiled))
    assert support(fit)[planted].mean() > 0.9 and support(fit)[~planted].mean() < 0.005
    assert set(fit.outliers()["observed"]) == set(spoiled[support(fit)])


def test_an_empty_series_takes_the_size_of_its_country():
    data, hidden = panel(3)
    largest = data[..., 2].mean(axis=1).argsort()[-5:]
    hidden[largest, :, 3] = True
    ratios = tm.decompose(np.where(hidden, np.nan, data)).predict() / data
    assert np.abs(np.log(ratios[largest, :, 3])).mean() < np.log(2)  # They are 20 times the median.


def test_the_intervals_of_a_panel_hold_for_large_and_small_series(fitted):
    data, hidden, _, fit = fitted
    low, high = map(np.asarray, fit.interval())
    covered, large = (low <= data) & (data <= high), data[..., 2:3] > np.median(data[..., 2])
    for part in (large, ~large):
        for variables in (slice(2), slice(2, 4)):
            assert 0.8 < covered[..., variables][(hidden & part)[..., variables]].mean() < 0.99


def test_a_saved_panel_goes_on_in_another_order(fitted, tmp_path):
    data, hidden, table, fit = fitted
    fit.save(tmp_path / "fit.npz")
    saved = tm.load(tmp_path / "fit.npz")
    assert_allclose(saved.interval(), fit.interval())
    labels = {"variable": list("dcba"), "country": np.arange(80), "step": np.arange(12)}
    turned = tm.Labelled(np.asarray(table)[..., ::-1].transpose(2, 0, 1), labels)
    guess = np.asarray(tm.decompose(turned, start=saved).predict()).transpose(1, 2, 0)[..., ::-1]
    assert over_series_means(guess, data, hidden).max() < 0.8


def test_new_countries_get_rows_that_predict_their_gaps(fitted):
    (data, hidden), (core, _, *others) = panel(4), fitted[-1].low_rank
    rows = fitted[-1].transform(np.where(hidden, np.nan, data), "country")
    assert over_series_means(tm.to_dense(core, rows, *others), data, hidden).max() < 0.9


@pytest.mark.parametrize("mode", [1, 2])
def test_the_rows_of_a_panels_own_slices_give_its_fit(fitted, mode):
    data, _, table, fit = fitted
    core, *factors = fit.low_rank
    factors[mode] = fit.transform(table, mode)
    changes = (tm.to_dense(core, *factors) - fit.low_rank.to_dense()) / in_sizes(data)
    assert np.abs(changes).mean() < 0.03


def test_a_tensor_of_low_rank_keeps_it_though_its_series_span_decades():
    rng = np.random.default_rng(1)
    factors = rng.lognormal(0, 1.5, (60, 2)), rng.uniform(0.7, 1.3, (20, 2))
    truth = np.einsum("ia,ja,ka->ijk", *factors, [[1, 0], [0, 1], [1, 1], [2, 1]])
    assert tm.decompose(rng.normal(truth, 0.01)).rank == (2, 2, 2)
