"""One conformance suite, run over every family."""

import math

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import tucker_manifold as tm

from ..planted import signal

SHAPE = (7, 8, 6)


class Gumbel(tm.Family):
    def loss(self, y, eta):
        return y - eta + anp.exp(eta - y)


# Each family, with the SciPy law whose negative log-density it is (times loss_scale).
LAWS = {
    "gaussian": (tm.Gaussian(), stats.norm),
    "logit": (tm.Bernoulli(scale=2), lambda eta: stats.bernoulli(special.expit(eta / 2))),
    "probit": (
        tm.Bernoulli(link="probit", scale=2),
        lambda e: stats.bernoulli(special.ndtr(e / 2)),
    ),
    "poisson": (tm.Poisson(intensity=3), lambda eta: stats.poisson(3 * np.exp(eta))),
    "binomial": (tm.Binomial(7), lambda eta: stats.binom(7, special.expit(eta))),
    "negative_binomial": (
        tm.NegativeBinomial(dispersion=0.5),
        lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta))),
    ),
    "zero_inflated_negative_binomial": (
        tm.ZeroInflatedNegativeBinomial(share=1e-14, dispersion=0.5),
        lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta))),
    ),
    "gamma": (tm.Gamma(), lambda eta: stats.expon(scale=np.exp(eta))),
    "student": (tm.StudentT(degrees=3, scale=0.7), lambda eta: stats.t(3, eta, 0.7)),
    "huber": (tm.Huber(delta=1e3), stats.norm),
    "quantile": (tm.Quantile(0.5, smoothing=1.0), lambda eta: stats.hypsecant(eta, 2.0)),
    "gumbel": (Gumbel(), stats.gumbel_r),
}


@pytest.fixture(params=LAWS)
def case(request):
    family, law = LAWS[request.param]
    eta = signal(SHAPE, 2) / 2
    return family, law, law(eta).rvs(random_state=0).astype(float), eta


def test_loss_is_the_negative_log_likelihood(case):
    family, law, y, eta = case
    log = [
        getattr(d, "logpmf" if hasattr(d.dist, "pmf") else "logpdf")(y)
        for d in (law(eta), law(eta + 0.7))
    ]
    rise = (family.loss(y, eta + 0.7) - family.loss(y, eta)) / (family.loss_scale or 1)
    assert_allclose(rise, log[0] - log[1], atol=1e-9)


def test_closed_forms_equal_what_the_loss_alone_gives(case):
    family, _, y, eta = case

    class Bare(tm.Family):
        def loss(self, y, eta):
            return family.loss(y, eta)

    assert tm.check_family(family)
    assert tm.check_family(Bare(), y)
    assert_allclose(Bare().gradient(y, eta), family.gradient(y, eta), atol=1e-10)
    assert_allclose(Bare().curvature(y, eta), family.curvature(y, eta), atol=1e-10)
    assert_allclose(Bare().target(y), family.target(y), atol=1e-7)
    assert_allclose(Bare().deviance(y, eta), family.deviance(y, eta), atol=2e-4)


def test_mean_is_the_response_that_the_predictor_fits(case):
    family, law, _, eta = case
    if isinstance(family, Gumbel):
        assert_allclose(family.mean(eta), eta, atol=1e-7)
    else:
        assert_allclose(family.mean(eta), law(eta).mean())


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.slow
def test_blocked_loss_equals_the_dense_formula(case, listed):
    family, _, y, _ = case
    rng, manifold = np.random.default_rng(0), tm.TuckerManifold(SHAPE, 2)
    mask = rng.random(SHAPE) < (0.15 if listed else 0.8)
    weights, offset = rng.uniform(0, 2, (8, 1)), rng.normal(size=6) / 4
    options = {"weights": weights, "offset": offset, "ridge": 0.3}
    data = tm.Observations(mask.nonzero(), y[mask], SHAPE) if listed else np.where(mask, y, np.nan)
    loss, point = tm.EntrywiseLoss(data, family, **options), manifold.random_point()
    dense = tm.AutogradLoss(
        lambda x: anp.sum(mask * weights * family.loss(y, x + offset)) + 0.15 * anp.sum(x**2)
    )
    x, v = point.to_dense(), manifold.random_tangent_vector(point)
    assert_allclose(loss.value(x), dense.value(x))
    assert_allclose(loss.euclidean_gradient(x), dense.euclidean_gradient(x), atol=1e-12)
    assert_allclose(loss.euclidean_hessian(x, y), dense.euclidean_hessian(x, y), atol=1e-10)
    ours, theirs = loss.problem(manifold), dense.problem(manifold)
    assert_allclose(ours.cost(point), theirs.cost(point))
    gap = ours.riemannian_hessian(point, v) - theirs.riemannian_hessian(point, v)
    assert manifold.norm(point, gap) < 1e-8
    assert tm.check_gradient(ours)
    assert tm.check_hessian(ours)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_extreme_logits_stay_finite_and_accurate(link):
    family, y, eta = (
        tm.Bernoulli(link=link),
        np.array([0.0, 1, 0, 1]),
        np.array([800.0, -800, -800, 800]),
    )
    wrong = 800 if link == "logit" else -special.log_ndtr(-800)
    assert_allclose(family.loss(y, eta), [wrong, wrong, 0, 0], atol=1e-200)
    assert_allclose(np.abs(family.gradient(y, eta)[:2]), 1 if link == "logit" else 800, rtol=1e-5)
    assert np.isfinite(family.curvature(y, eta)).all()


