"""The additive baseline as a rival: in ratings, whose slices are thin, and in noisy counts."""

import math

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import PoissonRegressor, Ridge

import tucker_manifold as tm
from tucker_manifold.model.cells.baseline import fit_baseline


def ratings(shape, count, seed, taste=0.2):
    """Cells whose slices' popularity follows Zipf's law, and a predictor for each."""
    rng = np.random.default_rng(seed)
    popularity = [1 / np.arange(3, side + 3) for side in shape]
    drawn = [rng.choice(len(own), count, p=own / own.sum()) for own in popularity]
    cells = rng.permutation(np.unique(drawn, axis=1), axis=1)
    eta = sum(rng.normal(0, 0.45, side)[index] for side, index in zip(shape, cells, strict=True))
    users, items = (rng.normal(size=side) for side in shape[:2])
    return cells, eta + taste * users[cells[0]] * items[cells[1]]


def indicators(cells, shape):
    columns = [scipy.sparse.eye_array(d).tocsr()[i] for d, i in zip(shape, cells, strict=True)]
    return scipy.sparse.hstack(columns).tocsr()


def fit_and_error_ratio(shape, seed, family="gaussian", taste=0.2, count=6000, rank="auto"):
    """A fit, and its error on unseen cells over that of ridge regression on the slices."""
    cells, eta = ratings(shape, count, seed, taste)
    rng, seen = np.random.default_rng([seed, 1]), 3 * len(eta) // 4
    if family == "gaussian":
        y, peer = rng.normal(3.5 + eta, 0.8), Ridge(0.8**2 / 0.45**2)
    else:
        y, peer = rng.poisson(np.exp(0.7 + eta)), PoissonRegressor(alpha=1 / 0.45**2 / seen)
    design = indicators(cells, shape)
    theirs = peer.fit(design[:seen], y[:seen]).predict(design[seen:])
    with pytest.warns(tm.FitWarning):  # Some slices have no cell, or only zeros.
        given = tm.Observations(tuple(cells[:, :seen]), y[:seen], shape)
        fit = tm.decompose(given, rank, family=family)
    ours = fit.predict(tuple(cells[:, seen:]))
    return fit, np.linalg.norm(ours - y[seen:]) / np.linalg.norm(theirs - y[seen:])


@pytest.mark.parametrize(
    ("shape", "family"), [((500, 300), "gaussian"), ((400, 300, 3), "poisson")], ids=str
)
def test_ratings_are_predicted_as_well_as_by_shrunk_effects(shape, family):
    fits, ratios = zip(
        *(fit_and_error_ratio(shape, seed, family) for seed in range(2)), strict=True
    )
    assert np.mean(ratios) < 1.015
    assert all(fit.converged and not fit.validation.failed for fit in fits)


@pytest.mark.parametrize(("shape", "rank"), [((500, 300), 3), ((400, 300, 3), 2)], ids=str)
def test_a_given_rank_does_not_lose_to_the_effects(shape, rank, tmp_path):
    fit, ratio = fit_and_error_ratio(shape, 0, rank=rank)
    assert ratio < 1.015 and fit.rank == (rank,) * len(shape)
    assert fit.converged and not fit.validation.failed
    for factor in fit.low_rank.factors:
        assert np.allclose(factor.T @ factor, np.eye(rank))
    fit.save(tmp_path / "fit.npz")
    cells, eta = ratings(shape, 6000, 0)
    low, high = tm.load(tmp_path / "fit.npz").interval(tuple(cells))
    fresh = np.random.default_rng(5).normal(3.5 + eta, 0.8)
    assert np.mean((low < fresh) & (fresh < high)) == pytest.approx(0.9, abs=0.035)


def test_the_papers_estimator_is_never_replaced_by_the_effects():
    cells, eta = ratings((200, 100), 2000, 0)
    given = tm.Observations(tuple(cells), np.random.default_rng(0).normal(eta, 0.8), (200, 100))
    with pytest.warns(tm.FitWarning):  # So many parameters overfit.
        fit = tm.decompose(given, 3, ridge=0, solver=tm.PrunedGradientDescent(max_iterations=5))
    assert np.linalg.matrix_rank(fit.low_rank.core) == 3


@pytest.mark.parametrize("rank", ["auto", 3])
def test_strong_tastes_still_win(rank):
    assert fit_and_error_ratio((700, 200), 0, taste=1.0, count=10_000, rank=rank)[1] < 0.9


