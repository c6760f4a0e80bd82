"""A family is its log density: the law, the fit and the intervals follow from it."""

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special, stats

import tucker_manifold as tm

from ..planted import signal
from . import scipy_laws
from .scipy_laws import LAWS, POSITIVE, Gumbel, LogNormal

SHAPE = (30, 25, 20)
SCORES = (-3.0, -1.645, 0.2, 1.645)


@pytest.mark.parametrize("cells", [9, 3000])
@pytest.mark.parametrize("name", LAWS)
def test_the_derived_law_is_scipys(name, cells):
    kind, parameters, centre, scipys = LAWS[name]
    eta = np.random.default_rng(0).normal(centre, 1, cells)
    family, law = kind(**parameters), scipys(eta[:12])
    assert_allclose(family.mean(eta)[:12], law.mean(), rtol=1e-6)
    assert_allclose(family.law(eta).variance()[:12], law.var(), rtol=1e-6)
    for score in SCORES:
        found = family.response_at(score, eta, 1.0)
        assert_allclose(found[:12], law.ppf(special.ndtr(score)), rtol=1e-6)
    assert_allclose(family.law(eta).cdf(found)[:12], law.cdf(found[:12]), atol=2e-4)


@pytest.mark.parametrize("name", ["Gumbel", "power", "geometric"])
def test_draws_follow_the_law(name):
    kind, parameters, centre, scipys = LAWS[name]
    rng = np.random.default_rng(0)
    eta = rng.normal(centre, 0.7, 40_000)
    y = kind(**parameters).law(eta).draw(rng)
    below = scipys(eta).cdf(y - kind.discrete)
    chances = below + rng.random(len(y)) * (scipys(eta).cdf(y) - below)
    assert stats.kstest(chances, "uniform").pvalue > 0.01


@pytest.mark.parametrize(("centre", "unit"), [(0, 1e-9), (1e9, 1.0), (-3e5, 1e4)])
def test_the_law_is_found_at_any_place_and_in_any_unit(centre, unit):
    eta = centre + unit * np.arange(3)
    found = Gumbel(scale=unit).response_at(1.0, eta, 1.0)
    assert_allclose((found - eta) / unit, stats.gumbel_r.ppf(special.ndtr(1)), rtol=1e-5)


def test_counts_of_any_size_keep_their_point_mass_at_zero():
    family = tm.ZeroInflatedNegativeBinomial(share=0.3, dispersion=1e-3)
    means = np.array([1e-3, 0.7, 40, 3e4, 2e7])
    law, counts = family.law(np.log(means)), stats.nbinom(1e3, 1e3 / (1e3 + means))
    assert_allclose(law.mean(), 0.7 * means, rtol=1e-6)
    assert_allclose(law.quantile(0.9), counts.ppf(0.6 / 0.7), rtol=1e-6)
    assert not law.quantile(0.29).any()


def test_point_masses_at_both_ends_of_a_continuous_law_count():
    family, eta = tm.CensoredGaussian(lower=-1, upper=2, scale=0.8), np.linspace(-3, 4, 9)
    law = family.law(eta)
    assert_allclose(law.mean(), family.mean(eta), rtol=1e-7)
    assert_allclose(law.quantile(0.3), np.clip(stats.norm.ppf(0.3, eta, 0.8), -1, 2), atol=1e-7)
    assert_allclose(law.cdf(-1.0), stats.norm.cdf(-1, eta, 0.8), atol=1e-9)


def test_a_continuous_input_is_tabulated_with_the_predictor():
    class Scaled(tm.Family):
        def log_density(self, y, eta, scale):
            z = (y - eta) / scale
            return -z - anp.exp(-z) - anp.log(scale)

    eta, scale = np.random.default_rng(0).uniform([[-3], [0.2]], [[3], [2]], (2, 5000))
    law, expected = Scaled().law(eta, scale=scale), stats.gumbel_r(eta, scale)
    assert_allclose(law.mean(), expected.mean(), atol=1e-5)
    assert_allclose(law.variance(), expected.var(), rtol=1e-5)
    assert_allclose(law.quantile(0.95), expected.ppf(0.95), atol=1e-5)


def test_a_support_may_rest_on_an_input():
    rng = np.random.default_rng(0)
    eta, trials = rng.normal(size=2000), rng.integers(0, 4, 2000) ** 6
    law = tm.BetaBinomial(precision=1.5).law(eta, trials=trials)
    scipys = stats.betabinom(
        trials[:30], 1.5 * special.expit(eta[:30]), 1.5 * special.expit(-eta[:30])
    )
    assert_allclose(law.mean()[:30], scipys.mean(), rtol=1e-6)
    assert_allclose(law.quantile(0.8)[:30], scipys.ppf(0.8))


