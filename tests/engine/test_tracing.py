"""A family written as its loss alone: traced, compiled, or refused."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.extend import defvjp, primitive
from autograd.scipy import special as asp
from numpy.testing import assert_allclose
from scipy import special, stats

import tucker_manifold as tm
from tucker_manifold.engine.tracer.derivatives import trigamma
from tucker_manifold.families.tracing import trace_of
from tucker_manifold.losses.passes import formula_for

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
    assert trace_of(family, {}) is not None
    slope = autograd.elementwise_grad(formula, 1)
    assert_allclose(family.gradient(y, eta), slope(y, eta), rtol=1e-9, atol=1e-12)
    curvature = autograd.elementwise_grad(slope, 1)(y, eta)
    assert_allclose(family.curvature(y, eta), curvature, rtol=1e-8, atol=1e-10)


def compiled_and_not(family, y, eta, monkeypatch, **inputs):
    """Return a family's cost and gradient from both passes, and whether the second was compiled."""
    monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", "always")
    loss, point = tm.EntrywiseLoss(y, family, inputs=inputs), tm.hosvd(eta, 2)
    states = [loss.evaluate_at(point) for loss.compiled in (False, True)]
    expected = family.loss(y, point.to_dense(), **inputs).sum()
    assert_allclose([state.cost for state in states], expected, rtol=1e-10)
    assert_allclose(states[0].parts[0], states[1].parts[0], atol=1e-9)
    return formula_for(loss, None) is not None


COUNTS = np.random.default_rng(0).poisson(2.0, (8, 9, 14)).astype(float)
PREDICTORS = signal(COUNTS.shape, 2) / 3


class InPlace(tm.Poisson):
    def gradient(self, y, eta):
        slope = alias = eta * 1.0
        np.exp(slope, out=slope)
        slope -= y
        return alias

    def curvature(self, y, eta):
        return np.exp(eta)


class IntoAnArray(InPlace):
    def gradient(self, y, eta):
        slope = np.empty(np.shape(eta))
        np.exp(eta, out=slope)
        return slope - y


class Misleading(InPlace):
    def gradient(self, y, eta):
        return np.exp(eta) - y if isinstance(eta, np.ndarray) else eta - y


@pytest.mark.parametrize(
    ("family", "compiles"), [(InPlace(), True), (IntoAnArray(), False), (Misleading(), False)]
)
def test_a_method_is_compiled_as_numpy_runs_it_or_not_at_all(family, compiles, monkeypatch):
    assert compiled_and_not(family, COUNTS, PREDICTORS, monkeypatch) == compiles


class Capped(tm.Family):
    def loss(self, y, eta, capped=True):
        either = (y > 1) + (y > 2)  # For NumPy, a sum of truth values is their union.
        tilt = eta * (y > 1) + eta * (y > 2) + eta * ~either
        return anp.where((eta > y) & capped, 0.1, 1.0) * (eta - y) ** 2 + tilt / 20


@pytest.mark.parametrize("inputs", [{}, {"capped": COUNTS > 1}], ids=["default", "input"])
def test_truth_values_behave_as_in_numpy(inputs, monkeypatch):
    slope = autograd.elementwise_grad(Capped().loss, 1)(COUNTS, PREDICTORS, **inputs)
    assert trace_of(Capped(), inputs) is not None
    assert_allclose(Capped().gradient(COUNTS, PREDICTORS, **inputs), slope, atol=1e-12)
    assert compiled_and_not(Capped(), COUNTS, PREDICTORS, monkeypatch, **inputs)


def test_powers_behave_as_in_numpy(monkeypatch):
    def formula(y, eta):
        signed, empty = (-1.0) ** y, (0 * y) ** y + (y - y) ** 0
        return (eta - signed - empty) ** anp.where(y > 1, 2, 4) + (eta - y) ** 6 / 1e4

    slope = autograd.elementwise_grad(formula, 1)(COUNTS, PREDICTORS)
    assert_allclose(family_of(formula).gradient(COUNTS, PREDICTORS), slope, rtol=1e-10)
    assert compiled_and_not(family_of(formula), COUNTS, PREDICTORS, monkeypatch)


def test_a_users_primitive_keeps_its_own_derivative(monkeypatch):
    @primitive
    def rounded(x):  # The derivative of its body is 0.
        return np.floor(np.exp(x) * 2.0**40) / 2.0**40

    defvjp(rounded, lambda value, x: lambda cotangent: cotangent * anp.exp(x))
    family = family_of(lambda y, eta: rounded(eta) - y * eta)
    assert_allclose(family.gradient(COUNTS, PREDICTORS), np.exp(PREDICTORS) - COUNTS)
    assert_allclose(family.curvature(COUNTS, PREDICTORS), np.exp(PREDICTORS))
    assert not compiled_and_not(family, COUNTS, PREDICTORS, monkeypatch)


def test_a_replay_leaves_its_arguments_alone_and_returns_whole_arrays():
    family, y, eta = family_of(lambda y, e: e * y), np.arange(3.0), np.ones((2, 1))
    loss, gradient = family.loss_and_gradient(y, eta)
    gradient += 1
    assert y.tolist() == [0, 1, 2]
    assert loss.shape == gradient.shape == family.curvature(y, eta).shape == (2, 3)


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


class Rates(tm.Family):
    domain = (0, np.inf)

    def loss(self, y, eta):
        return eta - y * anp.log(eta)


class Indexed(tm.Family):
    def loss(self, y, eta):
        return anp.reshape(anp.ravel(y - eta) ** 2, anp.shape(y - eta))


@pytest.mark.parametrize(
    ("family", "path"),
    [(BetaLoss(), "gets the compiled"), (Rates(), "traced, and runs"), (Indexed(), "autograd")],
)
def test_the_check_names_the_path(family, path, capsys):
    assert tm.check_family(family, [0.2, 0.5, 0.7])
    assert path in capsys.readouterr().out


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_poisson_from_its_loss_gives_the_built_in_fit(compiled, monkeypatch):
    monkeypatch.setattr("tucker_manifold.engine.kernels.policy.is_wanted", lambda work: compiled)
    rng, truth = np.random.default_rng(0), signal((24, 22, 20), 2) / 2
    counts = rng.poisson(np.exp(truth + 2 + 3 * (rng.random(truth.shape) < 0.02)))
    loss = tm.EntrywiseLoss(counts, PoissonLoss())
    assert (formula_for(loss, None) is not None) == compiled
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
