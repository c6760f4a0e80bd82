"""Residuals, simulation and the log-likelihood, for every family."""

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import tucker_manifold as tm

from ..planted import signal

SHAPE = (20, 18, 16)
TRIALS = np.random.default_rng(1).integers(1, 30, SHAPE)


def softmax(eta):
    return special.softmax(eta, axis=-1)


def dirichlet(rng, eta):
    drawn = rng.gamma(30 * softmax(eta))
    return rng.multinomial(200, drawn / drawn.sum(axis=-1, keepdims=True))


def negative_binomial(rng, eta):
    return rng.negative_binomial(3, 3 / (3 + np.exp(2 + eta)))


class Squares(tm.Family):
    def loss(self, y, eta):
        return anp.square(y - eta)


DRAWS = {
    "gaussian": lambda rng, eta: rng.normal(eta, 0.2),
    Squares(): lambda rng, eta: rng.normal(eta, 0.2),
    "bernoulli": lambda rng, eta: rng.logistic(3 * eta) > 0,
    "poisson": lambda rng, eta: rng.poisson(np.exp(1 + eta)),
    "binomial": lambda rng, eta: rng.binomial(TRIALS, special.expit(eta)),
    "beta_binomial": lambda rng, eta: rng.binomial(
        TRIALS, rng.beta(8 * special.expit(eta), 8 * special.expit(-eta))
    ),
    "negative_binomial": negative_binomial,
    "zero_inflated_poisson": lambda rng, eta: (
        rng.poisson(np.exp(2 + eta)) * (rng.random(SHAPE) > 0.3)
    ),
    "zero_inflated_negative_binomial": lambda rng, eta: (
        negative_binomial(rng, eta) * (rng.random(SHAPE) > 0.3)
    ),
    "gamma": lambda rng, eta: rng.gamma(4, np.exp(eta)),
    "tweedie": lambda rng, eta: rng.gamma(rng.poisson(3 * np.exp(eta / 2)), np.exp(eta / 2)),
    "beta": lambda rng, eta: rng.beta(20 * special.expit(eta), 20 * special.expit(-eta)),
    "weibull": lambda rng, eta: np.exp(eta) * rng.weibull(3, SHAPE),
    "ordinal": lambda rng, eta: np.searchsorted([-2, 0, 1], rng.logistic(3 * eta)),
    "censored_gaussian": lambda rng, eta: rng.normal(eta, 0.3).clip(0),
    "student_t": lambda rng, eta: eta + 0.2 * rng.standard_t(4, SHAPE),
    "huber": lambda rng, eta: rng.normal(eta, 0.2),
    "multinomial": lambda rng, eta: rng.multinomial(200, softmax(eta)),
    "dirichlet_multinomial": dirichlet,
    tm.Mixed(2, ["gaussian"] * 8 + ["poisson"] * 8): lambda rng, eta: np.dstack(
        [rng.normal(eta, 0.2)[..., :8], rng.poisson(np.exp(eta))[..., 8:]]
    ),
}
WITH_A_LEVEL = ("poisson", "negative_binomial", "gamma", "tweedie")
WITH_A_LEVEL += ("zero_inflated_poisson", "zero_inflated_negative_binomial")
QUICK = ("gaussian", "poisson", "zero_inflated_negative_binomial", "tweedie", "multinomial")


def fitted(family, seed=0, draw=None):
    y = (draw or DRAWS[family])(np.random.default_rng(seed), 0.5 * signal(SHAPE, 2, seed))
    inputs = {"trials": TRIALS} if family in ("binomial", "beta_binomial") else None
    return tm.decompose(y, 3 if family in WITH_A_LEVEL else 2, family=family, inputs=inputs), y


@pytest.mark.parametrize(
    "family",
    [pytest.param(own, marks=() if own in QUICK else pytest.mark.slow) for own in DRAWS],
    ids=lambda own: str(own)[:20],
)
def test_under_the_true_family_residuals_are_normal_and_draws_are_like_the_data(family):
    fit, y = fitted(family)
    drawn = fit.simulate(random_state=0)
    for own in (y, drawn):
        scores = fit.residuals(own).ravel()
        assert stats.kstest(scores, "norm").statistic < 0.025
        assert np.std(fit.residuals(own, "pearson")) == pytest.approx(1, abs=0.1)
    assert np.mean(drawn) == pytest.approx(np.mean(y), abs=0.06 * np.std(y))
    assert_allclose(fit.simulate(random_state=0), drawn)
    # The fit is nearer to its own data by half a unit for each of its parameters.
    assert abs(fit.log_likelihood(y) - fit.log_likelihood(drawn)) < 0.06 * y.size
    deviance = fit.residuals(y, "deviance")
    assert np.corrcoef(deviance.ravel(), fit.residuals(y, "pearson").ravel())[0, 1] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_test_of_normality_rejects_at_its_rate_and_rejects_the_wrong_family(family):
    chances = []
    for seed in range(40):
        fit, y = fitted(family, seed)
        chances.append(stats.normaltest(fit.residuals(y, random_state=seed).ravel()).pvalue)
    assert np.sum(np.less(chances, 0.05)) <= 5 and 0.3 < np.median(chances) < 0.7


