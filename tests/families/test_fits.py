"""New and user-written families, from data to a fit."""

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import tucker_manifold as tm

from ..planted import error, signal
from .test_own_families import Identity, Tobit, Trials, own
from .test_special_families import CASES

SHAPE, POSITIVE = (24, 22, 20), (0, np.inf)
SIGNED = signal(SHAPE, 2)


def rates(shape, seed=0):
    """A positive tensor of rank 2 and mean 1."""
    rng = np.random.default_rng(seed)
    tensor = np.einsum("ir,jr,kr->ijk", *(rng.uniform(0.3, 1, (n, 2)) ** 2 + 0.1 for n in shape))
    return tensor / tensor.mean()


RATES = rates(SHAPE)
# Of deviation 0.7 and below 4 in size, so that its exponential stays within ordinary counts.
MODERATE = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).uniform(-1, 1, (3, 30, 2)))
MODERATE *= 0.7 / MODERATE.std()


def huber(y, m, threshold):
    miss = anp.abs(y - m)
    return anp.where(miss < threshold, miss**2, threshold * (2 * miss - threshold))


def generalized_cp(name, unit, rng):
    """Return one of the losses of pyttb's generalized CP, a planted tensor and data."""
    m, x = unit * RATES, unit * SIGNED
    match name:
        case "gaussian":
            return own(lambda y, m: (m - y) ** 2), x, rng.normal(x, 0.3 * unit)
        case "huber":
            return own(lambda y, m: huber(y, m, unit / 4)), x, rng.laplace(x, 0.3 * unit)
        case "poisson":
            return Identity(), m, rng.poisson(m)
        case "rayleigh":
            family = own(lambda y, m: 2 * anp.log(m) + np.pi / 4 * (y / m) ** 2, domain=POSITIVE)
            return family, m, rng.rayleigh(m * np.sqrt(2 / np.pi))
        case "gamma":
            return own(lambda y, m: y / m + anp.log(m), domain=POSITIVE), m, rng.exponential(m)
        case "beta":
            family = own(lambda y, m: 2 * m**0.5 + 2 * y * m**-0.5, domain=POSITIVE)
            return family, m, unit * rng.gamma(4 * RATES**0.5, RATES**0.5 / 4)
        case "negative_binomial":
            family = own(lambda y, m: (5 + y) * anp.log(m + 1) - y * anp.log(m), domain=POSITIVE)
            return family, m, rng.negative_binomial(5, 1 / (1 + m))
        case "zero_truncated":
            family = own(
                lambda y, m: m - y * anp.log(m) + anp.log(1 - anp.exp(-m)),
                domain=POSITIVE,
                valid=lambda y: y >= 1,
            )
            return family, 2 * m, stats.poisson.ppf(rng.uniform(np.exp(-2 * m), 1), 2 * m)
        case "poisson_log":
            return own(lambda y, m: anp.exp(m) - y * m), m, rng.poisson(np.exp(m))
        case "bernoulli_odds":
            family, m = (
                own(lambda y, m: anp.log(m + 1) - y * anp.log(m), domain=POSITIVE),
                rates((50,) * 3),
            )
            return family, m, rng.binomial(1, m / (1 + m))
        case "bernoulli_logit":
            family, x = own(lambda y, m: anp.log(anp.exp(m) + 1) - y * m), signal((40,) * 3, 2)
            return family, x, rng.binomial(1, special.expit(x))


WITH_UNIT = [
    "gaussian",
    "huber",
    "poisson",
    "rayleigh",
    "gamma",
    "beta",
    "negative_binomial",
    "zero_truncated",
]


@pytest.mark.parametrize(
    ("name", "unit"),
    [(name, unit) for name in WITH_UNIT for unit in (1, 1000)]
    + [(name, 1) for name in ("poisson_log", "bernoulli_odds", "bernoulli_logit")],
)
@pytest.mark.slow
def test_the_losses_of_generalized_cp_recover_a_planted_tensor(name, unit):
    family, truth, y = generalized_cp(name, unit, np.random.default_rng(1))
    if name == "rayleigh":  # The response that it fits best is 13% above its mean.
        type(family).mean = lambda self, m: m
    fit = tm.decompose(y, family=family)
    assert error(fit, truth) < 0.2  # The best constant is off by 0.45 or more.
    assert fit.sparse.nnz <= 2
    assert fit.predict().sum() == pytest.approx(y.sum(), abs=0.03 * np.abs(y).sum())


@pytest.mark.parametrize("built_in", [False, True])
@pytest.mark.slow
def test_a_tobit_fit_is_the_same_in_any_unit(built_in):
    y = np.maximum(np.random.default_rng(0).normal(SIGNED, 0.5), 0)
    plain, scaled = (
        tm.decompose(unit * y, 2, family="censored_gaussian" if built_in else Tobit(unit / 2))
        for unit in (1, 100)
    )
    assert error(plain, SIGNED) < 0.1
    assert error(scaled, 100 * plain.low_rank.to_dense()) < 2e-3


@pytest.mark.slow
def test_trials_as_an_input_or_as_weights_give_one_fit():
    rng = np.random.default_rng(0)
    trials = rng.integers(500, 1500, SHAPE)
    y = rng.binomial(trials, special.expit(SIGNED))
    counts = tm.decompose(y, 2, family="binomial", inputs={"trials": trials})
    written = tm.decompose(y, 2, family=Trials(), inputs={"trials": trials})
    shares = tm.decompose(y / trials, 2, family="binomial", weights=trials)
    assert error(counts, SIGNED) < 0.015
    for other in (written, shares):
        assert error(other, counts.low_rank.to_dense()) < 1e-3
    assert_allclose(written.predict(), trials * special.expit(written.low_rank.to_dense()))


