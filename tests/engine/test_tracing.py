"""A family written as its loss alone: traced, compiled, or refused."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy import special as asp
from numpy.testing import assert_allclose
from scipy import special, stats

import tucker_manifold as tm
from tucker_manifold.engine.tracer.tracing import traced, trigamma

from ..benchmarks.toolkit import BetaLoss, PoissonLoss
from ..planted import error, signal

FORMULAS = [
    lambda y, e: anp.exp(e) - y * e,
    lambda y, e: anp.logaddexp(0, e) - y * e + anp.log1p(e**2) / y,
    lambda y, e: anp.sqrt(1 + (y - e) ** 2) + anp.abs(y - e) ** 2.5 + (e - 9) ** -3,
    lambda y, e: anp.where(y > e, anp.square(y - e), anp.maximum(e - y, 0.3) ** 3),
    lambda y, e: anp.log(anp.cosh(y - e)) + anp.tanh(e) * anp.sinh(e) + anp.arctan(e * y),
    lambda y, e: anp.sin(e) * anp.cos(y * e) + anp.expm1(e / 3) + y**e + anp.minimum(e, y) ** 2,
    lambda y, e: asp.gammaln(y + anp.exp(e)) + asp.expit(e) + asp.erf(e) * asp.erfc(y - e),
    lambda y, e: asp.betaln(anp.exp(e), y) + asp.logit(asp.expit(e) / 2) + anp.clip(e, -1, 1) ** 2,
]


def family_of(formula):
    return type("Own", (tm.Family,), {"loss": lambda self, y, eta: formula(y, eta)})()


@pytest.mark.parametrize("formula", FORMULAS)
def test_traced_derivatives_are_autograds(formula):
    rng, family = np.random.default_rng(0), family_of(formula)
    y, eta = rng.uniform(0.2, 3, 200), rng.normal(size=200)
    assert traced(family.loss) is not None
    slope = autograd.elementwise_grad(formula, 1)
    assert_allclose(family.gradient(y, eta), slope(y, eta), rtol=1e-9, atol=1e-12)
    curvature = autograd.elementwise_grad(slope, 1)(y, eta)
    assert_allclose(family.curvature(y, eta), curvature, rtol=1e-8, atol=1e-10)


def test_trigamma_is_scipys():
    x = np.geomspace(1e-8, 1e8, 200)
    assert_allclose(trigamma(x), special.polygamma(1, x), rtol=1e-11)


def test_a_changed_parameter_is_seen():
    class Scaled(tm.Family):
        scale = 1.0

        def loss(self, y, eta):
            return (y - self.scale * eta) ** 2

    family, y = Scaled(), np.linspace(1, 2, 5000)
    assert_allclose(family.target(y), y, rtol=1e-6)
    family.scale = 2.0
    assert_allclose(family.target(y), y / 2, rtol=1e-6)


class Indexed(tm.Family):
    def loss(self, y, eta):
        return anp.reshape(anp.ravel(y - eta) ** 2, anp.shape(y - eta))


@pytest.mark.parametrize(
    ("family", "path"),
    [(PoissonLoss(), "compiled"), (BetaLoss(), "traced, and runs"), (Indexed(), "autograd")],
)
def test_the_check_names_the_path(family, path, capsys):
    assert tm.check_family(family, [0.2, 0.5, 0.7])
    assert path in capsys.readouterr().out


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_poisson_from_its_loss_gives_the_built_in_fit(compiled, monkeypatch):
    monkeypatch.setattr("tucker_manifold.engine.kernels.policy.repays", lambda work: compiled)
    rng, truth = np.random.default_rng(0), signal((24, 22, 20), 2) / 2
    counts = rng.poisson(np.exp(truth + 2 + 3 * (rng.random(truth.shape) < 0.02)))
    loss = tm.EntrywiseLoss(counts, PoissonLoss())
    assert (loss.fused(tm.hosvd(truth, 2)) is not None) == compiled
    own, built_in = (
        tm.decompose(counts, 2, family=f, offset=2.0) for f in (loss.family, "poisson")
    )
    assert error(own, built_in.low_rank.to_dense()) < 0.01
    assert abs(own.sparse.nnz - built_in.sparse.nnz) <= 5


class Angle(tm.Family):
    def loss(self, y, eta):
        return -anp.cos(y - eta)


class Censored(tm.Family):
    def loss(self, y, eta, event):
        z = 1.5 * (anp.log(y) - eta)
        return anp.exp(z) - event * z


@pytest.mark.slow
def test_absurd_predictions_are_refused_with_what_to_write():
    with pytest.raises(ValueError, match=r"angle.*mean\(eta\)"):
        tm.check_family(Angle(), np.linspace(-3, 3, 40))
    times, events = np.linspace(0.2, 4, 40), np.arange(40) % 2
    with pytest.raises(ValueError, match=r"censored.*mean\(eta\) and response_at"):
        tm.check_family(Censored(), times, inputs={"event": events})
    data = np.random.default_rng(0).weibull(1.5, (10, 10, 10)) * np.exp(signal((10, 10, 10), 1))
    inputs = {"event": data < 2}
    with pytest.warns(tm.FitWarning, match="censored"):
        tm.decompose(data.clip(max=2), 1, family=Censored(), inputs=inputs)


def covered(fit, fresh):
    low, high = fit.interval()
    return np.mean((low <= fresh) & (fresh <= high))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("precision", [5.0, 80.0])
@pytest.mark.slow
def test_beta_finds_its_precision(precision, seed, tmp_path):
    truth = signal((20, 20, 20), 2, seed) / 2
    law = stats.beta(precision * special.expit(truth), precision * special.expit(-truth))
    shares, fresh = law.rvs((2, *truth.shape), random_state=seed).clip(1e-12, 1 - 1e-12)
    tm.decompose(shares, "auto" if precision > 9 else 2, family="beta").save(tmp_path / "fit.npz")
    fit = tm.load(tmp_path / "fit.npz")
    assert fit.rank == (2, 2, 2) and error(fit, truth) < 0.6 / precision**0.5
    assert fit.family.precision == pytest.approx(precision, rel=0.08)
    assert covered(fit, fresh) == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [0.8, 3.0])
@pytest.mark.slow
def test_weibull_sees_through_censoring(shape, seed, tmp_path):
    truth = signal((20, 20, 20), 2, seed) / 2
    law = stats.weibull_min(shape, scale=np.exp(truth))
    times, fresh, ends = law.rvs((3, *truth.shape), random_state=seed)
    ends *= 2 ** (1 / shape)  # A third is censored.
    inputs = {"event": times <= ends}
    tm.decompose(np.minimum(times, ends), 2, family="weibull", inputs=inputs).save(tmp_path / "f")
    fit = tm.load(tmp_path / "f")
    assert fit.family.shape == pytest.approx(shape, rel=0.06)
    assert np.median(np.abs(fit.predict() / law.mean() - 1)) < 0.1 / shape
    assert covered(fit, fresh) == pytest.approx(0.9, abs=0.025)
