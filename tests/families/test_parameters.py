"""A ``Parameter`` is estimated, kept, saved and reported."""

import copy
import pickle
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special, stats

import tucker_manifold as tm

from ..planted import signal
from .scipy_laws import POSITIVE, Gumbel, InverseGamma

SHAPE = (20, 18, 16)


class Consul(tm.Family):
    discrete = True
    excess = tm.Parameter(0.1, domain=(0, 1))

    def log_density(self, y, eta):
        total = anp.exp(eta) + self.excess * y
        return eta + (y - 1) * anp.log(total) - total - gammaln(y + 1)

    def valid(self, y):
        return y >= 0


def consul(eta, excess, rng):
    """The whole progeny of a Poisson number of founders, each with Poisson offspring."""
    total = born = rng.poisson(np.exp(eta))
    while born.any():
        born = rng.poisson(excess * born)
        total = total + born
    return total


def reported(fit):
    """Return the estimates and the standard errors of a summary, by name."""
    (table,) = (own for title, own in fit.summary().tables.items() if title.startswith("Param"))
    return {name: (float(value), error) for name, value, error in zip(*table.values(), strict=True)}


def test_a_parameter_is_estimated_or_held_and_is_saved(tmp_path):
    y = consul(1.5 + 0.4 * signal(SHAPE, 2), 0.4, np.random.default_rng(0))
    given = Consul()
    fit = tm.decompose(y, 3, family=given)
    assert fit.family.excess == pytest.approx(0.4, rel=0.05) and given.excess == 0.1
    assert fit.predict().sum() == pytest.approx(y.sum(), rel=0.01)
    assert 0.002 < float(reported(fit)["excess"][1]) < 0.02
    fit.save(tmp_path / "fit")
    loaded = tm.load(tmp_path / "fit", family=Consul())
    assert reported(loaded) == reported(fit)
    assert_allclose(loaded.interval(), fit.interval())
    assert tm.decompose(y, 3, family=Consul(excess=0.3)).family.excess == 0.3


@pytest.mark.slow
def test_the_standard_error_is_that_of_the_estimate_where_it_moves_the_mean():
    scores = []
    for seed in range(30):
        eta, rng = 3 + 0.5 * signal((16, 14, 12), 1, seed), np.random.default_rng(seed)
        fit = tm.decompose(np.exp(eta) / rng.gamma(8, size=eta.shape), 2, family=InverseGamma())
        scores.append((fit.family.shape - 8) / float(reported(fit)["shape"][1]))
    assert abs(np.mean(scores)) < 0.6 and 0.7 < np.std(scores) < 1.35


def test_the_estimate_allows_for_the_degrees_of_freedom():
    class Normal(tm.Family):
        scale = tm.Parameter(domain=POSITIVE)

        def log_density(self, y, eta):
            return -(((y - eta) / self.scale) ** 2) / 2 - anp.log(self.scale * np.sqrt(2 * np.pi))

    ratios = []
    for seed in range(3):
        rng, truth = np.random.default_rng(seed), signal((24, 20), 3, seed)
        noise = rng.normal(0, 0.05, truth.shape)
        ratios.append(tm.decompose(truth + noise, 3, family=Normal()).family.scale / noise.std())
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)  # Without it, they would be 0.86.


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_a_first_value_in_another_unit_does_no_harm(unit):
    y = unit * np.random.default_rng(0).gumbel(signal(SHAPE, 2), 0.3)
    assert tm.decompose(y, 2, family=Gumbel()).family.scale == pytest.approx(0.3 * unit, rel=0.05)


def genes(spread, shape=(14, 12, 30), seed=0):
    rng = np.random.default_rng(seed)
    dispersions = 0.2 * np.exp(spread * rng.normal(size=shape[-1]))
    means = np.exp(3 + 0.5 * signal(shape, 2, seed))
    y = rng.negative_binomial(1 / dispersions, 1 / (1 + dispersions * means))
    labels = dict(zip(("cell", "day", "gene"), map(np.arange, shape), strict=True))
    return tm.Labelled(y, labels), dispersions


