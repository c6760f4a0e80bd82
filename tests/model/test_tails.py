"""Skewed and overdispersed noise is no contamination: its tail counts, and totals are kept."""

import numpy as np
import pytest
from scipy import special, stats

import tucker_manifold as tm
from tucker_manifold.model.noise.fences import fences

from ..planted import signal

SHAPE = (22, 18, 15)
SEEDS = range(3)


def product(rng, low, high):
    return np.einsum("i,j,k->ijk", *(rng.uniform(low, high, side) for side in SHAPE))


def exponential(rng):
    mean = product(rng, 1, 2)
    return mean + rng.exponential(size=SHAPE) - 1, mean, {"rank": 1}


def mirrored(rng):
    mean = product(rng, 1, 2)
    return mean - rng.exponential(size=SHAPE) + 1, mean, {}


def relative(rng):
    mean = product(rng, 1, 3)
    return mean * rng.lognormal(-0.32, 0.8, SHAPE), mean, {}


def clumped_counts(rng):
    mean = np.exp(product(rng, 0.5, 1.2))
    counts = rng.poisson(mean * rng.lognormal(-0.5, 1, SHAPE))
    return counts * 1.0, mean, {"rank": 1, "family": "poisson"}


def rare_clumps(rng):
    mean = np.exp(-product(rng, 0.5, 1.5))
    options = {"rank": 1, "family": "poisson"}
    return rng.poisson(mean * rng.gamma(0.2, 5, SHAPE)) * 1.0, mean, options


KINDS = [exponential, mirrored, relative, clumped_counts, rare_clumps]


def flagged(fit):
    return fit.sparse.toarray() != 0


@pytest.mark.parametrize("kind", KINDS)
def test_skewed_noise_keeps_its_tail_and_its_total(kind):
    for seed in SEEDS:
        data, _, options = kind(np.random.default_rng(seed))
        fit = tm.decompose(data, **options)
        assert fit.predict().sum() == pytest.approx(data.sum(), rel=0.03)
        assert flagged(fit).mean() < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_gross_outliers_on_skewed_noise_are_flagged_and_have_no_influence(kind):
    rng = np.random.default_rng(0)
    data, _, options = kind(rng)
    gross = rng.random(SHAPE) < 0.03
    fit = tm.decompose(data + gross * np.round(10 * data.max()), **options)
    assert flagged(fit)[gross].all()
    assert fit.predict()[~gross].sum() == pytest.approx(data[~gross].sum(), rel=0.04)


def test_outliers_on_the_short_side_are_flagged_within_the_reach_of_the_long_one():
    rng = np.random.default_rng(0)
    data, mean, options = exponential(rng)
    low = rng.random(SHAPE) < 0.01
    assert np.array_equal(flagged(tm.decompose(np.where(low, mean - 7, data), **options)), low)


def test_filled_cells_of_skewed_data_add_up():
    rng = np.random.default_rng(0)
    data, mean, _ = relative(rng)
    hidden = rng.random(SHAPE) < 0.3
    holed = np.where(hidden, np.nan, data)
    filled = tm.decompose(holed).impute(holed)
    assert filled[hidden].sum() == pytest.approx(mean[hidden].sum(), rel=0.04)


def test_a_skewed_fit_can_be_saved_and_resumed(tmp_path):
    data, _, options = relative(np.random.default_rng(0))
    fit = tm.decompose(data, **options)
    fit.save(tmp_path / "fit.npz")
    loaded = tm.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(loaded.interval(), fit.interval())
    assert tm.decompose(data + 0.01, start=loaded).predict().sum() > 0.98 * data.sum()


def test_a_symmetric_heavy_tail_is_still_pruned():
    rng = np.random.default_rng(0)
    mean = product(rng, 1, 2)
    data = mean + rng.standard_t(1.5, SHAPE)
    robust, plain = (tm.decompose(data, 1, sparsity=own).predict() for own in ("auto", 0))
    assert np.linalg.norm(robust - mean) < 0.4 * np.linalg.norm(plain - mean)


def test_one_sided_outliers_that_run_on_from_normal_noise_are_no_tail():
    rng = np.random.default_rng(0)
    mean = product(rng, 1, 2)
    data = rng.normal(mean, 0.3) + (rng.random(SHAPE) < 0.08) * rng.exponential(3, SHAPE)
    assert abs(np.mean(tm.decompose(data, 1).predict() - mean)) < 0.04


@pytest.mark.parametrize("level", [0.05, 0.95])
def test_a_quantile_fit_hits_its_quantile_beside_gross_outliers(level):
    rng = np.random.default_rng(0)
    signal = 4 * product(rng, -1, 1)
    data, gross = signal + rng.lognormal(0, 0.8, SHAPE), rng.random(SHAPE) < 0.02
    fit = tm.decompose(data + 200 * gross, 2, family=tm.Quantile(level))
    truth = signal + stats.lognorm(0.8).ppf(level)
    assert np.mean((data < fit.predict())[~gross]) == pytest.approx(level, abs=0.007)
    assert np.linalg.norm(fit.predict() - truth) < 0.3 * np.linalg.norm(truth)
    assert flagged(fit)[gross].all()


@pytest.mark.parametrize("seed", SEEDS)
def test_tweedie_amounts_keep_their_total_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    amounts = rng.gamma(rng.poisson(0.4 * product(rng, 0.4, 1.6)))
    for unit in (1e-3, 1e4):
        total = tm.decompose(unit * amounts, family="tweedie").predict().sum()
        assert total == pytest.approx(unit * amounts.sum(), rel=0.05)


