"""Confidence intervals, contrasts and false discovery rates."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose
from scipy import special, stats

import tucker_manifold as tm
from tucker_manifold.results import autocorrelation

from ..benchmarks import cases, inference
from ..manifold.test_tied import jacobian
from ..planted import corrupted, signal

SHAPE = (12, 10, 9)


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("name", inference.SETTINGS)
@pytest.mark.slow
def test_intervals_cover_their_level(name):
    cells, contrasts, loadings = np.mean([inference.coverage(name, s) for s in range(6)], axis=0)
    assert 0.85 < cells < 0.94 and 0.83 < loadings < 0.95 and contrasts > 0.77


def dense_covariance(fit, informations):
    """The inverse information of all cells, from a dense basis of the tangent space."""
    manifold = tm.TuckerManifold(fit.shape, fit.rank, tied=fit.tied)
    basis = scipy.linalg.orth(jacobian(manifold, fit.low_rank))
    return basis @ np.linalg.inv(basis.T * informations.ravel() @ basis) @ basis.T


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("tied", [None, [(0, 1)]])
def test_standard_errors_agree_with_a_dense_reference(tied, listed, tmp_path):
    rng, shape = np.random.default_rng(0), (12, 12, 9)
    truth = tm.TuckerManifold(shape, 2, tied=tied).random_point().to_dense()
    offset, mask = rng.uniform(4, 6, shape), rng.random(shape) < (0.19 if listed else 0.7)
    counts, weights = rng.poisson(np.exp(truth / truth.std() / 2 + offset)), rng.normal(size=shape)
    data = np.where(mask, counts, np.nan)
    data = tm.Observations(mask.nonzero(), counts[mask], shape) if listed else data
    options = {"family": "poisson", "offset": offset, "ridge": 0, "sparsity": 0}
    start = tm.hosvd(truth / truth.std() / 2, 2)
    tm.decompose(data, 2, tied=tied, start=start, **options).save(tmp_path / "fit.npz")
    fit = tm.load(tmp_path / "fit.npz")
    covariance = dense_covariance(fit, mask * fit.predict())
    found, expected = fit.contrast(weights), weights.ravel() @ covariance @ weights.ravel()
    assert found.estimate == pytest.approx(np.vdot(weights, fit.low_rank.to_dense()))
    dispersion = found.standard_error**2 / expected
    assert dispersion == pytest.approx(1, abs=0.35)
    low, high = np.log(fit.confidence(level=0.9))
    errors = np.sqrt(dispersion * covariance.diagonal()).reshape(shape)
    assert_allclose((high - low) / 2, stats.norm.ppf(0.95) * errors, rtol=1e-3)


def test_weights_of_every_form_give_one_contrast():
    units = np.geomspace(1, 1e6, SHAPE[2])
    fit = tm.decompose(np.random.default_rng(0).normal(signal(SHAPE, 2), 0.1) * units, 2)
    vectors = (np.arange(12.0) - 3, np.ones(10), 1 / units)
    dense = np.einsum("i,j,k", *vectors)
    expected = fit.contrast(dense)
    assert expected.estimate == pytest.approx(np.vdot(dense, fit.predict()))
    for form in (vectors, list(vectors), dense[:, :1], scipy.sparse.coo_array(dense)):
        assert vars(fit.contrast(form)) == pytest.approx(vars(expected))
    one = fit.contrast(tm.Observations(([1], [2], [3]), [1.0], SHAPE))
    assert_allclose(fit.confidence((1, 2, 3)), (one.low, one.high))
    for bad, message in ((np.ones(5), "broadcast"), (np.full(SHAPE, np.nan), "NaN")):
        with pytest.raises(ValueError, match=message):
            fit.contrast(bad)


def test_many_parameters_need_nothing_dense(monkeypatch):
    data = np.random.default_rng(0).normal(signal(SHAPE, 2), 0.1)
    exact = tm.decompose(data, 2)
    expected = exact.contrast(data).standard_error, np.diff(exact.confidence(), axis=0)
    monkeypatch.setattr("tucker_manifold.results.covariance._LARGEST_EXACT", 0)
    fit = tm.decompose(data, 2)
    assert fit.contrast(data).standard_error == pytest.approx(expected[0], rel=0.01)
    assert_allclose(np.diff(fit.confidence(), axis=0), expected[1], rtol=0.25)


@pytest.mark.slow
def test_a_large_list_of_cells():
    rng, shape = np.random.default_rng(0), (1100, 1100, 1100)
    truth = tm.TuckerPoint(np.ones((1, 1, 1)), list(rng.uniform(0.5, 1.5, (3, 1100, 1))))
    cells = tuple(np.unique(rng.integers(0, 1100, (90_000, 3)), axis=0).T)
    fit = tm.decompose(tm.Observations(cells, rng.normal(truth.entries(cells), 0.03), shape), 1)
    tracemalloc.start()
    low, high = fit.confidence(asked := tuple(rng.integers(0, 1100, (3, 2000))))
    peak, means = tracemalloc.get_traced_memory()[1], truth.entries(asked)
    tracemalloc.stop()
    assert np.mean((low <= means) & (means <= high)) == pytest.approx(0.95, abs=0.03)
    assert peak < 400e6


def test_shares_over_fibres_are_covered():
    covered = []
    for seed in range(4):
        shares = special.softmax(signal((20, 18, 5), 2, seed), axis=-1)
        counts = np.random.default_rng(seed).multinomial(300, shares)
        low, high = tm.decompose(counts, 2, family="multinomial").confidence(level=0.9)
        covered.append(np.mean((low <= 300 * shares) & (300 * shares <= high)))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.04)


@pytest.mark.filterwarnings("ignore:The fit", "ignore:Some slices")
def test_a_fit_that_cannot_support_them_says_so():
    noise, data = np.random.default_rng(0).normal(size=(20, 20, 20)), corrupted()[0]
    brief = tm.PrunedGradientDescent(max_iterations=1, tolerance=0)
    for fit, message in [
        (cases.gapless((24, 20, 22), 0).fit(), "shrunk"),
        (tm.decompose(noise, 2), "failed"),
        (tm.decompose(data, (2, 3, 2), solver=brief), "not converged"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.confidence()
    with pytest.warns(tm.FitWarning, match="hardly above the noise"):
        tm.decompose(noise + signal(noise.shape, 1), 2, sparsity=0).confidence()
    data[0] = np.nan
    with pytest.warns(tm.FitWarning, match="too few observations"):
        low, high = tm.decompose(data, (2, 3, 2), ridge=0).confidence()
    assert np.median((high - low)[0]) > 100 * np.median(high - low)


@pytest.mark.slow
def test_the_false_discovery_rate_holds():
    false, true, planted = np.sum([inference.discoveries(seed, 0.02) for seed in range(6)], axis=0)
    assert false / (false + true) < 0.12 and true / planted > 0.72
    assert sum(inference.discoveries(seed, 0)[0] > 0 for seed in range(12)) <= 3


def test_discoveries_survive_saving_and_need_the_automatic_rule(tmp_path):
    data, _, outliers = corrupted(size=0.5)
    fit = tm.decompose(data, (2, 3, 2))
    fit.save(tmp_path / "fit.npz")
    table = tm.load(tmp_path / "fit.npz").outliers(fdr=0.2)
    assert table.equals(fit.outliers(fdr=0.2)) and not table.duplicated().any()
    assert len(fit.outliers(fdr=0.001)) < len(fit.outliers()) < len(table) < 1.3 * outliers.sum()
    chances = np.append(table["p_value"], np.ones(data.size - len(table)))
    assert (stats.false_discovery_control(chances) <= 0.2).sum() == len(table)
    with pytest.raises(ValueError, match="sparsity='auto'"):
        tm.decompose(data, 2, sparsity=0).outliers(fdr=0.1)
    with pytest.raises(ValueError, match="fdr must"):
        fit.outliers(fdr=5)


def discovered(fit, rate=0.05):
    """Which cells are discoveries."""
    found = np.zeros(fit.shape, dtype=bool)
    found[tuple(fit.outliers(fdr=rate).to_numpy()[:, :3].astype(int).T)] = True
    return found


def test_a_heavy_tail_holds_no_discoveries_but_those_beyond_it():
    shape, false = (22, 20, 18), 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        data = signal(shape, 2, seed) + 0.1 * rng.standard_t(4, shape)
        false += discovered(tm.decompose(data, 2)).sum()
    assert false <= 3
    struck = rng.random(shape) < 0.02
    fit = tm.decompose(data + 4 * struck, 2)
    assert discovered(fit)[struck].all() and discovered(fit)[~struck].sum() < 0.15 * struck.sum()
    table = fit.outliers(fdr=0.05)
    expected = 2 * stats.t.sf((table["observed"] - table["expected"]).abs() / 0.1, 4)
    assert 0.4 < np.median(table["p_value"].nlargest(5) / np.sort(expected)[::-1][:5]) < 2.5


@pytest.mark.parametrize(("share", "size"), [(0.005, 5), (0.03, 4)])
def test_outliers_close_to_normal_noise_are_not_taken_for_its_tail(share, size):
    rng, shape = np.random.default_rng(0), (22, 20, 18)
    struck = rng.random(shape) < share
    noise = rng.normal(size * struck * rng.choice([-1, 1], shape))
    found = discovered(tm.decompose(signal(shape, 2) + 0.1 * noise, 2))
    assert found[struck].mean() > 0.65 and struck[found].mean() > 0.85


def in_time(seed, sides, persistence, days=80):
    """A truth of rank 1, and data whose noise is an autoregression along its last mode."""
    rng = np.random.default_rng(seed)
    truth = np.multiply.outer(rng.uniform(1, 2, sides[0]), rng.uniform(1, 2, sides[1]))
    truth = np.multiply.outer(truth, 2 + np.cos(np.arange(days) / 10))
    shocks = rng.normal(0, np.sqrt(1 - persistence**2), (*sides, 50 + days))
    return truth, truth + scipy.signal.lfilter([0.2], [1, -persistence], shocks)[..., 50:]


def test_lasting_noise_gives_the_standard_errors_of_its_true_covariance(tmp_path):
    _, data = in_time(0, (9, 8), 0.75)
    tm.decompose(data, 1).save(tmp_path / "fit.npz")
    fit = tm.load(tmp_path / "fit.npz")
    basis = scipy.linalg.orth(jacobian(tm.TuckerManifold(fit.shape, 1), fit.low_rank))
    along_time = 0.2**2 * scipy.linalg.toeplitz(0.75 ** np.arange(80))
    inner = basis.T @ (along_time @ basis.reshape(72, 80, -1)).reshape(basis.shape)
    errors = np.sqrt(np.sum(basis @ inner * basis, axis=1)).reshape(fit.shape)
    assert_allclose(np.diff(fit.confidence(), axis=0)[0], 2 * 1.96 * errors, rtol=0.15)
    period, first = np.zeros((2, *fit.shape))
    period[..., 20:50], first[0] = 1, 1
    for weights in (period, first):
        gradient = weights.ravel() @ basis
        expected = np.sqrt(gradient @ inner @ gradient)
        assert fit.contrast(weights).standard_error == pytest.approx(expected, rel=0.15)


def test_independent_noise_is_not_taken_to_last():
    for seed in range(5):
        assert not tm.decompose(in_time(seed, (9, 8), 0.0)[1], 1).uncertainty.autocorrelations


def test_the_expected_products_of_residuals_are_those_of_the_projected_covariance():
    factor = np.linalg.qr(np.random.default_rng(0).normal(1, 1, (15, 2)))[0]
    covariances, rest = 0.7 ** np.arange(15), np.eye(15) - factor @ factor.T
    whole = scipy.linalg.toeplitz(covariances)
    left = 0.6 * whole + 0.4 * rest @ whole @ rest
    expected = [np.trace(left, lag) for lag in range(15)]
    assert_allclose(autocorrelation._lag_sums(covariances, factor, 0.4), expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:A further component.*only the lasting noise")
@pytest.mark.parametrize(("sides", "missing"), [((9, 8), 0.0), ((9, 8), 0.4), ((30, 1), 0.0)])
@pytest.mark.slow
def test_lasting_noise_is_covered(sides, missing):
    covered = []
    for seed in range(10):
        truth, data = map(np.squeeze, in_time(seed, sides, 0.8))
        mask = np.random.default_rng([seed, 1]).random(data.shape) >= missing
        fit = tm.decompose(data, 1, mask=mask, structure={data.ndim - 1: tm.Ordered()})
        low, high = fit.confidence(level=0.9)
        covered.append(np.mean((low <= truth) & (truth <= high)))
    assert 0.85 < np.mean(covered) < 0.96


@pytest.mark.slow
def test_large_data_and_many_parameters_allow_for_lasting_noise(monkeypatch):
    data, cells = in_time(0, (40, 30), 0.8, days=150)[1], (np.arange(30),) * 3
    fit = tm.decompose(data, 1, structure={2: tm.Ordered()})
    own = fit.uncertainty.autocorrelations[2]
    assert_allclose(own.values[:4], 0.8 ** own.lags[:4], atol=0.04)
    expected = np.diff(fit.confidence(cells), axis=0)
    monkeypatch.setattr("tucker_manifold.results.covariance._LARGEST_EXACT", 0)
    assert_allclose(np.diff(replace(fit, memo={}).confidence(cells), axis=0), expected, rtol=0.2)


@pytest.mark.parametrize("law", ["exponential", "lognormal"])
@pytest.mark.parametrize("seed", range(2))
def test_skewed_noise_is_no_further_component(law, seed, tmp_path):
    truth = signal((30, 25, 20), 2, seed)
    noise = getattr(np.random.default_rng(seed), law)(size=truth.shape)
    data = truth + 0.3 * (noise - noise.mean()) / noise.std()
    tm.decompose(data, 2).save(tmp_path / "fit.npz")
    low, high = tm.load(tmp_path / "fit.npz").confidence(level=0.9)  # A warning would be an error.
    assert 0.8 < np.mean((low <= truth) & (truth <= high)) < 0.97
    with pytest.warns(tm.FitWarning, match="A further component"):
        tm.decompose(data + 0.15 * signal(truth.shape, 1, 50), 2).confidence()