def test_an_additive_fit_has_intervals_and_is_saved(tmp_path):
    fit, _ = fit_and_error_ratio((500, 300), 0, taste=0.0)
    assert (fit.rank, fit.iterations) == ((2, 2), 0)
    cells, eta = ratings((500, 300), 6000, 0, taste=0.0)
    low, high = fit.interval(tuple(cells))
    fresh = np.random.default_rng(5).normal(3.5 + eta, 0.8)
    assert np.mean((low < fresh) & (fresh < high)) == pytest.approx(0.9, abs=0.035)
    fit.save(tmp_path / "fit.npz")
    assert np.array_equal(tm.load(tmp_path / "fit.npz").predict(), fit.predict())


def test_the_baseline_learns_how_far_to_shrink_whatever_the_outliers():
    shape, rng = (500, 300), np.random.default_rng(1)
    cells, eta = ratings(shape, 6000, 0, taste=0.0)
    y, design = rng.normal(eta, 0.8), indicators(cells, shape)
    best = Ridge(0.8**2 / 0.45**2).fit(design, y).predict(design)
    spoiled = y + 30 * (rng.random(len(y)) < 0.03)
    effects = fit_baseline(tm.EntrywiseLoss(tm.Observations(tuple(cells), spoiled, shape)))
    ours = effects.point.to_dense()[tuple(cells)]
    assert np.linalg.norm(ours - eta) < 1.08 * np.linalg.norm(best - eta)


def effects_of(shape, rng):
    return sum(np.ix_(*(rng.normal(size=side) for side in shape)))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("seed", range(2))
def test_noisy_counts_are_filled_as_well_as_by_a_glm_of_the_slices(family, seed):
    shape, rng = (24, 16, 12), np.random.default_rng(seed)
    means = np.exp(0.6 * effects_of(shape, rng) - 0.5)
    y, hidden = rng.poisson(means * rng.gamma(0.4, 2.5, shape)), rng.random(shape) < 0.3
    glm = PoissonRegressor(alpha=1e-6).fit(indicators(np.nonzero(~hidden), shape), y[~hidden])
    theirs = glm.predict(indicators(np.nonzero(hidden), shape))
    ours = tm.decompose(np.where(hidden, np.nan, y), family=family).predict()[hidden]
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.08)
    assert np.linalg.norm(ours - means[hidden]) < 1.1 * np.linalg.norm(theirs - means[hidden])


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_product_is_not_replaced_by_effects(seed):
    rng = np.random.default_rng(seed)
    truth = math.prod(np.ix_(*(rng.choice([-1.0, 1.0], side) for side in (14, 12, 10))))
    assert tm.decompose(rng.normal(truth, 2.5)).rank == (1, 1, 1)


@pytest.mark.parametrize("seed", range(3))
def test_counts_at_a_rank_that_spans_no_constant_do_not_overshoot_their_total(seed):
    shape, rng = (24, 16, 12), np.random.default_rng(seed)
    y = rng.poisson(np.exp(0.6 * effects_of(shape, rng) - 1) * rng.gamma(0.5, 2, shape))
    assert tm.decompose(y, 1, family="poisson").predict().sum() == pytest.approx(y.sum(), rel=0.1)


def stars(seed, taste):
    """Whole ratings of three aspects, and a twentieth of them with the others missing."""
    shape, rng = (160, 90, 3), np.random.default_rng(seed)
    tastes = rng.normal(size=(160, 2)) @ rng.normal(size=(2, 90))
    eta = 3.3 + 0.4 * effects_of((160, 90), rng) + taste * tastes
    y = np.round(rng.normal(eta[..., None], 0.7, shape)).clip(1, 5)
    return y, np.where(rng.random(shape) < 0.05, y, np.nan)


@pytest.mark.parametrize("seed", range(2))
def test_the_spare_components_of_the_effects_make_no_outliers(seed):
    with pytest.warns(tm.FitWarning, match="effective rank"):
        fit = tm.decompose(stars(seed, taste=0.0)[1], 3)
    assert fit.sparse.nnz <= 2


def test_noisy_ratings_that_beat_the_effects_have_not_failed():
    for seed in range(3):
        y, given = stars(seed, taste=0.6)
        fit, seen = tm.decompose(given, 3), np.isfinite(given)
        ridge = Ridge(4.0).fit(indicators(np.nonzero(seen), y.shape), y[seen])
        theirs = ridge.predict(indicators(np.nonzero(~seen), y.shape))
        ours = fit.predict()[~seen]
        assert np.linalg.norm(ours - y[~seen]) < 0.98 * np.linalg.norm(theirs - y[~seen])
        assert not fit.validation.failed and fit.sparse.nnz <= 2
