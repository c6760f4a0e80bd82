"""Ordinal, Tweedie, zero-inflated, censored, binomial with trials, and Mixed."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.metrics import mean_tweedie_deviance

import tucker_manifold as tm
from tucker_manifold.data.labelled import Labels
from tucker_manifold.families.censored import CensoredGaussian
from tucker_manifold.families.mixed import Mixed
from tucker_manifold.families.ordinal import Ordinal
from tucker_manifold.families.registry import as_family, is_built_in
from tucker_manifold.families.state import alike, describe, restore
from tucker_manifold.families.tweedie import Tweedie
from tucker_manifold.families.working import working_family
from tucker_manifold.families.zero_inflated import ZeroInflatedPoisson

CUTS, LEVELS = np.array([-1.0, 0.5, 1.2, 3.0]), np.array([1.0, 2, 3, 4, 6])


def draw_ordinal(eta, rng):
    return LEVELS[np.searchsorted(CUTS, rng.logistic(eta))]


def draw_tweedie(eta, rng, power=1.4, dispersion=0.8):
    mean = np.exp(eta)
    events = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    size = dispersion * (power - 1) * mean ** (power - 1)
    return rng.gamma(events * (2 - power) / (power - 1), size)


def draw_inflated(eta, rng):
    return rng.poisson(np.exp(eta)) * (rng.random(eta.shape) > 0.3) * 1.0


def draw_censored(eta, rng):
    return rng.normal(eta, 0.5).clip(-0.3, 1.5)


def ordinal_law(y, eta):
    edges, k = np.array([-np.inf, *CUTS, np.inf]), np.searchsorted(LEVELS, y)
    return np.log(stats.logistic.cdf(edges[k + 1], eta) - stats.logistic.cdf(edges[k], eta))


def inflated_law(y, eta):
    return np.log(0.3 * (y == 0) + 0.7 * stats.poisson.pmf(y, np.exp(eta)))


def censored_law(y, eta):
    law = stats.norm(eta, 0.5)
    return np.select([y == -0.3, y == 1.5], [law.logcdf(y), law.logsf(y)], law.logpdf(y))


# The true family, the same with its parameter free, that parameter, and a sampler.
CASES = {
    "ordinal": (Ordinal(levels=LEVELS, cuts=CUTS), Ordinal(), "cuts", draw_ordinal),
    "tweedie": (Tweedie(power=1.4, dispersion=0.8), Tweedie(power=1.4), "dispersion", draw_tweedie),
    "inflated": (ZeroInflatedPoisson(share=0.3), ZeroInflatedPoisson(), "share", draw_inflated),
    "censored": (
        CensoredGaussian(lower=-0.3, upper=1.5, scale=0.5),
        CensoredGaussian(lower=-0.3, upper=1.5),
        "scale",
        draw_censored,
    ),
}


def sample(name, count):
    rng = np.random.default_rng(0)
    eta = rng.normal(0.5, 1, count)
    return CASES[name][3](eta, rng), eta


@pytest.mark.parametrize(
    ("name", "law"),
    [("ordinal", ordinal_law), ("inflated", inflated_law), ("censored", censored_law)],
)
def test_loss_is_the_negative_log_likelihood(name, law):
    family, (y, eta) = CASES[name][0], sample(name, 300)
    rise = family.loss(y, eta + 0.7) - family.loss(y, eta)
    assert_allclose(rise, law(y, eta) - law(y, eta + 0.7), atol=1e-9)


def test_tweedie_deviance_is_that_of_scikit_learn():
    y, eta = sample("tweedie", 300)
    expected = mean_tweedie_deviance(y, np.exp(eta), power=1.4)
    assert_allclose(Tweedie(power=1.4).deviance(y, eta).mean(), expected)


@pytest.mark.parametrize("name", CASES)
def test_closed_forms_equal_what_the_loss_alone_gives(name):
    (family, free, _, _), (y, eta) = CASES[name], sample(name, 200)

    class Bare(tm.Family):
        def loss(self, y, eta):
            return family.loss(y, eta)

    assert tm.check_family(family, y)
    assert tm.check_family(free, y)
    assert_allclose(Bare().gradient(y, eta), family.gradient(y, eta), atol=1e-10)
    assert_allclose(Bare().curvature(y, eta), family.curvature(y, eta), atol=1e-10)
    assert_allclose(Bare().target(y), family.target(y), atol=1e-7)
    assert_allclose(Bare().deviance(y, eta), family.deviance(y, eta), atol=2e-4)


@pytest.mark.parametrize("name", CASES)
def test_mean_is_the_mean_of_draws(name):
    family, _, _, draw = CASES[name]
    eta = np.array([-0.8, 0.3, 1.7])
    draws = draw(np.tile(eta, (100_000, 1)), np.random.default_rng(0))
    assert (np.abs(family.mean(eta) - draws.mean(axis=0)) < 4 * stats.sem(draws)).all()


@pytest.mark.parametrize("name", CASES)
def test_calibration_finds_the_parameter_and_survives_json(name):
    family, free, parameter, _ = CASES[name]
    fitted = free.calibrate(*sample(name, 30_000))
    assert_allclose(getattr(fitted, parameter), getattr(family, parameter), rtol=0.05)
    assert free.calibrates
    assert not fitted.calibrates
    description, arrays = describe(fitted)
    assert restore(json.loads(json.dumps(description)), arrays, None) == fitted
    assert type(as_family(description["name"])) is type(free)


@pytest.mark.parametrize("name", ["tweedie", "censored"])
def test_outliers_do_not_inflate_the_noise_that_would_hide_them(name):
    (family, free, parameter, _), (y, eta) = CASES[name], sample(name, 30_000)
    if name == "tweedie":
        y[::30] += 100
    else:
        y[::30], eta[::30] = 1.5, -20
    fitted = free.calibrate(y, eta)
    assert_allclose(getattr(fitted, parameter), getattr(family, parameter), rtol=0.05)


def test_cuts_maximise_the_likelihood():
    y, eta = sample("ordinal", 5000)

    def cost(cuts):
        edges, k = np.array([-np.inf, *np.sort(cuts), np.inf]), np.searchsorted(LEVELS, y)
        return -np.log(special.expit(edges[k + 1] - eta) - special.expit(edges[k] - eta)).mean()

    best = optimize.minimize(cost, CUTS).x
    assert_allclose(Ordinal().calibrate(y, eta).cuts, best, atol=0.01)
    assert_allclose(Ordinal().calibrate(y, eta + 50).cuts, best + 50, atol=0.01)


def test_ordinal_probabilities_follow_the_law_and_unseen_levels_keep_a_chance():
    y, eta = sample("ordinal", 500)
    chances = CASES["ordinal"][0].probabilities(eta)
    assert_allclose(chances, np.exp(ordinal_law(LEVELS, eta[:, None])))
    wider = Ordinal(levels=range(8)).calibrate(y, eta).probabilities(eta).mean(axis=0)
    assert ((wider[[0, 5, 7]] > 0) & (wider[[0, 5, 7]] < 0.005)).all()


def test_binomial_takes_trials_for_each_cell_and_none_at_all():
    rng = np.random.default_rng(0)
    trials, eta = rng.integers(0, 9, 200), rng.normal(size=200)
    y, family = rng.binomial(trials, special.expit(eta)), tm.Binomial()
    best = stats.binom.logpmf(y, trials, y / np.maximum(trials, 1))
    expected = 2 * (best - stats.binom.logpmf(y, trials, special.expit(eta)))
    assert_allclose(family.deviance(y, eta, trials=trials), expected, atol=1e-12)
    assert_allclose(family.mean(eta, trials=trials), trials * special.expit(eta))
    assert tm.check_family(family, y, inputs={"trials": trials})
    assert not family.valid(trials + 1, trials=trials).any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Tweedie(power=2), "between 1 and 2"),
        (lambda: ZeroInflatedPoisson(share=1), "between 0 and 1"),
        (lambda: CensoredGaussian(lower=2, upper=1), "below upper"),
        (lambda: Ordinal(levels=[2, 1]), "increasing"),
        (lambda: Ordinal(levels=[1, 2], cuts=[0, 1]), "3 values"),
        (lambda: Ordinal().guess_parameters(np.arange(999.0)), "the data has 999"),
        (lambda: Mixed(0, "gaussian"), "one family a slice"),
        (lambda: Mixed(0, ["gaussian", "nothing"]), "Unknown family"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_mixed_matches_families_to_slices_by_place_or_label():
    labels = Labels({"who": [0, 1], "what": ["a", "b", "c"]})
    mapped = Mixed("what", {"c": "poisson", "a": "gaussian", "b": "bernoulli"})
    mode, members = mapped.slice_inputs(labels)["member"]
    assert mode == 1
    assert [mapped.families[k] for k in members] == [tm.Gaussian(), tm.Bernoulli(), tm.Poisson()]
    assert mapped.valid(np.full(3, 2.0), member=members).tolist() == [True, False, True]
    assert "in slices b (Bernoulli)" in mapped.support
    assert is_built_in(mapped)
    for families, message in [
        (["gaussian"] * 2, "2 families.*3 slices"),
        ({"a": "gaussian", "b": "gaussian"}, r"no family for \['c'\]"),
        ({"z": "gaussian"}, "no label 'z'"),
    ]:
        with pytest.raises(ValueError, match=message):
            Mixed("what", families).slice_inputs(labels)


def test_mixed_estimates_each_slice_in_its_own_unit_despite_outliers():
    rng = np.random.default_rng(0)
    member = np.repeat(np.arange(5), 4000)
    eta = rng.normal(size=len(member)) * np.array([1e-3, 1e3, 1, 1, 1])[member]
    y = eta + rng.normal(size=len(member)) * np.array([2e-4, 500, 0, 0, 3])[member]
    y = np.where(member == 3, rng.random(len(y)) < special.expit(eta), y)
    y[:8000:100] = 1e9
    free = Mixed(0, ["gaussian", "gaussian", "gaussian", "bernoulli", "huber"])
    fitted = free.calibrate(y, eta, member=member)
    assert_allclose(np.sqrt(fitted.dispersions), [2e-4, 500, 1e-3, 1, 3], rtol=0.08)
    assert_allclose(fitted.families[4].delta, 3 * 1.345, rtol=0.08)
    second = member == 1
    expected = (y - eta)[second] ** 2 / fitted.dispersions[1]
    assert_allclose(fitted.deviance(y, eta, member=member)[second], expected)
    first = working_family(free, y, {"member": member})
    assert_allclose(np.sqrt(first.dispersions[:2]), [1e-3, 1118], rtol=0.08)
    assert first.bounds(member=np.arange(5)).tolist() == [np.inf] * 3 + [20, np.inf]
    assert alike(fitted, free.calibrate(y[1:], eta[1:], member=member[1:]))
    assert not alike(fitted, first)
