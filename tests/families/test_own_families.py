"""Families as users write them: with inputs, a domain, a unit, or a fault."""

import copy
import json
import pickle
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import special

import tucker_manifold as tm
from tucker_manifold.families.mixed import Mixed
from tucker_manifold.families.registry import is_built_in
from tucker_manifold.families.state import alike, describe, restore
from tucker_manifold.families.working import best_constant, working_family


def own(loss, **members):
    """Return a family from plain functions and attributes."""
    members = {k: staticmethod(v) if callable(v) else v for k, v in members.items()}
    return type("Own", (tm.Family,), {"loss": staticmethod(loss), **members})()


class Trials(tm.Family):
    def loss(self, y, eta, trials):
        return trials * anp.logaddexp(0, eta) - y * eta


class Identity(tm.Family):
    domain = (0, np.inf)

    def loss(self, y, eta):
        return eta - y * anp.log(eta)


@dataclass
class Tobit(tm.Family):
    unit: float

    def loss(self, y, eta):
        return anp.where(y > 0, ((y - eta) / self.unit) ** 2 / 2, -norm.logcdf(-eta / self.unit))

    def mean(self, eta):
        return eta * norm.cdf(eta / self.unit) + self.unit * norm.pdf(eta / self.unit)


class Scaled(tm.Family):
    def __init__(self, link=anp.exp):
        self.link, self.factor, self.table, self.parts = link, None, np.zeros(2), (tm.Huber(), link)

    def loss(self, y, eta):
        return (y - (self.factor or 1.0) * self.link(eta)) ** 2


def test_everything_derived_takes_inputs():
    rng = np.random.default_rng(0)
    trials, eta = rng.integers(1, 60, (1, 40)), rng.normal(size=(50, 40))
    y = rng.binomial(trials, special.expit(eta)).astype(float)
    naive = own(lambda y, eta, trials: trials * anp.log(1 + anp.exp(eta)) - y * eta)
    calls = {"gradient": (y, eta), "curvature": (y, eta), "deviance": (y, eta)}
    for family in (Trials(), naive):
        assert family.input_names == {"trials": True}
        for method, arguments in (calls | {"target": (y,), "mean": (eta,)}).items():
            found, expected = (
                getattr(f, method)(*arguments, trials=trials, other=1.0)
                for f in (family, tm.Binomial())
            )
            assert_allclose(found, expected, atol=1e-6)
    assert own(lambda y, eta, k=2: (y - eta) ** k).input_names == {"k": False}
    with pytest.raises(ValueError, match=r"inputs=.*trials"):
        tm.check_family(Trials())


@pytest.mark.parametrize("unit", [1e-6, 1e3, 1e9])
@pytest.mark.slow
def test_the_working_family_and_the_check_follow_the_unit(unit):
    y = np.maximum(np.random.default_rng(0).normal(size=60), 0)
    plain, scaled = (working_family(Tobit(u), u * y, {}) for u in (1.0, unit))
    assert_allclose(scaled.bound, unit * plain.bound, rtol=1e-3)
    assert_allclose(scaled.initial(unit * y), unit * plain.initial(y), rtol=1e-3)
    assert_allclose(best_constant(scaled, unit * y, {}), unit * best_constant(plain, y, {}))
    assert tm.check_family(Tobit(unit), unit * y)
    wrong = own(lambda y, eta: (eta - y) ** 2, gradient=lambda y, eta: eta - y)
    with pytest.raises(ValueError, match="not the derivative"):
        tm.check_family(wrong, unit * y)


def test_a_logit_gets_the_usual_bound_and_built_in_families_stay_themselves():
    y, logit = np.arange(100.0) % 2, own(lambda y, eta: anp.logaddexp(0, eta) - y * eta)
    assert 20 <= working_family(logit, y, {}).bound <= 21
    for family in (tm.Gaussian(), tm.Bernoulli(), tm.Poisson(), tm.Huber(), tm.Binomial(3)):
        assert working_family(family, y, {}) is family


def test_the_best_constant_is_that_of_the_formula():
    rng = np.random.default_rng(0)
    y, weights, offset = rng.poisson(3, 500), rng.random(500), rng.normal(size=500)
    expected = np.log(weights @ y / (weights @ np.exp(offset)))
    assert_allclose(best_constant(tm.Poisson(), y, {}, weights, offset), expected)
    assert_allclose(best_constant(Identity(), 1e-7 * y, {}), 1e-7 * y.mean())
    assert best_constant(tm.Poisson(), 0 * y, {}) == -20


@pytest.mark.parametrize(
    "family",
    [Identity(), own(lambda y, p: -y * anp.log(p) - (1 - y) * anp.log(1 - p), domain=(0, 1))],
)
def test_the_working_loss_is_smooth_everywhere_and_least_inside_the_domain(family):
    responses = np.array([0.0, 0, 1])
    working, (low, high) = working_family(family, responses, {}), family.domain
    y, eta = responses[:, None], np.linspace(-2, 3, 5001) + 1e-4
    ahead, behind = working.loss(y, eta + 1e-7), working.loss(y, eta - 1e-7)
    assert_allclose(working.gradient(y, eta), (ahead - behind) / 2e-7, rtol=1e-4, atol=1e-6)
    assert (np.diff(working.gradient(y, eta)) > -1e-12).all()
    assert (working.loss(y, eta) >= working.saturated(y) - 1e-12).all()
    assert_allclose(working.loss(y, np.full(1, 0.1)), family.loss(y, np.full(1, 0.1)))
    for values in (working.target(y), working.initial(y), family.inside(eta)):
        assert ((low < values) & (values < high)).all()