def test_each_slice_gets_its_own_value(tmp_path):
    data, dispersions = genes(1.0)
    fit = tm.decompose(data, 3, family=tm.NegativeBinomial(dispersion=tm.Parameter(per="gene")))
    errors = np.array([float(error) for _, error in reported(fit).values()])
    scores = (fit.family.dispersion - dispersions) / errors
    assert np.std(np.log(fit.family.dispersion / dispersions)) < 0.25 and 0.6 < scores.std() < 1.5
    low, high = map(np.asarray, fit.interval())
    covered = np.mean((low <= data.data) & (data.data <= high), axis=(0, 1))
    assert covered[dispersions.argsort()[-5:]].mean() == pytest.approx(0.92, abs=0.035)
    assert np.std(fit.residuals(data).data) == pytest.approx(1, abs=0.03)
    fit.save(tmp_path / "fit")
    assert tm.load(tmp_path / "fit").family == fit.family
    assert_allclose(
        fit.transform(data.data[..., :3], "gene"), fit.low_rank.factors[2][:3], atol=0.05
    )


def test_values_that_do_not_differ_are_shrunk_together():
    fit = tm.decompose(genes(0.0)[0], 3, family=tm.NegativeBinomial(dispersion=tm.Parameter(per=2)))
    assert np.std(np.log(fit.family.dispersion)) < 0.05  # Each gene alone would give 0.14.
    assert fit.family.dispersion.mean() == pytest.approx(0.2, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("family", [Consul, tm.NegativeBinomial, tm.BetaBinomial])
def test_a_value_for_each_slice_keeps_the_compiled_pass(family, monkeypatch):
    name = {Consul: "excess", tm.NegativeBinomial: "dispersion"}.get(family, "precision")
    data, inputs = genes(0.7)[0], {"trials": 5000} if family is tm.BetaBinomial else None
    family, fits = family(**{name: tm.Parameter(per="gene")}), []
    for choice in ("never", "always"):
        monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", choice)
        fits.append(tm.decompose(data, 3, family=family, inputs=inputs))
    assert tm.EntrywiseLoss(data, fits[1].family, inputs=inputs).traits.formula is not None
    assert_allclose(fits[0].predict().data, fits[1].predict().data, rtol=1e-3)


@pytest.mark.parametrize("per", [None, 0])
def test_a_parameter_over_fibres(per):
    rng, shares = np.random.default_rng(0), special.softmax(0.7 * signal((6, 60, 6), 2), axis=-1)
    precisions = np.geomspace(5, 80, 6)[:, None, None] if per == 0 else 20
    drawn = rng.gamma(precisions * shares)
    y = rng.multinomial(400, drawn / drawn.sum(axis=-1, keepdims=True))
    fit = tm.decompose(y, 2, family=tm.DirichletMultinomial(2, precision=tm.Parameter(per=per)))
    assert_allclose(fit.family.precision, np.ravel(precisions), rtol=0.3 if per == 0 else 0.1)
    assert len(reported(fit)) == np.size(precisions) and len(fit.outliers()) <= 6
    assert np.std(fit.residuals(y)) == pytest.approx(0.97, abs=0.05)


def test_regress_gives_each_response_its_own_value():
    rng, dispersions = np.random.default_rng(0), np.array([0.05, 0.3, 1.5])
    x = rng.normal(size=(600, 4))
    means = np.exp(2 + x @ rng.normal(0, 0.2, (4, 3)))
    y = rng.negative_binomial(1 / dispersions, 1 / (1 + dispersions * means))
    fit = tm.regress(x, y, 3, family=tm.NegativeBinomial(dispersion=tm.Parameter(per=1)))
    assert_allclose(fit.family.dispersion, dispersions, rtol=0.3)
    assert_allclose(np.log(fit.predict(x) / means).std(axis=0), 0, atol=0.15)


def ordinary(name, rng):
    """Return covariates, responses, statsmodels' fit, and its parameters as we state them."""
    sm, count = pytest.importorskip("statsmodels.api"), 400
    from statsmodels.othermod.betareg import BetaModel
    from statsmodels.tools.numdiff import approx_hess

    x = rng.normal(size=(count, 3, 2))
    z = sm.add_constant(x.reshape(count, -1))
    eta, kept = z @ np.append(1.2, rng.normal(0, 0.25, 6)), rng.random(count) > 0.3
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(eta)))
    of_share = [(0, special.expit, lambda v: special.expit(v) * special.expit(-v))]
    as_it_is = [(-1, lambda v: v, lambda v: 1)]
    model, y, own = {
        "negative_binomial": (sm.NegativeBinomial, counts, as_it_is),
        "zero_inflated_poisson": (
            sm.ZeroInflatedPoisson,
            kept * rng.poisson(np.exp(eta)),
            of_share,
        ),
        "zero_inflated_negative_binomial": (
            sm.ZeroInflatedNegativeBinomialP,
            kept * counts,
            of_share + as_it_is,
        ),
        "beta": (
            BetaModel,
            rng.beta(9 * special.expit(eta), 9 * special.expit(-eta)),
            [(-1, np.exp, np.exp)],
        ),
    }[name]
    peer = model(y, z).fit(disp=0, maxiter=500, gtol=1e-7)
    # Its analytic Hessian of the zero-inflated Poisson law is 2% off that of its own likelihood.
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(peer.params, peer.model.loglike))))
    parameters = [
        (value(peer.params[k]), slope(peer.params[k]) * errors[k]) for k, value, slope in own
    ]
    places = np.arange(7) + ("zero" in name)
    return x, y, peer.params[places], errors[places], parameters


