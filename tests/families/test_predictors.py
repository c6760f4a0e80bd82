"""Several predictors for one response."""

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special, stats

import tucker_manifold as tm

from ..planted import signal


class LocationScale(tm.Family):
    predictors = ("mean", "log_deviation")

    def log_density(self, y, eta):
        z = (y - eta[..., 0]) * anp.exp(-eta[..., 1])
        return -(z**2) / 2 - eta[..., 1] - np.log(2 * np.pi) / 2


class Inflated(tm.Family):
    predictors = ("log_mean", "zero_logit")
    discrete = True

    def log_density(self, y, eta):
        count, zero = y * eta[..., 0] - anp.exp(eta[..., 0]) - gammaln(y + 1), eta[..., 1]
        return anp.where(y > 0, count, anp.logaddexp(zero, count)) - anp.logaddexp(0, zero)

    def valid(self, y):
        return y >= 0


def uneven(shape, seed):
    """Return means, and deviations that vary tenfold."""
    logs = np.einsum(
        "i,j,k->ijk", *np.random.default_rng([seed, 1]).uniform(0.2, 1, (3, max(shape)))
    )
    logs = logs[: shape[0], : shape[1], : shape[2]]
    return signal(shape, 2, seed), 0.1 * 10 ** ((logs - logs.min()) / np.ptp(logs))


def coverage_by_spread(seed, rank):
    rng, (means, deviations) = np.random.default_rng(seed), uneven((30, 25, 20), seed)
    low, high = tm.decompose(rng.normal(means, deviations), rank, family=LocationScale()).interval()
    covered = special.ndtr((high - means) / deviations) - special.ndtr((low - means) / deviations)
    return [own.mean() for own in np.array_split(covered.ravel()[deviations.argsort(None)], 10)]


@pytest.mark.slow
@pytest.mark.parametrize("rank", ["auto", 4])
def test_intervals_cover_in_the_quietest_and_the_noisiest_tenth(rank):
    for seed in range(3):
        covered = coverage_by_spread(seed, rank)
        assert min(covered) > 0.86 and max(covered) < 0.94


@pytest.fixture(scope="module")
def spread_fit():
    rng, (means, deviations) = np.random.default_rng(0), uneven((18, 16, 14), 0)
    means, deviations = 500 + 30 * means, 30 * deviations
    y = rng.normal(means, deviations)
    y[:4, 0, 0] += 400
    y[rng.random(y.shape) < 0.1] = np.nan
    labels = dict(zip("abc", map(np.arange, y.shape), strict=True))
    data = tm.Labelled(y, labels)
    return tm.decompose(data, 4, family=LocationScale()), data, means, deviations


def test_the_predictors_are_a_whole_mode_and_all_else_has_the_datas_shape(spread_fit):
    fit, data, means, deviations = spread_fit
    eta = fit.low_rank.to_dense()
    assert fit.shape == means.shape and fit.rank == (4, 4, 4, 2) and eta.shape == (*means.shape, 2)
    assert_allclose(fit.low_rank.factors[-1], np.eye(2))
    assert_allclose(fit.predict().data, eta[..., 0], rtol=1e-6)
    assert np.std(eta[..., 0] - means) < 2 and np.std(eta[..., 1] - np.log(deviations)) < 0.2
    spiked = np.flatnonzero(~np.isnan(data.data[:4, 0, 0]))
    assert sorted(fit.outliers()["a"]) == list(spiked) and fit.sparse.shape == means.shape
    assert not np.isnan(fit.impute(data).data).any() and "predictor" in repr(fit.summary())


def test_its_law_is_the_normal_one(spread_fit):
    fit, data, _, _ = spread_fit
    mean, logs = np.moveaxis(fit.low_rank.to_dense(), -1, 0)
    scores = (data.data - mean) * np.exp(-logs)
    sound = np.abs(scores) < 5
    assert fit.log_likelihood(data, mask=sound) == pytest.approx(
        np.sum((stats.norm.logpdf(scores) - logs)[sound])
    )
    for kind in ("quantile", "deviance", "pearson"):
        assert_allclose(fit.residuals(data, kind).data[sound], scores[sound], atol=2e-3)
    assert (
        stats.kstest(
            ((fit.simulate(random_state=0).data - mean) * np.exp(-logs)).ravel(), "norm"
        ).pvalue
        > 0.01
    )


def test_its_confidence_intervals_cover_and_it_is_saved(spread_fit, tmp_path):
    fit, data, means, _ = spread_fit
    low, high = (own.data for own in fit.confidence(level=0.9))
    assert 0.8 < np.mean((low <= means) & (means <= high)) < 0.97
    fit.save(tmp_path / "fit")
    loaded = tm.load(tmp_path / "fit", family=LocationScale())
    assert_allclose(loaded.interval()[0].data, fit.interval()[0].data)
    again = tm.decompose(data, family=LocationScale(), start=loaded)
    assert_allclose(again.predict().data, fit.predict().data, atol=2)


@pytest.mark.slow
def test_a_count_and_its_chance_of_a_zero():
    rng, shape = np.random.default_rng(0), (30, 25, 20)
    exposure = rng.uniform(1, 3, (30, 1, 1))
    means, zeros = (
        exposure * np.exp(1 + 0.4 * signal(shape, 1)),
        special.expit(signal(shape, 1, 1) - 1),
    )
    y = rng.poisson(means) * (rng.random(shape) > zeros)
    fits = [
        tm.decompose(y, family=own, offset=np.log(exposure))
        for own in (Inflated(), "zero_inflated_poisson")
    ]
    errors = [np.linalg.norm(fit.predict() - means * (1 - zeros)) for fit in fits]
    assert errors[0] < errors[1] / 2 and fits[0].predict().sum() == pytest.approx(y.sum(), rel=0.02)


class Forgetful(LocationScale):
    def log_density(self, y, eta):
        return super().log_density(y, eta * np.array([1, 0]))


class Unindexed(LocationScale):
    def log_density(self, y, eta):
        return -((y - eta) ** 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda y: tm.decompose(y, family=Forgetful()),
            "does not use the predictor 'log_deviation'",
        ),
        (lambda y: tm.decompose(y, family=Unindexed()), r"as in eta\[\.\.\., 0\]"),
        (lambda y: tm.decompose(y, family=LocationScale(), ridge=1.0), "no penalty and no ridge"),
        (lambda y: tm.EntrywiseLoss(y, LocationScale()), "several predictors.*decompose"),
        (lambda y: tm.regress(y, y[:, 0, 0], family=LocationScale()), "several predictors"),
    ],
    ids=range(5),
)
def test_a_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.random.default_rng(0).normal(size=(8, 7, 6)))