def test_poisson_fails_on_overdispersed_counts_and_has_the_lower_likelihood():
    (plain, y), wide = fitted("poisson", draw=negative_binomial), fitted("negative_binomial")[0]
    assert stats.normaltest(plain.residuals(y).ravel()).pvalue < 1e-6
    assert plain.residuals(y).std() > 1.5 and plain.log_likelihood(y) < wide.log_likelihood(y)
    assert plain.log_likelihood(y) == pytest.approx(stats.poisson.logpmf(y, plain.predict()).sum())
    size = 1 / wide.family.dispersion
    expected = stats.nbinom.logpmf(y, size, size / (size + wide.predict())).sum()
    assert wide.log_likelihood(y) == pytest.approx(expected)


def test_the_deviance_and_pearson_residuals_of_counts_are_the_textbooks():
    fit, y = fitted("poisson")
    mean = fit.predict()
    squares = 2 * (special.xlogy(y, y / mean) - y + mean)
    assert_allclose(fit.residuals(y, "deviance"), np.sign(y - mean) * np.sqrt(squares), atol=1e-6)
    assert_allclose(fit.residuals(y, "pearson"), (y - mean) / np.sqrt(mean))


@pytest.mark.parametrize(("mean", "power"), [(0.3, 1.5), (40.0, 1.2), (3e4, 1.8), (5e5, 1.5)])
def test_tweedies_law_sums_to_one_and_has_its_mean(mean, power):
    law = tm.Tweedie(power=power, dispersion=0.7).law(np.log(mean))
    y = np.geomspace(max(law.quantile(1e-9), 1e-14 * mean), law.quantile(1 - 1e-9), 20_000)
    density = np.exp(law.log_density(y))
    assert law.cdf(0.0) + integrate.simpson(density, x=y) == pytest.approx(1, abs=1e-4)
    assert integrate.simpson(y * density, x=y) == pytest.approx(mean, rel=1e-4)


def test_a_censored_time_stands_for_all_later_ones():
    rng = np.random.default_rng(0)
    times = np.exp(0.5 * signal(SHAPE, 2)) * rng.weibull(3, SHAPE)
    y, event = np.minimum(times, 1.1), times < 1.1
    fit = tm.decompose(y, 2, family="weibull", inputs={"event": event})
    assert stats.kstest(fit.residuals(y).ravel(), "norm").statistic < 0.02


def test_missing_masked_and_listed_cells():
    fit, y = fitted("gaussian")
    mask = np.random.default_rng(0).random(SHAPE) < 0.3
    holed, cells = np.where(mask, y, np.nan), np.nonzero(mask)
    listed = tm.Observations(cells, y[cells], SHAPE)
    assert_allclose(fit.residuals(holed), np.where(mask, fit.residuals(y), np.nan))
    assert_allclose(fit.residuals(listed).values, fit.residuals(y)[cells])
    parts = [fit.log_likelihood(listed), fit.log_likelihood(y, mask=~mask)]
    assert sum(parts) == pytest.approx(fit.log_likelihood(y))


def test_bad_requests_are_named():
    fit, y = fitted("poisson")
    for call, message in [
        (lambda: fit.residuals(y, "raw"), "kind must be one of"),
        (lambda: fit.residuals(y[1:]), "has shape"),
        (lambda: fit.residuals(y - 1), "takes non-negative numbers, but cell"),
        (lambda: fit.log_likelihood(y + 0.5), "whole numbers"),
        (lambda: fit.log_likelihood(y * np.nan), "no observed cell"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plot_shows_the_extreme_residuals_and_the_fitted_values():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit, y = fitted("poisson")
    left, right = tm.plot.residuals(fit, y)
    assert left.lines[0].get_ydata()[[0, -1]].tolist() == [
        fit.residuals(y).min(),
        fit.residuals(y).max(),
    ]
    assert np.median(right.lines[0].get_xdata()) == pytest.approx(
        np.median(fit.predict()), rel=0.05
    )
    pyplot.close(left.figure)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        "binomial",
        "beta_binomial",
        "multinomial",
        "dirichlet_multinomial",
        "negative_binomial",
        "zero_inflated_poisson",
        "zero_inflated_negative_binomial",
    ],
)
def test_the_automatic_choice_finds_the_family(family):
    for seed in range(2):
        y = DRAWS[family](np.random.default_rng(seed), 0.5 * signal(SHAPE, 2, seed))
        inputs = {"trials": TRIALS} if family in ("binomial", "beta_binomial") else None
        found = tm.decompose(y, 2, family="auto", inputs=inputs).family
        assert type(found).__name__.lower() == family.replace("_", "")