@pytest.mark.parametrize(
    "name",
    ["negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial", "beta"],
)
def test_at_full_rank_regress_agrees_with_statsmodels(name):
    x, y, effects, errors, parameters = ordinary(name, np.random.default_rng(0))
    fit = tm.regress(x, y, 2, family=name)
    ours, own = np.append(fit.intercept, fit.coefficient.to_dense()), fit.standard_errors
    assert_allclose((ours - effects) / errors, 0, atol=0.03)
    assert_allclose(np.append(own.intercept, own.coefficient), errors, rtol=0.01)
    found = [(value, float(error)) for value, error in reported(fit).values()]
    assert_allclose(found, parameters, rtol=0.01)


class Shifted(Gumbel):
    shift = tm.Parameter(0.0)

    def log_density(self, y, eta):
        return super().log_density(y, eta + self.shift)


class Scaled(Gumbel):
    gain = tm.Parameter(1.0, domain=POSITIVE)

    def log_density(self, y, eta):
        return super().log_density(y, self.gain * eta)


class Spare(Gumbel):
    unused = tm.Parameter(0.5, domain=(0, 1))


@pytest.mark.parametrize(
    ("family", "name"), [(Shifted, "shift"), (Scaled, "gain"), (Spare, "unused")]
)
def test_a_parameter_that_the_data_cannot_identify_is_named(family, name):
    rng, truth = np.random.default_rng(0), 3 + signal((14, 12, 10), 1)
    with pytest.warns(tm.FitWarning, match=f"cannot identify the parameter '{name}'") as caught:
        fit = tm.decompose(rng.gumbel(truth, 0.3), 2, family=family())
    assert len(caught) == 1 and reported(fit)[name][1] == "not identified"
    assert np.abs(fit.predict() - truth - 0.3 * np.euler_gamma).mean() < 0.1
    x = rng.normal(size=(200, 3))
    with pytest.warns(tm.FitWarning, match=f"cannot identify the parameter '{name}'"):
        tm.regress(x, rng.gumbel(x @ [1, 2, 3], 0.3), 1, family=family())