def test_cells_with_no_trials_are_as_if_missing():
    rng = np.random.default_rng(0)
    trials = rng.integers(0, 4, SHAPE) * 5
    y = rng.binomial(trials, special.expit(SIGNED))
    options = {"family": "binomial", "inputs": {"trials": trials}}
    kept, masked = tm.decompose(y, 2, **options), tm.decompose(y, 2, mask=trials > 0, **options)
    assert error(kept, masked.low_rank.to_dense()) < 0.01


def test_an_identity_link_gives_the_closed_form_of_independence():
    y = np.random.default_rng(0).poisson(RATES)
    margins = [y.sum(axis=axes) for axes in ((1, 2), (0, 2), (0, 1))]
    expected = np.einsum("i,j,k->ijk", *margins) / y.sum() ** 2
    assert (y == 0).mean() > 0.3
    assert_allclose(tm.decompose(y, 1, family=Identity(), ridge=0).predict(), expected, rtol=2e-3)
    with pytest.raises(ValueError, match="domain"):
        tm.decompose(y, 1, family=own(Identity().loss))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_new_families_recover_a_planted_tensor_and_their_parameter(name, tmp_path):
    family, free, parameter, draw = CASES[name]
    truth = MODERATE
    fit = tm.decompose(draw(truth, np.random.default_rng(0)), family=free)
    assert fit.rank == (2, 2, 2)
    assert error(fit, truth) < 0.3
    assert_allclose(getattr(fit.family, parameter), getattr(family, parameter), rtol=0.1)
    fit.save(tmp_path / "fit.npz")
    assert np.array_equal(tm.load(tmp_path / "fit.npz").predict(), fit.predict())


def test_cuts_do_not_drift_when_most_responses_are_at_the_top():
    family, free, _, draw = CASES["ordinal"]
    fit = tm.decompose(draw(MODERATE + 3, np.random.default_rng(0)), family=free)
    assert fit.rank == (2, 2, 2)
    assert_allclose(fit.family.cuts, np.array(family.cuts) - 3, atol=0.2)


FAR_APART = np.array([1e-3, 1, 1, 10, 100, 1e4])


@pytest.mark.parametrize("units", [np.array([1, 1, 1, 3, 10, 10]), FAR_APART])
@pytest.mark.filterwarnings("ignore:The fit predicts held-out cells no better")  # Labels alone.
def test_gaussian_slices_in_any_units_help_to_predict_binary_ones(units, tmp_path):
    rng, truth = np.random.default_rng(0), signal((30, 30, 10), 2)
    y = np.concatenate(
        [units * rng.normal(truth[..., :6], 0.3), rng.logistic(truth[..., 6:]) > 0], 2
    )
    fit = tm.decompose(y, 2, family=tm.Mixed(2, ["gaussian"] * 6 + ["bernoulli"] * 4))
    alone = tm.decompose(y[..., 6:], 2, family="bernoulli")
    misses = [
        np.std(p - special.expit(truth[..., 6:])) for p in (fit.predict()[..., 6:], alone.predict())
    ]
    assert misses[0] < misses[1] / 2
    assert_allclose(np.sqrt(fit.family.dispersions[:6]), 0.3 * units, rtol=0.15)
    fit.save(tmp_path / "fit.npz")
    assert np.array_equal(tm.load(tmp_path / "fit.npz").predict(), fit.predict())


class Wide(tm.Family):
    calibrates = True

    def __init__(self, width=1.0):
        self.width = width

    def loss(self, y, eta):
        return (y - eta) / self.width + anp.exp((eta - y) / self.width)

    def mean(self, eta):
        return eta + np.euler_gamma * self.width

    def calibrate(self, y, eta):
        return Wide(np.std(y - eta) * np.sqrt(6) / np.pi)


@pytest.mark.slow
def test_a_fitted_parameter_of_your_own_is_saved(tmp_path):
    fit = tm.decompose(np.random.default_rng(0).gumbel(SIGNED, 0.4), 2, family=Wide())
    assert_allclose(fit.family.width, 0.4, rtol=0.05)
    fit.save(tmp_path / "fit.npz")
    assert np.array_equal(tm.load(tmp_path / "fit.npz", family=Wide()).predict(), fit.predict())


@pytest.mark.slow
def test_a_mixed_fit_by_label_with_a_member_of_your_own_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    truth = np.einsum("i,j,k->ijk", *(rng.uniform(1, 3, side) for side in (24, 22, 3)))
    y = np.stack([rng.gumbel(truth[..., 0], 0.2), *rng.poisson(truth.T[1:]).swapaxes(1, 2)], -1)
    data = tm.Labelled(y, {"i": range(24), "j": range(22), "what": ["peak", "visits", "calls"]})
    family = tm.Mixed("what", {"calls": Identity(), "visits": Identity(), "peak": Wide()})
    fit = tm.decompose(data, 1, family=family)
    assert error(fit, truth) < 0.05
    assert_allclose(fit.family.families[2].width, 0.2, rtol=0.15)
    fit.save(tmp_path / "fit.npz")
    assert np.array_equal(tm.load(tmp_path / "fit.npz", family=family).predict(), fit.predict())