def test_a_law_with_no_mean_predicts_its_median_and_an_infinite_mean_is_infinite():
    class Cauchy(tm.Family):
        def log_density(self, y, eta):
            return -anp.log(np.pi * (1 + (y - eta) ** 2))

    class Lomax(tm.Family):
        def log_density(self, y, eta):
            return eta - (anp.exp(eta) + 1) * anp.log1p(y)

        def valid(self, y):
            return y >= 0

    assert_allclose(Cauchy().mean(np.array([-4.0, 2.0])), [-4, 2], rtol=1e-6)
    assert_allclose(Lomax().mean(np.log([0.7, 1.5])), [np.inf, 2], rtol=1e-6)


def test_a_cell_with_no_predictor_has_no_mean():
    assert_allclose(LogNormal(deviation=1).mean(np.array([np.nan, 0])), [np.nan, np.exp(0.5)])


def figures(name, seed, rank):
    """Return the worst relative error of a parameter, that of the total, and the coverage."""
    kind, parameters, centre, scipys = LAWS[name]
    rng = np.random.default_rng(seed)
    # These factors are bounded, so that no single cell holds much of the total.
    law = scipys(
        centre + 2 * np.einsum("ia,ja,ka->ijk", *(rng.uniform(-1, 1, (d, 2)) for d in SHAPE))
    )
    y, fresh = law.rvs(random_state=rng), law.rvs(random_state=rng)
    fit = tm.decompose(y, rank, family=kind())
    low, high = fit.interval()
    misses = [abs(getattr(fit.family, key) / value - 1) for key, value in parameters.items()]
    covered = np.mean((low <= fresh) & (fresh <= high))
    if kind.discrete:  # Without its ends, the interval must not cover too much.
        covered = np.clip(0.9, np.mean((low < fresh) & (fresh < high)), covered)
    return max(misses, default=0), abs(fit.predict().sum() / y.sum() - 1), covered


@pytest.mark.parametrize(
    ("name", "seeds"),
    [("inverse gamma", 1), *(pytest.param(name, 2, marks=pytest.mark.slow) for name in LAWS)],
)
def test_a_fit_recovers_the_parameters_and_the_total_and_covers(name, seeds):
    for seed in range(seeds):
        parameter, total, covered = figures(name, seed, "auto" if seed else 3)
        assert parameter < 0.1 and total < 0.03 and 0.87 < covered < 0.93


def test_intervals_widen_where_the_law_is_too_narrow():
    class Counts(tm.Family):
        discrete = True

        def log_density(self, y, eta):
            return y * eta - anp.exp(eta) - gammaln(y + 1)

        def valid(self, y):
            return y >= 0

    means, rng = np.exp(4 + 0.3 * signal((20, 18, 16), 2)), np.random.default_rng(0)
    y, fresh = (rng.negative_binomial(20, 20 / (20 + means)) for _ in range(2))
    low, high = tm.decompose(y, 3, family=Counts()).interval()
    assert 0.87 < np.mean((low <= fresh) & (fresh <= high)) < 0.93


