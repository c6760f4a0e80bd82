"""The standard errors of ``regress``: free parameters, and the meaning of a weight."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.base.model import GenericLikelihoodModel

import tucker_manifold as tm

TRUTH = np.array([0.2, 0.8, 0.5, -0.4, 0.3, 0.6])


def design(seed, count):
    """Return a generator, the tensors, a covariate, and all of them as one matrix."""
    rng = np.random.default_rng(seed)
    x, dose = rng.normal(0.5, 1, (count, 2, 2)), rng.random(count)
    return rng, x, dose, np.c_[np.ones(count), dose, x.reshape(count, -1)]


def estimates(model):
    errors = model.standard_errors
    values = np.r_[model.intercept, model.slopes, model.coefficient.to_dense().ravel()]
    return values, np.r_[errors.intercept, errors.slopes, errors.coefficient.ravel()]


# Each returns responses, the options of a fit, their log density, and the true free parameters.


def capped(rng, eta):
    y = np.minimum(rng.normal(eta, 2), -0.5)

    def density(eta, scale):
        return np.where(y < -0.5, stats.norm.logpdf(y, eta, scale), stats.norm.logsf(y, eta, scale))

    return y, {"family": tm.CensoredGaussian(upper=-0.5)}, density, [2.0]


def survival(rng, eta):
    times, ends = np.exp(eta) * rng.weibull(1.5, len(eta)), rng.uniform(0.1, 1.3, len(eta))
    y, seen = np.minimum(times, ends), times < ends

    def density(eta, shape):
        law = stats.weibull_min(shape, scale=np.exp(eta))
        return np.where(seen, law.logpdf(y), law.logsf(y))

    return y, {"family": "weibull", "inputs": {"event": seen}}, density, [1.5]


def inflated(rng, eta):
    y = rng.poisson(np.exp(eta)) * (rng.random(len(eta)) > 0.4)

    def density(eta, share):
        return np.log(share * (y == 0) + (1 - share) * stats.poisson.pmf(y, np.exp(eta)))

    return y, {"family": "zero_inflated_poisson"}, density, [0.4]


def shares(rng, eta):
    y = rng.beta(40 * special.expit(eta), 40 * special.expit(-eta))

    def density(eta, precision):
        return stats.beta.logpdf(y, precision * special.expit(eta), precision * special.expit(-eta))

    return y, {"family": "beta"}, density, [40.0]


def ratings(rng, eta):
    y = np.digitize(rng.logistic(eta, 0.3), [0, 0.9, 2.1])

    def density(eta, second, third):
        edges = np.array([-np.inf, 0, second, third, np.inf])
        return np.log(special.expit(edges[y + 1] - eta) - special.expit(edges[y] - eta))

    return y, {"family": "ordinal"}, density, [3.0, 7.0]


@pytest.mark.parametrize("draw", [capped, survival, inflated, shares, ratings])
def test_a_free_parameter_is_estimated_jointly_and_widens_the_errors(draw):
    rng, x, dose, matrix = design(0, 2000)
    y, options, density, free = draw(rng, matrix @ TRUTH)

    class Likelihood(GenericLikelihoodModel):
        def loglikeobs(self, values):
            return density(matrix @ values[:6], *values[6:])

    peer = Likelihood(y, matrix, extra_params_names=[f"free {k}" for k in range(len(free))])
    theirs = peer.fit(np.r_[TRUTH, free], method="bfgs", disp=False)
    values, errors = estimates(tm.regress(x, y, 2, covariates=dose, **options))
    own = slice(draw is ratings, 6)  # The cuts share the part of the intercept.
    assert np.abs((values - theirs.params[:6]) / theirs.bse[:6])[own].max() < 0.35
    # The peer has the observed information, and the family of counts has the expected one.
    assert_allclose(errors[own], theirs.bse[own], rtol=0.1 if draw is inflated else 0.05)


def test_a_given_shape_has_no_error():
    rng, x, dose, matrix = design(0, 500)
    y, options, _, _ = survival(rng, matrix @ TRUTH)
    options["family"] = tm.Weibull(shape=1.5)
    errors = estimates(tm.regress(x, y, 2, covariates=dose, **options))[1]
    events = 1.0 * options["inputs"]["event"]  # Their likelihood is Poisson's.
    theirs = sm.GLM(events, matrix, sm.families.Poisson(), offset=1.5 * np.log(y)).fit()
    assert_allclose(errors, theirs.bse / 1.5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("draw", [capped, survival])
def test_intervals_cover_where_most_responses_are_censored(draw):
    covered = []
    for seed in range(60):
        rng, x, dose, matrix = design(seed, 600)
        y, options, _, _ = draw(rng, matrix @ TRUTH)
        values, errors = estimates(tm.regress(x, y, 2, covariates=dose, **options))
        covered.append(np.abs(values - TRUTH) < 1.96 * errors)
    assert np.mean(covered, axis=0).min() >= 0.88 and np.mean(covered) < 0.975


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("rare", [[1], pytest.param([1, 2], marks=pytest.mark.slow)])
def test_a_fold_may_lack_an_ordinal_level(rare):
    y = np.r_[rare, np.zeros(15 - len(rare))]
    model = tm.regress(design(0, 15)[1], y, family="ordinal")
    assert model.family.levels == (0, *rare)


GLMS = {
    "gaussian": (sm.families.Gaussian(), lambda rng, eta: rng.normal(eta)),
    "poisson": (sm.families.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta - 1))),
    "bernoulli": (sm.families.Binomial(), lambda rng, eta: 1.0 * (rng.logistic(eta) > 1)),
}


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize("unit", [1e-6, 1, 50])
def test_a_weight_is_a_precision_in_any_unit(family, unit):
    rng, x, dose, matrix = design(0, 600)
    y, weights = GLMS[family][1](rng, matrix @ TRUTH), unit * rng.uniform(0.5, 2, 600)
    model = tm.regress(x, y, 2, family=family, covariates=dose, weights=weights)
    theirs = sm.GLM(y, matrix, GLMS[family][0], var_weights=weights / unit).fit(scale="X2")
    values, errors = estimates(model)
    assert_allclose(values, theirs.params, atol=1e-5)
    assert_allclose(errors, theirs.bse, rtol=0.12)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_mean_of_rows_with_their_number_as_its_weight_stands_for_them(family):
    rng, x, dose, matrix = design(0, 200)
    counts = rng.integers(20, 80, 200)
    rows = np.repeat(np.arange(200), counts)
    peer, draw = GLMS["bernoulli" if family == "binomial" else family]
    y = draw(rng, matrix[rows] @ TRUTH)
    theirs, means = sm.GLM(y, matrix[rows], peer).fit(), np.bincount(rows, y) / counts
    for weights, slack in ((counts, 1e-4), (counts / counts.sum(), 0.12)):
        model = tm.regress(x, means, 2, family=family, covariates=dose, weights=weights)
        assert_allclose(estimates(model)[0], theirs.params, atol=1e-5)
        assert_allclose(estimates(model)[1], theirs.bse, rtol=slack)


def test_the_labels_of_a_heavily_weighted_class_are_no_outliers():
    rng, x, _, matrix = design(0, 1500)
    y = rng.logistic(matrix @ TRUTH) > 4.5
    weights = np.where(y, 1 / y.mean(), 1.0)
    assert tm.regress(x, y, 2, family="bernoulli", weights=weights).outliers().empty


@pytest.mark.slow
def test_a_contrast_of_labels_is_centred_on_its_truth():
    truth, scores = np.outer([1, 1, 1, 0, 0, 0, 1, 1], [1, 1, 0, 0, 1, 1, 0, 1]) / 2, []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(400, 8, 8))
        model = tm.regress(x, rng.logistic(np.tensordot(x, truth)) > 0, 1, family="bernoulli")
        found = model.contrast(truth, level=0.9)
        scores.append(2 * (found.estimate - np.sum(truth**2)) / (found.high - found.low))
    assert abs(np.mean(scores)) < 0.2 and np.mean(np.abs(scores) < 1) > 0.85


def quantile_coverage(seed, side, rank, quantile, unevenness):
    """Return the share of 90% intervals that hold the entries, the intercept and the slope."""
    rng = np.random.default_rng(seed)
    x, dose = rng.normal(size=(400, side, side)), rng.normal(size=400)
    truth = rng.normal(size=(side, rank)) @ rng.normal(size=(rank, side))
    noise = rng.normal(-special.ndtri(quantile), 1, 400) * np.exp(unevenness * dose)
    y = np.tensordot(x, truth) + 0.5 * dose + noise
    model = tm.regress(x, y, rank, family=tm.Quantile(quantile), covariates=dose)
    values, errors = estimates(model)
    misses = np.abs(values - np.r_[0.0, 0.5, truth.ravel()])
    return np.mean(misses < stats.t.ppf(0.95, model.degrees_of_freedom) * errors)


@pytest.mark.parametrize(
    ("side", "rank", "quantile", "unevenness", "seeds"),
    [(6, 2, 0.9, 0.0, 20), pytest.param(3, 3, 0.1, 0.5, 100, marks=pytest.mark.slow)],
)
def test_a_far_quantile_is_covered(side, rank, quantile, unevenness, seeds):
    shares = [quantile_coverage(seed, side, rank, quantile, unevenness) for seed in range(seeds)]
    assert 0.85 < np.mean(shares) < 0.95


@pytest.mark.parametrize("unevenness", [0.0, 2.0])
def test_the_errors_of_a_quantile_are_koenkers_sandwich(unevenness):
    rng, x, dose, matrix = design(0, 8000)
    scales = np.exp(unevenness * dose)
    y = matrix @ TRUTH + scales * rng.normal(-special.ndtri(0.8), 1, 8000)
    densities = stats.norm.pdf(special.ndtri(0.8)) / scales
    inverse = np.linalg.inv(matrix.T * densities @ matrix)
    expected = np.sqrt(0.8 * 0.2 * np.diag(inverse @ matrix.T @ matrix @ inverse))
    errors = estimates(tm.regress(x, y, 2, family=tm.Quantile(0.8), covariates=dose))[1]
    assert_allclose(errors[1:], expected[1:], rtol=0.15)
    if not unevenness:
        assert_allclose(errors[1:], sm.QuantReg(y, matrix).fit(0.8).bse[1:], rtol=0.15)


@pytest.mark.slow
def test_the_intercept_of_a_quantile_is_covered_among_many_samples():
    scores = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(20_000, 2))
        model = tm.regress(x, rng.normal(x[:, 0]), 1, family=tm.Quantile(0.9))
        scores.append((model.intercept - special.ndtri(0.9)) / model.standard_errors.intercept)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3