def test_an_estimate_at_an_end_of_its_domain_is_no_fault():
    y = np.random.default_rng(0).binomial(30, special.expit(0.3 * signal(SHAPE, 2)))
    fit = tm.decompose(y, 3, family="negative_binomial")
    assert (
        fit.family.dispersion < 1e-3 and reported(fit)["dispersion"][1] == "at an end of its domain"
    )


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Consul(excess=1.5), ValueError, "excess must lie between 0 and 1, not 1.5"),
        (lambda: Consul(excess=tm.Parameter(2.0)), ValueError, "excess must lie between 0 and 1"),
        (lambda: Gumbel(scale=[1, 2]), ValueError, r"scale must be a positive.*Parameter\(per="),
        (lambda: Consul(exces=0.2), TypeError, r"no parameter 'exces', but only \['excess'\]"),
        (type("Own", (Gumbel,), {"valid": lambda self, y, eta: y > eta}), TypeError, "support"),
        (lambda: tm.Parameter(domain=(1, 0)), ValueError, "pair"),
        (lambda: tm.Parameter(per=[0, 1]), ValueError, "one mode"),
        (
            lambda: tm.decompose(np.ones((4, 3)), 1, family=Gumbel(scale=tm.Parameter(per="gene"))),
            ValueError,
            "gene",
        ),
    ],
    ids=range(8),
)
def test_a_bad_parameter_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("kind", [Consul, tm.NegativeBinomial])
def test_the_law_of_a_whole_tensor_takes_each_slices_value(kind):
    name, rng = "excess" if kind is Consul else "dispersion", np.random.default_rng(0)
    y = consul(1 + 0.3 * signal((12, 12, 12), 1), 0.3, rng) * rng.integers(1, 3, (12, 1, 1))
    fit = tm.decompose(y, 2, family=kind(**{name: tm.Parameter(per=0)}))
    eta, values = fit.low_rank.to_dense(), getattr(fit.family, name)
    expected = [kind(**{name: v}).law(own).variance() for v, own in zip(values, eta, strict=True)]
    assert_allclose(fit.family.law(eta).variance(), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="each of 12 slices"):
        fit.family.law(eta[:5])


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"loss": lambda self, y, eta: ((y - eta) / self.b) ** 2}, "Write log_density"),
        ({"log_density": lambda self, y, eta: stats.norm.logpdf(y, eta, self.b)}, "autograd"),
    ],
    ids=["loss", "scipy"],
)
def test_a_family_whose_parameter_cannot_be_estimated_is_refused(members, message):
    family = type("Own", (tm.Family,), {"b": tm.Parameter(domain=POSITIVE), **members})()
    with pytest.raises(ValueError, match=message):
        tm.decompose(signal(SHAPE, 2), 2, family=family)


def test_a_dataclass_may_declare_one_and_copies_keep_it():
    @dataclass(frozen=True)
    class Frozen(Gumbel):
        scale: float = tm.Parameter(2.0, domain=POSITIVE)

    assert Frozen().calibrates and Frozen().scale == 2 and not Frozen(0.5).calibrates
    for other in (
        copy.deepcopy(Consul(excess=0.3)),
        pickle.loads(pickle.dumps(Consul(excess=0.3))),
    ):
        assert other.excess == 0.3 and not other.calibrates


def test_a_fit_keeps_its_own_copy_of_an_array_in_its_family():
    class Gains(tm.Family):
        def __init__(self):
            self.gains = np.ones(1)

        def loss(self, y, eta):
            return (y - self.gains[0] * eta) ** 2 / 2

    family = Gains()
    fit = tm.decompose(np.random.default_rng(0).normal(signal((8, 7, 6), 1), 0.1), 1, family=family)
    before, family.gains[0] = fit.predict(), 4.0
    assert_allclose(fit.predict(), before)
