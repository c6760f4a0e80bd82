"""Families over fibres: the multinomial, and a user's own."""

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.special import gammaln, logsumexp
from numpy.testing import assert_allclose
from scipy import special, stats

import tucker_manifold as tm

from ..planted import error, signal, support

SHAPE = (30, 25, 6)
LABELS = {"district": np.arange(30), "year": np.arange(25), "party": list("abcdef")}


class Softmax(tm.Family):
    along = "party"

    def loss(self, y, eta):
        return anp.sum(y, -1) * logsumexp(eta, -1) - anp.sum(y * eta, -1)


FAMILIES = pytest.mark.parametrize("family", [tm.Multinomial("party"), Softmax()], ids=repr)


def votes(seed=0, trials=200):
    shares = special.softmax(signal(SHAPE, 2, seed), axis=-1)
    return np.random.default_rng(seed).multinomial(trials, shares).astype(float), shares


def fitted(counts, *rank, **options):
    return tm.decompose(tm.Labelled(counts, LABELS), *rank, **options)


def miss(fit, shares):
    means = np.asarray(fit.predict())
    return np.sqrt(np.mean((means / means.sum(axis=-1, keepdims=True) - shares) ** 2))


def test_the_loss_is_minus_the_log_probability():
    counts, shares = votes()
    family, eta = tm.Multinomial(), np.log(shares) + 3
    assert_allclose(family.loss(counts, eta), -stats.multinomial(200, shares).logpmf(counts))
    assert_allclose(family.saturated(counts), family.loss(counts, np.log(counts + 1e-14)))
    assert_allclose(family.gradient(counts, eta), Softmax().gradient(counts, eta), atol=1e-10)
    assert tm.check_family(family) and tm.check_family(Softmax())


@FAMILIES
@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_shares_are_recovered(family, rank, seed):
    counts, shares = votes(seed)
    fit = fitted(counts, rank, family=family)
    assert fit.rank == (2, 2, 2) and fit.converged and fit.sparse.nnz <= 6
    assert miss(fit, shares) < 0.006
    assert_allclose(np.asarray(fit.predict()).sum(axis=-1), 200, rtol=1e-6)
    assert fit.validation.skill > 0.75 and not fit.validation.failed


@FAMILIES
@pytest.mark.slow
def test_missing_and_outlying_fibres_with_unequal_totals(family, tmp_path):
    rng = np.random.default_rng(1)
    trials = rng.integers(50, 2000, SHAPE[:2])
    counts, shares = votes(1, trials)
    struck, hidden = rng.random((2, *SHAPE[:2])) < np.array([0.05, 0.25])[:, None, None]
    counts[struck] = rng.multinomial(trials[struck], [0.9, 0.1, 0, 0, 0, 0])
    counts[hidden] = np.nan
    fitted(counts, family=family, inputs={"trials": trials[..., None]}).save(tmp_path / "fit.npz")
    fit = tm.load(tmp_path / "fit.npz", family=family)
    assert fit.rank == (2, 2, 2) and miss(fit, shares) < 0.004
    assert (support(fit).all(axis=-1) != (struck & ~hidden)).sum() <= 1
    assert len(fit.outliers()) % 6 == 0
    assert_allclose(np.asarray(fit.impute(counts)).sum(axis=-1), trials, rtol=1e-6)
    assert_allclose(fit.predict(([3], [4], [5])), np.asarray(fit.predict())[3, 4, 5])
    (low, high), fresh = map(np.asarray, fit.interval()), rng.multinomial(trials, shares)
    assert low.min() >= 0
    assert np.mean((low <= fresh) & (fresh <= high)) == pytest.approx(0.91, abs=0.025)


@pytest.mark.slow
def test_any_mode_may_hold_the_categories_and_one_trial_is_enough():
    shares = special.softmax(2 * signal((60, 70, 4), 2), axis=-1)
    counts = np.random.default_rng(0).multinomial(1, shares)
    last = tm.decompose(counts, 2, family="multinomial")
    first = tm.decompose(np.moveaxis(counts, -1, 0), 2, family=tm.Multinomial(0))
    assert_allclose(np.moveaxis(first.predict(), 0, -1), last.predict(), atol=0.02)
    assert miss(last, shares) < 0.5 * np.sqrt(np.mean((counts.mean(axis=(0, 1)) - shares) ** 2))
    assert last.sparse.nnz <= 8


def test_two_categories_give_the_binomial_fit():
    logits = signal((30, 25), 2)
    wins = np.random.default_rng(0).binomial(50, special.expit(logits))
    options = {"sparsity": 0, "ridge": 0}
    fit = tm.decompose(np.dstack([wins, 50 - wins]), (2, 2, 1), family="multinomial", **options)
    expected = tm.decompose(wins, 2, family=tm.Binomial(50), **options).predict()
    assert_allclose(fit.predict()[..., 0], expected, atol=0.02)