def test_gross_outliers_spoil_neither_the_parameter_nor_the_intervals():
    rng, truth = np.random.default_rng(0), signal((20, 18, 16), 2)
    y, fresh = rng.gumbel(truth, 0.3), rng.gumbel(truth, 0.3)
    struck = rng.random(y.shape) < 0.05
    fit = tm.decompose(y + struck * rng.choice([-8, 12], y.shape), 2, family=Gumbel())
    low, high = fit.interval()
    assert fit.family.scale == pytest.approx(0.3, rel=0.05)
    assert 0.87 < np.mean((low <= fresh) & (fresh <= high)) < 0.93
    assert len(fit.outliers()) == pytest.approx(struck.sum(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_outliers_of_bounded_pull_do_not_set_the_first_scale(seed):
    rng, truth = np.random.default_rng(seed), 0.5 * signal((20, 18, 16), 2)
    y = rng.gumbel(truth, 0.3) + 1e4 * (rng.random(truth.shape) < 0.05)
    fit = tm.decompose(y, 2, family=Gumbel())
    assert fit.family.scale == pytest.approx(0.3, rel=0.06)
    assert np.std(fit.low_rank.to_dense() - truth) < 0.1


@pytest.mark.parametrize("size", [60, 1e4])
@pytest.mark.parametrize("name", ["Fisk", "Gumbel"])
def test_outliers_on_the_side_of_a_long_tail_do_not_raise_the_upper_limit(name, size):
    rng, truth = np.random.default_rng(5), 0.5 * signal((20, 18, 16), 2)
    law = stats.fisk(4, scale=np.exp(truth)) if name == "Fisk" else stats.gumbel_r(truth, 0.3)
    y = law.rvs(random_state=rng) + size * (rng.random(truth.shape) < 0.05)
    high = tm.decompose(y, 2, family=getattr(scipy_laws, name)()).interval(level=0.9)[1]
    assert law.sf(high).mean() == pytest.approx(0.05, abs=0.015)


def test_a_density_that_cancels_on_the_way_to_an_infinite_target_is_fitted():
    class LogSeries(tm.Family):
        discrete = True

        def log_density(self, y, eta):
            p = 1 / (1 + anp.exp(-eta))
            return y * anp.log(p) - anp.log(y) - anp.log(-anp.log(1 - p))

        def valid(self, y):
            return y >= 1

    truth = 1 + 0.6 * signal((24, 20, 16), 2).clip(-4, 4)
    y = stats.logser(1 / (1 + np.exp(-truth))).rvs(random_state=0)
    fit = tm.decompose(y, 3, family=LogSeries())
    assert np.std(fit.low_rank.to_dense() - truth) < 0.6 * np.std(truth)


def test_a_loss_that_predicts_a_few_percent_short_refuses():
    class LogNormal(scipy_laws.Amounts):
        def loss(self, y, eta):
            return (anp.log(y) - eta) ** 2 / 2

    y = np.random.default_rng(0).lognormal(0.3 * signal((24, 20, 16), 2), 0.35)
    with pytest.warns(tm.FitWarning, match="does not fix its mean"):
        tm.decompose(y, 2, family=LogNormal())


class Normal(tm.Family):
    scale = tm.Parameter(1.0, domain=POSITIVE)

    def log_density(self, y, eta):
        return -(((y - eta) / self.scale) ** 2) / 2 - anp.log(self.scale) - np.log(2 * np.pi) / 2


class NoConstant(Normal):
    def log_density(self, y, eta):
        return -((y - eta) ** 2) / 2


class NoScale(Normal):
    def log_density(self, y, eta):
        return -(((y - eta) / self.scale) ** 2) / 2 - np.log(2 * np.pi) / 2


class NotDiscrete(LAWS["geometric"][0]):
    discrete = False


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (NoConstant(), "NoConstant.log_density integrates to 2.507, and not to 1. Write every"),
        (NoScale(), "NoScale.log_density integrates to .*, and not to 1"),
        (NotDiscrete(), "if you set `discrete = True`"),
    ],
    ids=range(3),
)
def test_a_density_that_does_not_sum_to_one_is_refused(family, message):
    y = 1 + np.random.default_rng(0).poisson(2, (6, 5, 4))
    with pytest.raises(ValueError, match=message):
        tm.decompose(y, 1, family=family)
    with pytest.raises(ValueError, match=message):
        tm.check_family(family)


def test_a_discrete_law_refuses_fractions():
    with pytest.raises(ValueError, match=r"takes whole numbers, but cell \(0, 0\) holds 1.5"):
        tm.decompose(np.full((4, 3), 1.5), 1, family=LAWS["geometric"][0]())


def test_a_family_needs_a_formula():
    with pytest.raises(TypeError, match="must define log_density"):
        type("Empty", (tm.Family,), {})()


# A loss in place of a log density.


def gumbel_fit(loss, **members):
    rng, truth = np.random.default_rng(0), signal((20, 18, 16), 2)
    family = type("Own", (tm.Family,), {"loss": lambda self, y, eta: loss(y, eta), **members})
    y = rng.gumbel(truth)
    return tm.decompose(y, 2, family=family()), y


@pytest.mark.parametrize("constant", [0.0, 3.0])
def test_a_loss_that_fixes_its_law_predicts_the_mean(constant, tmp_path):
    fit, y = gumbel_fit(lambda y, eta: y - eta + anp.exp(eta - y) + constant)
    assert_allclose(fit.predict(), fit.low_rank.to_dense() + np.euler_gamma, atol=1e-6)
    expected = stats.gumbel_r.logpdf(y, fit.low_rank.to_dense()).sum()
    assert fit.log_likelihood(y) == pytest.approx(expected)
    fit.save(tmp_path / "fit")
    assert_allclose(tm.load(tmp_path / "fit", family=type(fit.family)()).predict(), fit.predict())


def test_a_loss_whose_derived_mean_is_wrong_refuses_to_predict(tmp_path):
    def loss(y, eta):  # The last term stands for one that a user has dropped.
        return y - eta + anp.exp(eta - y) + anp.sin(y)

    with pytest.warns(tm.FitWarning, match="does not fix its mean"):
        fit, y = gumbel_fit(loss)
    fit.save(tmp_path / "fit")
    loaded = tm.load(tmp_path / "fit", family=type(fit.family)())
    for view in (fit.predict, fit.interval, fit.confidence, fit.simulate, loaded.predict):
        with pytest.raises(ValueError, match=r"does not fix its mean.*log_density.*mean\(eta\)"):
            view()
    mended = gumbel_fit(loss, mean=lambda self, eta: eta + np.euler_gamma)[0]
    assert mended.predict().mean() == pytest.approx(y.mean(), abs=0.05)


def test_a_symmetric_loss_predicts_its_centre_under_any_noise():
    fit = gumbel_fit(lambda y, eta: anp.log1p(4 * (y - eta) ** 2))[0]
    assert_allclose(fit.predict(), fit.low_rank.to_dense(), atol=1e-6)
