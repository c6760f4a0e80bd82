"""The choice of a family, from the support and from held-out cells."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy import stats

import tucker_manifold as tm
from tucker_manifold.engine.stores.inputs import as_store
from tucker_manifold.families import distributions
from tucker_manifold.model.family_choice import choose_family, guess_family

from ..planted import signal

TRUTH = np.einsum("i,j,k->ijk", *np.random.default_rng(0).uniform(0.5, 1.5, (3, 14)))
MEAN = np.exp(1.2 * TRUTH)


def pilot(store, family):
    warnings.warn("A pilot's doubts must not reach the user.", tm.FitWarning, stacklevel=1)
    return tm.decompose(store, 1, family=family)


def no_fit(store, family):
    raise AssertionError("The support should have settled it.")


def spiked(rng, data):
    return np.where(rng.random(data.shape) < 0.01, 10_000, data)


PLANTED = {
    "counts": (tm.Poisson, lambda rng: rng.poisson(MEAN)),
    "counts with outliers": (tm.Poisson, lambda rng: spiked(rng, rng.poisson(MEAN))),
    "spread counts": (tm.NegativeBinomial, lambda rng: rng.poisson(rng.gamma(2, MEAN / 2))),
    "extra zeros": (
        tm.ZeroInflatedPoisson,
        lambda rng: rng.poisson(MEAN) * (rng.random(MEAN.shape) < 0.7),
    ),
    "amounts in a tiny unit": (tm.Gamma, lambda rng: rng.gamma(3, MEAN) * 1e-6),
    "amounts with zeros": (
        tm.Tweedie,
        lambda rng: rng.gamma(rng.poisson(np.sqrt(MEAN)), np.sqrt(MEAN)),
    ),
    "positive measurements": (tm.Gaussian, lambda rng: rng.normal(50 * TRUTH, 1)),
    "rounded measurements": (tm.Gaussian, lambda rng: rng.normal(50 * TRUTH, 1).round()),
    "a ceiling": (tm.CensoredGaussian, lambda rng: np.minimum(rng.normal(3 * TRUTH, 1), 3)),
    "shares": (tm.Beta, lambda rng: rng.beta(MEAN, 3)),
    "ratings": (
        tm.Ordinal,
        lambda rng: 1 + np.searchsorted([2, 2.3, 5, 5.3], rng.logistic(4 * TRUTH)),
    ),
}


@pytest.mark.parametrize("case", PLANTED)
@pytest.mark.slow
def test_the_planted_family_is_chosen_from_few_pilots(case):
    (expected, make), pilots = PLANTED[case], []

    def counted(store, family):
        pilots.append(family)
        return pilot(store, family)

    assert type(choose_family(as_store(make(np.random.default_rng(1))), counted)) is expected
    assert 1 <= len(pilots) <= 3


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 1], tm.Bernoulli()),
        ([-1, 1], tm.Ordinal(levels=[-1, 1])),
        ([7], tm.Gaussian()),
        (np.linspace(-1, 1, 400), tm.Gaussian()),
    ],
)
def test_some_supports_need_no_fit(values, expected):
    store = as_store(np.resize(values, (20, 20)))
    assert choose_family(store, no_fit) == guess_family(store) == expected


def test_the_guess_sees_every_observed_cell_and_no_other():
    data = np.zeros((300, 300))
    data[0, 0], data[-1, -1] = 1, 2
    assert guess_family(as_store(data)) == tm.Poisson()
    assert guess_family(as_store(data, mask=data < 2)) == tm.Bernoulli()
    assert guess_family(as_store(scipy.sparse.coo_array(1.0 * (data > 0)))) == tm.Bernoulli()
    assert guess_family(as_store(data + 1)) == guess_family(as_store(data / 4)) == tm.Gaussian()
    assert guess_family(as_store(data, inputs=lambda *_: {"trials": 5})) == tm.Binomial()
    with pytest.raises(ValueError, match="empty"):
        guess_family(as_store(data * np.nan))


def test_too_few_cells_to_compare_give_the_simplest_family():
    assert choose_family(as_store(np.arange(16).reshape(4, 4)), no_fit) == tm.Poisson()


def test_an_offset_fixes_the_link_or_is_refused():
    rng = np.random.default_rng(2)
    offset = rng.uniform(0, 3, (14, 1, 1))
    counts = rng.poisson(MEAN * np.exp(offset))
    assert choose_family(as_store(counts, offset=offset), pilot) == tm.Poisson()
    assert choose_family(as_store(rng.normal(TRUTH), offset=offset), no_fit) == tm.Gaussian()
    for data, shift in ((MEAN, offset), (counts, 100 * offset)):
        with pytest.raises(ValueError, match="scale of the offset"):
            choose_family(as_store(data, offset=shift), no_fit)


def test_large_data_is_sampled_alike_in_any_storage():
    rng, sizes = np.random.default_rng(3), []
    data = rng.poisson(np.exp(np.einsum("i,j,k->ijk", *rng.uniform(0.5, 1.5, (3, 60)))))
    seen = rng.random(data.shape) < 0.15
    lazy = as_store(da.from_array(data, chunks=40), mask=seen)
    listed = as_store(tm.Observations(np.nonzero(seen), data[seen], data.shape))

    def measured(store, family):
        sizes.append(store.summary.count)
        return pilot(store, family)

    assert choose_family(lazy, measured) == choose_family(listed, measured) == tm.Poisson()
    assert max(sizes) == min(sizes) < seen.sum() / 2


def test_distribution_functions_against_scipy():
    y, mean, terms = np.linspace(0.5, 30, 40), np.linspace(2, 25, 40), np.arange(1, 2000)[:, None]
    laws = {
        distributions.normal_cdf: stats.norm(mean, 0.5).cdf(y),
        distributions.gamma_cdf: stats.gamma(4, scale=mean / 4).cdf(y),
        distributions.negative_binomial_cdf: stats.nbinom(4, 4 / (4 + mean)).cdf(y),
        distributions.zero_inflated_cdf: 0.2 + 0.8 * stats.poisson(mean / 0.8).cdf(y),
    }
    for law, expected in laws.items():
        np.testing.assert_allclose(law(y, mean, 0.25), expected)
    shares = distributions.beta_cdf(y / 31, mean / 31, 0.25)
    np.testing.assert_allclose(shares, stats.beta(4 * mean / 31, 4 - 4 * mean / 31).cdf(y / 31))
    for spread, tolerance in ((2.0, 1e-10), (0.01, 1e-3)):
        count = stats.poisson(2 * np.sqrt(mean) / spread)
        amounts = stats.gamma(terms, scale=spread * np.sqrt(mean) / 2)
        expected = count.pmf(0) + (count.pmf(terms) * amounts.cdf(y)).sum(axis=0)
        found = distributions.tweedie_cdf(y, mean, spread)
        np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize("decimals", [2, 12])
def test_predicted_shares_lie_between_0_and_1(decimals):
    shares = np.random.default_rng(0).beta(MEAN**2 / 4, 1.5).round(decimals)
    predicted = tm.decompose(shares, 2, family="auto").predict()
    assert 0 <= predicted.min() < predicted.max() <= 1


def test_negative_predictions_of_counts_name_the_mend():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1.5 * signal((20, 15, 12), 2).clip(-2, 2)))
    with pytest.warns(tm.FitWarning, match="looks like counts.*family='poisson'"):
        fit = tm.decompose(counts)
    assert np.mean(fit.predict() < 0) > 0.05