def test_a_multivariate_normal_from_its_loss():
    covariance = 0.01 * (np.eye(6) + 1)

    class Correlated(tm.Family):
        along = -1

        def loss(self, y, eta):
            return anp.sum(anp.dot(y - eta, np.linalg.inv(covariance)) * (y - eta), -1) / 2

    truth, rng = signal(SHAPE, 2), np.random.default_rng(0)
    data, fresh = truth + rng.multivariate_normal(np.zeros(6), covariance, (2, *SHAPE[:2]))
    fit = tm.decompose(data, family=Correlated())
    assert fit.rank == (2, 2, 2) and error(fit, truth) < 0.03
    assert_allclose(fit.predict(), fit.low_rank.to_dense(), atol=1e-6)
    low, high = fit.interval()
    assert np.mean((low <= fresh) & (fresh <= high)) == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("seed", range(3))
def test_a_free_parameter_is_estimated_and_saved(seed, tmp_path):
    class Equicorrelated(tm.Family):
        along, calibrates = -1, True

        def __init__(self, correlation=0.0):
            self.correlation = correlation

        def loss(self, y, eta):
            covariance = (1 - self.correlation) * np.eye(6) + self.correlation
            squares = anp.sum(anp.dot(y - eta, np.linalg.inv(covariance)) * (y - eta), -1)
            return (squares + np.linalg.slogdet(covariance)[1]) / 2

        def calibrate(self, y, eta):
            return Equicorrelated(np.corrcoef((y - eta).T)[np.triu_indices(6, 1)].mean())

    truth, rng = 3 * signal(SHAPE, 2, seed), np.random.default_rng(seed)
    data = truth + rng.multivariate_normal(np.zeros(6), 0.4 * np.eye(6) + 0.6, SHAPE[:2])
    fit = tm.decompose(data, 2, family=Equicorrelated())
    assert fit.family.correlation == pytest.approx(0.6, abs=0.05)
    fit.save(tmp_path / "fit.npz")
    loaded = tm.load(tmp_path / "fit.npz", family=Equicorrelated())
    assert loaded.family.correlation == fit.family.correlation


@pytest.mark.parametrize("seed", range(4))
def test_a_fixed_step_that_is_too_long_does_not_converge(seed):
    solver = tm.PrunedGradientDescent(step=0.3)
    with pytest.warns(tm.FitWarning):
        fit = tm.decompose(votes(seed)[0], 2, family="multinomial", sparsity=0.08, solver=solver)
    assert not fit.converged


def test_tied_modes_and_a_start():
    point = tm.TuckerManifold((25, 25, 4), 2, tied=[(0, 1)]).random_point().to_dense()
    logits = point + point.transpose(1, 0, 2)
    shares = special.softmax(logits / logits.std(), axis=-1)
    counts = np.random.default_rng(0).multinomial(100, shares)
    counts = np.where(np.triu(np.ones((25, 25)))[..., None], counts, counts.transpose(1, 0, 2))
    fit = tm.decompose(counts, 2, family="multinomial", tied=[(0, 1)])
    assert_allclose(fit.predict(), fit.predict().transpose(1, 0, 2), atol=1e-9)
    assert miss(fit, shares) < 0.016  # 56 parameters leave 0.0104 on average.
    again = tm.decompose(counts, family="multinomial", tied=[(0, 1)], start=fit)
    assert_allclose(again.predict(), fit.predict(), atol=0.05)


def test_shares_with_no_pattern_say_so():
    counts = np.random.default_rng(0).multinomial(200, np.arange(1, 7) / 21, SHAPE[:2])
    with pytest.warns(tm.FitWarning, match="no better"):
        assert abs(tm.decompose(counts, family="multinomial").validation.skill) < 0.1


def test_bad_input_names_the_mend():
    class Cellwise(Softmax):
        def loss(self, y, eta):
            return anp.exp(eta) - y * eta

    counts = votes()[0]
    with pytest.raises(ValueError, match=r"gives shape.*one value a fibre"):
        fitted(counts, 2, family=Cellwise())
    with pytest.raises(ValueError, match="mode must be one of"):
        tm.decompose(counts, 2, family=Softmax())
    with pytest.raises(ValueError, match="family over fibres"):
        tm.EntrywiseLoss(counts, "multinomial")
    for value, message in ((np.nan, "partly missing"), (-1, "holds others")):
        counts[2, 3, 4] = value
        with pytest.raises(ValueError, match=rf"\(district 2, year 3\).*{message}"):
            fitted(counts, 2, family="multinomial")


def test_a_mean_that_cannot_be_derived_is_named():
    class Dirichlet(tm.Family):
        along = -1

        def loss(self, y, eta):
            a = anp.exp(eta)
            return anp.sum(gammaln(a) - a * anp.log(y), -1) - gammaln(anp.sum(a, -1))

    amounts = np.random.default_rng(0).gamma(np.exp(2 + signal((14, 12, 4), 1) / 2))
    shares = amounts / amounts.sum(axis=-1, keepdims=True)
    with pytest.raises(ValueError, match=r"Write mean\(eta\)"):
        tm.check_family(Dirichlet(), shares.reshape(-1, 4))
    with pytest.warns(tm.FitWarning, match=r"Write mean\(eta\)"):
        tm.decompose(shares, 2, family=Dirichlet())
