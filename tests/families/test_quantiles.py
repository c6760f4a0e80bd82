"""The distribution that each family stands for, against SciPy."""

import autograd.numpy as anp
import numpy as np
import pytest
from scipy import special, stats

import tucker_manifold as tm
from tucker_manifold.families.recognition import as_law
from tucker_manifold.families.working import working_family

ETA = np.random.default_rng(0).uniform(-4, 7, 300)
MEAN = np.exp(ETA)
TRIALS = np.ceil(1.3 * MEAN)
SCORES = [-2.5, -0.3, 0.0, 1.645]


def counts(mean, ratio):
    return stats.nbinom(mean / (ratio - 1), 1 / ratio)


def residual(family, y, eta):
    return -np.sign(family.gradient(y, eta)) * np.sqrt(family.deviance(y, eta))


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize(
    ("family", "dispersion", "law"),
    [
        (tm.Gaussian(), 4.0, stats.norm(ETA, 2)),
        (tm.Gamma(), 0.25, stats.gamma(4, scale=MEAN / 4)),
        (tm.Bernoulli(), 3.0, stats.bernoulli(special.expit(ETA))),
        (tm.Bernoulli(link="probit", scale=2), 1.0, stats.bernoulli(special.ndtr(ETA / 2))),
        (tm.Binomial(40), 0.5, stats.binom(40, special.expit(ETA))),
        (tm.Poisson(), 1.0, stats.poisson(MEAN)),
        (tm.Poisson(), 1 - MEAN / TRIALS, stats.binom(TRIALS, MEAN / TRIALS)),
        (tm.Poisson(intensity=5), 0.2, stats.poisson(5 * MEAN)),
        (tm.Poisson(intensity=5), 0.6, counts(5 * MEAN, 3)),
        (tm.Poisson(), 1.5 + MEAN, counts(MEAN, 1.5 + MEAN)),
        (tm.NegativeBinomial(dispersion=0.5), 1.0, counts(MEAN, 1 + MEAN / 2)),
        (tm.NegativeBinomial(dispersion=0.5), 2.0, counts(MEAN, 2 + MEAN)),
    ],
)
def test_quantiles_are_scipys(family, dispersion, law, score):
    expected = law.ppf(special.ndtr(score))
    np.testing.assert_allclose(family.response_at(score, ETA, dispersion), expected, rtol=1e-9)


@pytest.mark.parametrize("score", SCORES)
def test_quantiles_of_families_that_scipy_lacks(score):
    chance = special.ndtr(score)
    inflated = stats.poisson(MEAN).ppf(max((chance - 0.2) / 0.8, 0)).clip(0)
    assert (tm.ZeroInflatedPoisson(share=0.2).response_at(score, ETA, 1.0) == inflated).all()
    censored = tm.CensoredGaussian(lower=0, upper=5, scale=2).response_at(score, ETA, 0.5)
    np.testing.assert_allclose(censored, stats.norm(ETA, 2).ppf(chance).clip(0, 5))
    ordinal = tm.Ordinal(levels=[1, 2, 5], cuts=[-1, 2])
    first = (ordinal.probabilities(ETA).cumsum(-1) >= chance).argmax(-1)
    assert (ordinal.response_at(score, ETA, 1.0) == np.array([1, 2, 5])[first]).all()


def test_overdispersed_binomial_is_near_the_beta_binomial():
    trials, size = np.array([0, 400, 1000]), (np.array([400, 1000]) - 4) / 3
    for score in SCORES:
        found = tm.Binomial().response_at(score, special.logit(0.3), 4.0, trials=trials)
        law = stats.betabinom(trials[1:], 0.3 * size, 0.7 * size)
        np.testing.assert_allclose(found, [0, *law.ppf(special.ndtr(score))], atol=2)


def test_extreme_means_have_quantiles():
    found = tm.Poisson().response_at(-2.0, np.array([-800, 30, 100, np.inf, np.nan]), 3.0)
    np.testing.assert_allclose(found, [0, np.exp(30), np.exp(100), np.inf, np.nan], rtol=1e-5)


@pytest.mark.parametrize("score", [-2.5, 0.4])
@pytest.mark.parametrize(
    "family",
    [tm.Huber(delta=0.7), tm.StudentT(scale=2), tm.Quantile(0.8, smoothing=0.1), tm.Tweedie()],
)
def test_closed_forms_agree_with_the_search(family, score):
    dispersion = np.linspace(0.1, 2, len(ETA))
    found = family.response_at(score, ETA, dispersion)
    mere_loss = as_law(family, discrete=False, whole=False)
    searched = tm.Family.response_at(mere_loss, score, ETA, dispersion)
    np.testing.assert_allclose(found, searched, rtol=1e-4, atol=1e-5)
    free = found != 0
    goal = score * np.sqrt(dispersion[free])
    np.testing.assert_allclose(residual(family, found[free], ETA[free]), goal, rtol=1e-4)


class Rate(tm.Family):
    """Waiting times, which fall as the predictor rises."""

    domain = (0, np.inf)

    def loss(self, y, eta):
        assert (y > 0).all()
        return y * eta - anp.log(eta)

    def valid(self, y):
        return y > 0

    def target(self, y):
        return 1 / y


class Trials(tm.Family):
    def loss(self, y, eta, trials):
        assert self.valid(y, trials).all()
        return trials * anp.logaddexp(0, eta) - y * eta

    def valid(self, y, trials):
        return (y >= 0) & (y <= trials) & (y == np.round(y))

    def target(self, y, trials):
        return special.logit(y / trials)


@pytest.mark.parametrize("score", [-1.645, 1.645])
def test_a_users_family_gets_valid_quantiles(score):
    chance, trials = special.ndtr(score), np.arange(len(ETA)) + 20
    family = working_family(Rate(), MEAN, {})
    law = stats.gamma(100, scale=0.01 / MEAN)
    np.testing.assert_allclose(family.response_at(score, MEAN, 0.01), law.ppf(chance), rtol=0.01)
    found = Trials().response_at(score, ETA, 1.0, trials=trials)
    assert Trials().valid(found, trials).all()
    np.testing.assert_allclose(found, stats.binom(trials, special.expit(ETA)).ppf(chance), atol=1)


def test_a_new_loss_withdraws_the_parents_quantile():
    class Steep(tm.Gaussian):
        def loss(self, y, eta):
            return 2 * (y - eta) ** 2

    np.testing.assert_allclose(Steep().response_at(2.0, ETA[:3], 1.0), ETA[:3] + 1)
    assert not Steep().scalable()


def test_mixed_asks_each_member_in_its_own_units():
    family = tm.Mixed(0, ["gaussian", tm.Poisson(intensity=5)], dispersions=[9, 1])
    found = family.response_at(1.0, ETA, 4.0, member=np.array([[0], [1]]))
    np.testing.assert_allclose(found, [ETA + 6, counts(5 * MEAN, 4).ppf(special.ndtr(1.0))])


def test_only_least_squares_on_the_whole_line_is_scalable():
    class Positive(tm.Gaussian):
        domain = (0, np.inf)

    families = [tm.Gaussian(), Positive(), tm.Huber(), tm.Poisson()]
    assert [working_family(f, MEAN, {}).scalable() for f in families] == [True, False, False, False]
    member = np.arange(len(MEAN)) % 4
    for dispersions in (None, [1, 2, 3, 4]):
        family = tm.Mixed(0, families, dispersions=dispersions)
        expected = (member == 0) & (dispersions is None)
        for form in (family, working_family(family, MEAN, {"member": member})):
            assert (form.scalable(member=member) == expected).all()