def test_gross_counts_do_not_hide_in_an_estimated_dispersion():
    rng = np.random.default_rng(0)
    mean = 5 * np.exp(2 * product(rng, -1, 1))
    counts, gross = rng.poisson(rng.exponential(mean)), rng.random(SHAPE) < 0.01
    fit = tm.decompose(counts + gross * np.round(200 * mean), family=tm.NegativeBinomial())
    assert flagged(fit)[gross].all()
    assert fit.family.dispersion == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("as_weights", [False, True])
def test_overdispersion_grows_with_the_trials(as_weights):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        chance, trials = special.expit(2 * product(rng, -1, 1)), 2 ** rng.integers(2, 11, SHAPE)
        hits = stats.betabinom.rvs(trials, 12 * chance, 12 * (1 - chance), random_state=rng)
        if as_weights:
            fit = tm.decompose(hits / trials, 1, family="binomial", weights=trials)
        else:
            fit = tm.decompose(hits, 1, family="binomial", inputs={"trials": trials})
            low, high = fit.interval()
            covered = (hits >= low) & (hits <= high)
            assert covered[trials > 200].mean() == pytest.approx(0.9, abs=0.03)
        assert flagged(fit).mean() < 0.002


def test_shot_noise_of_whole_numbers_is_no_outlier():
    bands = np.exp(-0.5 * ((np.arange(70)[:, None] - [20, 45]) / [4, 7]) ** 2)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        spectra = rng.poisson(20 + 2000 * rng.uniform(0.2, 1, (50, 2)) @ bands.T)
        assert flagged(tm.decompose(spectra * 1.0)).mean() < 0.003


def test_a_fence_keeps_a_log_normal_tail_and_cuts_what_stands_apart():
    kept = []
    for seed in range(20):
        values = np.random.default_rng(seed).lognormal(size=5000) - 1
        kept.append(fences(values, 0.0, len(values))[1] > values.max())
        for gross in ([2000.0], np.full(200, 300.0), np.geomspace(200, 1e6, 200)):
            assert 15 < fences(np.append(values, gross), 0.0, len(values))[1] < gross[0]
    assert np.mean(kept) >= 0.9


def overdispersed_counts(seed, outliers):
    """Counts with a log-normal factor on their means, and some that are 300 times too high."""
    rng = np.random.default_rng(seed)
    means = 5 * np.exp(0.6 * signal((22, 20, 16), 2, seed))
    counts = rng.poisson(means * rng.lognormal(-0.5, 1, means.shape))
    return counts + (rng.random(means.shape) < outliers) * np.round(300 * means), means


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_of_counts_draws_no_prediction_up(seed):
    counts, means = overdispersed_counts(seed, 0.03)
    fit = tm.decompose(counts, 3, family="poisson")
    assert np.linalg.norm(fit.predict() - means) < np.linalg.norm(means - means.mean())
    assert fit.predict().sum() == pytest.approx(means.sum(), rel=0.15)


def test_outliers_do_not_count_against_the_skill():
    fits = [
        tm.decompose(overdispersed_counts(0, share)[0], 3, family="negative_binomial")
        for share in (0, 0.03)
    ]
    assert fits[1].validation.skill > fits[0].validation.skill - 0.15


@pytest.mark.slow
def test_a_shrunk_fit_keeps_the_total_of_real_counts(data_folder):
    with np.load(data_folder / "science" / "portal.npz") as file:
        counts = file["X"]
    fit = tm.decompose(counts, family="poisson")
    assert fit.shrinkage
    assert fit.predict()[np.isfinite(counts)].sum() == pytest.approx(np.nansum(counts), rel=0.03)


@pytest.mark.parametrize("seed", range(2))
def test_the_distance_from_mode_to_mean_is_no_component(seed):
    truth = 3 * signal((24, 22, 20), 2, seed)
    data = truth + np.random.default_rng(seed).lognormal(size=truth.shape) - np.exp(0.5)
    assert tm.decompose(data).rank == (2, 2, 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_spare_component_does_not_run_away_in_a_tail(seed):
    truth = 3 * signal((24, 22, 20), 2, seed)
    data = truth + np.random.default_rng(seed).lognormal(0, 1.2, truth.shape) - np.exp(0.72)
    fit, plain = (tm.decompose(data, 4, sparsity=level).predict() for level in ("auto", 0))
    assert np.linalg.norm(fit - truth) < 2 * np.linalg.norm(plain - truth)


@pytest.mark.parametrize("seed", SEEDS)
def test_skewed_noise_beside_misfit_is_not_flagged(seed):
    truth = signal((24, 22, 20), 3, seed)
    data = truth + np.random.default_rng(seed).exponential(size=truth.shape)
    assert flagged(tm.decompose(data, 2)).mean() < 0.002


@pytest.mark.slow
def test_hidden_counts_among_many_zeros_add_up(data_folder):
    with np.load(data_folder / "science" / "portal.npz") as file:
        counts = file["X"]
    folds, total = np.random.default_rng(1).permuted(np.arange(counts.size) % 5), 0.0
    for fold in range(5):
        hidden = (folds.reshape(counts.shape) == fold) & np.isfinite(counts)
        fit = tm.decompose(np.where(hidden, np.nan, counts), family="poisson")
        total += fit.predict()[hidden].sum()
    assert total == pytest.approx(np.nansum(counts), rel=0.08)