@pytest.mark.parametrize(
    ("family", "bad"), [("bernoulli", -1), ("bernoulli", 0.5), ("poisson", -2)]
)
def test_impossible_responses_name_the_family_and_cell_unless_hidden(family, bad):
    y = np.ones(SHAPE)
    y[2, 3, 4] = bad
    with pytest.raises(ValueError, match=rf"(?i){family}.*\(2, 3, 4\) holds {bad}"):
        tm.EntrywiseLoss(y, family)
    assert np.isfinite(tm.EntrywiseLoss(y, family, mask=y != bad).value(0 * y))


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda y, eta: math.exp(eta) - y * eta, "autograd.numpy"),
        (lambda y, eta: np.asarray(eta - y, dtype=float) ** 2, "autograd.numpy"),
        (lambda y, eta: (eta - y) ** 2 if eta > y else y - eta, "anp.where"),
        (lambda y, eta: (eta - y) ** 2 + anp.sqrt(eta * 0), "gradient is nan"),
        (lambda y, eta: anp.sum((eta - y) ** 2), "one value a cell"),
        (lambda y, eta: -((eta - y) ** 2), "sign"),
    ],
)
def test_a_faulty_family_is_caught_before_fitting(loss, message):
    family = type("Faulty", (tm.Family,), {"loss": staticmethod(loss)})()
    for use in (tm.check_family, lambda f: tm.decompose(signal(SHAPE, 2), 2, family=f)):
        with pytest.raises(ValueError, match=message):
            use(family)


def test_a_subclass_with_a_new_loss_loses_the_closed_forms_of_the_old():
    class Halved(tm.Gaussian):
        def loss(self, y, eta):
            return (y - 2 * eta) ** 2

    truth = signal(SHAPE, 2)
    fit = tm.decompose(truth, 2, family=Halved())
    assert_allclose(fit.low_rank.to_dense(), truth / 2, atol=1e-4)
    assert_allclose(fit.predict(), truth, atol=1e-4)


def test_closed_forms_of_your_own_left_stale_are_caught():
    class Squared(tm.Family):
        def loss(self, y, eta):
            return (y - eta) ** 2 / 2

        def gradient(self, y, eta):
            return eta - y

    class Doubled(Squared):
        def loss(self, y, eta):
            return (y - eta) ** 2

    with pytest.raises(ValueError, match="not the derivative"):
        tm.EntrywiseLoss(np.ones(SHAPE), Doubled())


@pytest.mark.slow
def test_a_family_never_sees_hidden_values():
    class Guarded(Gumbel):
        def loss(self, y, eta):
            assert np.all(np.abs(y) < 1e8)
            return super().loss(y, eta)

        def mean(self, eta):
            return eta + 0.2 * np.euler_gamma

    truth = signal((12, 13, 14), 2)
    mask = np.random.default_rng(0).random(truth.shape) < 0.7
    y = np.where(mask, stats.gumbel_r(truth, 0.2).rvs(random_state=0), 1e9)
    assert tm.decompose(y, 2, family=Guarded(), mask=mask).converged


def test_huber_tails_and_other_quantiles_follow_their_formulas():
    residuals = np.linspace(-9, 9, 31)
    assert_allclose(tm.Huber(delta=2).loss(residuals, 0 * residuals), special.huber(2, residuals))
    pinball = np.maximum(0.8 * residuals, -0.2 * residuals)
    assert_allclose(tm.Quantile(0.8, smoothing=1e-6).loss(residuals, 0.0), pinball, atol=1e-5)
    assert tm.check_family(tm.Huber(delta=0.5))
    assert tm.check_family(tm.Quantile(0.8))


@pytest.mark.parametrize(
    ("loss", "mean"),
    [
        (lambda y, eta: anp.exp(eta) - y * eta, np.exp),
        (lambda y, eta: anp.logaddexp(0, eta) - y * eta, special.expit),
        (lambda y, eta: (anp.log(y) - eta) ** 2, np.exp),
        (lambda y, eta: y / anp.exp(eta) + eta, np.exp),
    ],
)
def test_the_inverse_link_is_derived_from_the_loss(loss, mean):
    family = type("Own", (tm.Family,), {"loss": staticmethod(loss)})()
    for eta in (np.linspace(-12, 12, 3000), np.array([0.3, -1.0])):
        assert_allclose(family.mean(eta), mean(eta), rtol=1e-6)
