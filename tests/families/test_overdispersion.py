"""Counts over many decades whose noise is mostly relative, fitted as Poisson."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tucker_manifold as tm
from tucker_manifold.families.overdispersed import OverdispersedPoisson

from ..benchmarks import real


def gravity(seed, dispersion):
    """Flows between large and small places, a third of them zero, and their log means."""
    rng = np.random.default_rng(seed)
    eta = sum(np.ix_(*(rng.normal(0.6, 2, side) for side in (24, 22, 20))))
    spread = rng.gamma(1 / dispersion, dispersion, eta.shape) if dispersion else 1
    return rng.poisson(np.exp(eta) * spread), eta


def test_the_loss_is_the_negative_binomial_likelihood_over_the_intensity():
    family, y = OverdispersedPoisson(intensity=3.0, dispersion=0.5), np.array([0.0, 2, 40])
    eta, other = np.array([0.3, -1, 2]), np.array([1.0, 0, 4])
    ours = family.loss(y, eta) - family.loss(y, other)
    laws = [stats.nbinom(2, 2 / (2 + 3 * np.exp(at))) for at in (eta, other)]
    assert_allclose(3 * ours, laws[1].logpmf(y) - laws[0].logpmf(y))
    assert_allclose(family.response_at(1.0, eta, 1 / 3), laws[0].ppf(stats.norm.cdf(1)))
    tm.check_family(family)


@pytest.mark.parametrize(("seed", "intensity"), [(0, 1.0), (1, 1.0), (2, 20.0)])
@pytest.mark.slow
def test_relative_noise_is_weighed_as_such(seed, intensity, tmp_path):
    data, eta = gravity(seed, 0.5)
    tm.decompose(data, family=tm.Poisson(intensity=intensity)).save(tmp_path / "fit.npz")
    fit = tm.load(tmp_path / "fit.npz", family=tm.Poisson(intensity=intensity))
    assert isinstance(fit.family, tm.Poisson) and fit.family.intensity == intensity
    assert fit.family.dispersion == pytest.approx(0.5, rel=0.1)
    assert np.sqrt(np.mean((np.log(fit.predict()) - eta)[eta > 0] ** 2)) < 0.12
    assert fit.sparse.nnz < 0.002 * data.size
    assert 0.86 < real.coverage(fit, data, eta > 3) < 0.94
    again = tm.decompose(data, family=tm.Poisson(intensity=intensity), start=fit)
    assert_allclose(again.predict()[eta > 0], fit.predict()[eta > 0], rtol=0.1)
    unpruned = tm.decompose(data, family=tm.Poisson(intensity=intensity), start=fit, sparsity=0)
    assert unpruned.family.dispersion == pytest.approx(0.5, rel=0.1)


def test_exact_counts_and_a_given_rank_keep_poissons_loss():
    data, eta = gravity(0, 0)
    fit = tm.decompose(data, family="poisson")
    assert fit.family == tm.Poisson() and fit.rank == (2, 2, 2)
    assert np.abs(np.log(fit.predict()) - eta)[eta > 8].max() < 0.02
    assert tm.decompose(gravity(0, 0.1)[0], 2, family="poisson").family == tm.Poisson()


@pytest.mark.slow
def test_trade_in_millions_is_fitted_better_than_by_its_margins(data_folder):
    data = np.round(tm.datasets.load_trade().data[:, :, :97:2] / 1e6)
    held = np.random.default_rng(0).random(data.shape) < 0.1
    kept = np.where(held, np.nan, data)
    margins = [np.nanmean(kept, axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    guesses = (
        tm.decompose(kept, family="poisson").predict(),
        np.einsum("i,j,k", *margins) / np.nanmean(kept) ** 2,
    )
    ours, theirs = (np.abs(np.log1p(g) - np.log1p(data))[held].mean() for g in guesses)
    assert ours < 0.6 * theirs
