"""Long tails and crowds of outliers, among a regression's responses and among fibres."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import tucker_manifold as tm

from ..planted import signal

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]


def samples(seed, count=400):
    """Return a generator, matrices, and their standard normal products with a rank-one matrix."""
    rng = np.random.default_rng([seed, 1])
    x, coefficient = rng.normal(size=(count, 5, 4)), signal((5, 4), 1, seed)
    return rng, x, np.tensordot(x, coefficient / np.linalg.norm(coefficient))


def flagged(model):
    return set(model.outliers()["sample"])


SKEWED = {
    "log-normal": ("gaussian", lambda rng, eta: 1e-4 * rng.lognormal(eta / 2)),
    "long lower tail": ("gaussian", lambda rng, eta: eta - 3 * rng.exponential(size=len(eta))),
    "counts": ("poisson", lambda rng, eta: rng.poisson(10 * rng.lognormal(eta / 2))),
    "amounts": ("tweedie", lambda rng, eta: rng.gamma(rng.poisson(np.exp(eta / 2)), 1e5)),
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", SKEWED)
def test_skewed_responses_keep_their_total_and_lose_their_outliers(kind, seed):
    rng, x, eta = samples(seed)
    family, draw = SKEWED[kind]
    y = draw(rng, eta).astype(float)
    assert tm.regress(x, y, 1, family=family).predict(x).sum() == pytest.approx(y.sum(), rel=0.05)
    y[:12] = np.abs(y).max() * rng.integers(20, 40, 12)
    model = tm.regress(x, y, 1, family=family)
    assert set(range(12)) <= flagged(model) and len(flagged(model)) <= 14
    assert model.predict(x[12:]).sum() == pytest.approx(y[12:].sum(), rel=0.05)


def test_under_skewed_noise_the_full_rank_is_least_squares_on_the_sound_responses():
    rng, x, eta = samples(0)
    y = eta + rng.lognormal(size=400)
    y[:3] = 1e4, -1e3, 1e9
    theirs = sm.OLS(y[3:], sm.add_constant(x[3:].reshape(397, -1))).fit()
    assert_allclose(tm.regress(x, y, 4).predict(x[3:]), theirs.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_symmetric_heavy_tail_is_still_pruned(seed):
    rng, x, eta = samples(seed)
    y = eta + 0.3 * rng.standard_cauchy(400)
    assert np.std(tm.regress(x, y, 1).predict(x) - eta) < 0.2


@pytest.mark.parametrize("seed", SEEDS)
def test_many_overdispersed_trials_are_no_outlier(seed):
    rng, x, eta = samples(seed)
    trials, chances = rng.choice([5, 30, 2000], 400, p=[0.6, 0.2, 0.2]), special.expit(eta / 2)
    y = rng.binomial(trials, rng.beta(40 * chances, 40 * (1 - chances)))
    trials[:4], y[:4] = 100, 0
    model = tm.regress(x, y, 1, family="binomial", inputs={"trials": trials})
    assert set(range(4)) <= flagged(model) and len(flagged(model)) <= 6


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("quantile", "smoothing", "noise", "unit"),
    [
        (0.98, None, "lognormal", 1e5),
        (0.04, None, "exponential", 1e-5),
        (0.04, 0.005, "exponential", 1.0),
    ],
)
def test_a_quantile_is_hit_beside_gross_outliers(quantile, smoothing, noise, unit, seed):
    rng, x, eta = samples(seed, 1500)
    y = unit * (eta + getattr(rng, noise)(size=1500))
    y[:60] += unit * rng.choice([-1000, 1000], 60)
    model = tm.regress(x, y, 1, family=tm.Quantile(quantile, smoothing=smoothing))
    assert set(range(60)) <= flagged(model)
    assert np.mean(y[60:] < model.predict(x[60:])) == pytest.approx(quantile, abs=0.008)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("share", "largest", "rank"), [(0.2, 5, 1), (0.4, 5, 1), (0.4, 50, 1), (0.3, 12, "auto")]
)
def test_a_crowd_of_high_responses_is_left_out(share, largest, rank, seed):
    rng, x, eta = samples(seed)
    sound = np.arange(400) >= 400 * share
    y = eta + 0.4 * (rng.normal(size=400) + ~sound * rng.uniform(5, largest, 400))
    models = tm.regress(x, y, rank), tm.regress(x[sound], y[sound], 1, sparsity=0)
    ours, oracle = (np.linalg.norm(model.predict(x) - eta) for model in models)
    assert ours < 1.5 * oracle


def shares(seed):
    return np.random.default_rng([seed, 2]), special.softmax(signal((24, 20, 6), 2, seed), axis=-1)


def pruned_fibres(fit):
    return (fit.sparse.toarray() != 0).any(axis=-1)


def miss(fit, truth):
    return np.linalg.norm(special.softmax(fit.low_rank.to_dense(), axis=-1) - truth)


@pytest.mark.parametrize("seed", SEEDS)
def test_overdispersed_compositions_lose_only_their_outliers(seed):
    rng, truth = shares(seed)
    amounts = rng.gamma(40 * truth)
    totals = np.round(10 ** rng.uniform(1.5, 4, (24, 20))).astype(int)
    counts = rng.multinomial(totals, amounts / amounts.sum(axis=-1, keepdims=True))
    struck = rng.random((24, 20)) < 0.04
    counts[struck] = (totals[..., None] * np.eye(6)[truth.argmin(axis=-1)])[struck]
    fit = tm.decompose(counts, 2, family=tm.Multinomial(2))
    assert pruned_fibres(fit)[struck].all() and pruned_fibres(fit)[~struck].mean() < 0.01
    sound = np.where(struck[..., None], np.nan, counts)
    plain = tm.decompose(sound, 2, family=tm.Multinomial(2), sparsity=0)
    assert miss(fit, truth) < miss(plain, truth)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_crowd_of_stuffed_fibres_is_left_out(seed):
    rng, truth = shares(seed)
    struck = np.add.outer(np.arange(24), np.arange(20)) % 5 < 2
    struck = rng.permutation(rng.permutation(struck), axis=1)[..., None]
    counts = rng.multinomial(300, np.where(struck, 0.3 * truth + 0.7 * np.eye(6)[0], truth))
    fit = tm.decompose(counts, 2, family=tm.Multinomial(2))
    oracle = tm.decompose(np.where(struck, np.nan, counts), 2, family=tm.Multinomial(2), sparsity=0)
    assert miss(fit, truth) < 1.5 * miss(oracle, truth)