def test_a_working_family_can_be_pickled():
    y = np.arange(5.0)
    working = working_family(Identity(), y, {})
    assert_allclose(pickle.loads(pickle.dumps(working)).loss(y, y - 2), working.loss(y, y - 2))


TABLE = np.ones((4, 5, 6))


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (own(lambda y, eta: eta - y * anp.log(eta)), "domain"),
        (own(lambda y, eta: eta - y * anp.log(anp.maximum(eta, 1e-9))), "domain"),
        (own(lambda y, eta: (eta - y) ** 2, domain=(1, 0)), "domain must be"),
        (own(lambda y, eta: TABLE * (eta - y) ** 2), "close over.*inputs="),
        (own(lambda y, eta: TABLE[:, :1, :1] * (eta - y) ** 2), "close over.*inputs="),
        (own(lambda y, eta: y * (anp.log(anp.exp(eta).sum(-1)) - eta)), "couples.*AutogradLoss"),
        (own(lambda y, eta: y * (anp.log(anp.exp(eta).sum(2)) - eta)), "couples.*AutogradLoss"),
    ],
)
def test_the_check_names_the_real_cause(family, message):
    with pytest.raises(ValueError, match=message):
        tm.check_family(family, [0.0, 1, 2, 3, 7])


@pytest.mark.parametrize("valid", [lambda y: y > 0, lambda y: y >= 0, lambda y: True])
def test_a_loss_that_is_even_in_the_response_predicts_a_positive_one(valid):
    rayleigh = own(lambda y, eta: 2 * eta + y**2 * anp.exp(-2 * eta) / 2, valid=valid)
    eta = np.linspace(-9, 9, 2000)
    assert_allclose(rayleigh.mean(eta), np.sqrt(2) * np.exp(eta), rtol=1e-6)


def test_a_loss_sees_only_valid_responses():
    edges = np.array([-50, -1, 0, 2, 50])

    def loss(y, eta):
        assert np.isin(y, range(4)).all()
        low, high = edges[y.astype(int)], edges[y.astype(int) + 1]
        return anp.logaddexp(0, eta - high) + anp.logaddexp(0, low - eta)

    family = own(loss, valid=lambda y: np.isin(y, range(4)))
    assert tm.check_family(family)
    means = family.mean(np.linspace(-9, 9, 2000))
    assert (np.diff(means) > 0).all()
    assert_allclose(means[[0, -1]], [0, 3], atol=0.01)
    assert_allclose(family.mean(np.array([-0.5, 1.0])), [1, 2])


def test_labels_of_either_sign_are_predicted_by_their_mean():
    family = own(lambda y, eta: anp.logaddexp(0, -y * eta), valid=lambda y: np.abs(y) == 1)
    eta = np.linspace(-5, 5, 11)
    assert_allclose(family.mean(eta), np.tanh(eta / 2), atol=1e-9)


@pytest.mark.parametrize("parent", [tm.Gaussian, tm.Poisson, tm.Bernoulli, tm.Gamma, tm.Huber])
def test_a_subclass_with_a_new_loss_derives_the_rest_from_it(parent):
    class Cubic(parent):
        def loss(self, y, eta):
            return anp.exp(3 * eta) / 3 - y * eta

    y, eta = np.ones(3), np.array([-1.0, -0.5, -0.1])
    assert tm.check_family(Cubic(), y)
    assert_allclose(Cubic().mean(eta), np.exp(3 * eta))
    assert_allclose(Cubic().curvature(y, eta), 3 * np.exp(3 * eta))
    assert type(Cubic().calibrate(y, eta)) is Cubic
    assert not is_built_in(Mixed(0, ["gaussian", Cubic()]))


def reloaded(family, given):
    description, arrays = describe(family)
    return restore(json.loads(json.dumps(description)), arrays, given)


def test_fitted_parameters_are_restored_onto_a_copy():
    given = Scaled(anp.sinh)
    fitted = copy.copy(given)
    fitted.factor, fitted.table, fitted.parts = 2.5, np.ones(3), (tm.Huber(delta=2.0), anp.sinh)
    for found in (
        reloaded(fitted, given),
        reloaded(Mixed(0, ["poisson", fitted]), Mixed(0, ["poisson", given])).families[1],
    ):
        assert (found.factor, found.link, found.parts) == (2.5, anp.sinh, fitted.parts)
        assert found.table.tolist() == [1, 1, 1]
        assert alike(found, fitted)
    assert given.factor is None
    assert not alike(given, fitted)
    for family in (fitted, Mixed(0, [fitted])):
        with pytest.raises(ValueError, match=r"your own family.*Pass it in"):
            reloaded(family, None)
    with pytest.raises(ValueError, match="the family Scaled, not with"):
        reloaded(fitted, Identity())


def test_descriptions_of_the_first_format_are_read():
    saved = {"name": "student_t", "parameters": {"degrees": 3.0, "scale": 0.5}}
    assert restore(saved, {}, None) == tm.StudentT(degrees=3, scale=0.5)
    assert restore({"class": "Tobit"}, {}, Tobit(4.0)) == Tobit(4.0)
