"""The parts of the noise model, against SciPy and against refits that leave cells out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tucker_manifold as tm
from tucker_manifold.engine.stores.blocks import CellBlock
from tucker_manifold.model.cells.judge import log_density
from tucker_manifold.model.noise.leverage import DegreesOfFreedom, Leverage
from tucker_manifold.model.noise.model import Weighting
from tucker_manifold.model.noise.residuals import leave_one_out
from tucker_manifold.model.noise.scale import robust_variance
from tucker_manifold.model.noise.tail import Tail, fit_tail
from tucker_manifold.model.noise.update import settled_noise

from ..planted import signal

NO_OUTLIERS = Tail(1e-20, 10.0, 10.0)


@pytest.mark.parametrize("share", [0, 0.1, 0.3])
def test_gross_outliers_do_not_move_the_variance(share):
    rng = np.random.default_rng(0)
    values = rng.normal(0, np.where(rng.random(50_000) < share, 300, 2))
    assert robust_variance(values**2, 0.0) == pytest.approx(4, rel=0.04)


@pytest.mark.parametrize(("share", "width"), [(0.05, 8.0), (0.3, 200.0)])
def test_the_tail_is_that_of_a_planted_mixture(share, width):
    rng, law = np.random.default_rng(0), stats.t(3, scale=width / np.sqrt(3))
    scores = np.where(rng.random(100_000) < share, law.rvs(100_000, rng), rng.normal(size=100_000))
    tail, at = fit_tail(scores**2, len(scores)), np.array([0.0, 1, 3, 5, 50])
    density = np.exp(tail.log_density(at**2)) / np.sqrt(2 * np.pi)
    assert_allclose(density, (1 - share) * stats.norm.pdf(at) + share * law.pdf(at), rtol=0.1)
    crossing = share * law.pdf(tail.threshold) / (1 - share) / stats.norm.pdf(tail.threshold)
    assert 0.5 < crossing < 2


def test_the_density_integrates_to_one_and_the_weight_is_its_slope():
    tail, at = Tail(0.03, 6.0, 3.0), np.linspace(0.1, 40, 50)
    area = integrate.quad(lambda z: np.exp(tail.log_density(np.array([z * z]))[0]), 0, 5000)[0]
    assert 2 * area == pytest.approx(np.sqrt(2 * np.pi), rel=1e-4)
    ahead, behind = (tail.log_density((at + step) ** 2) for step in (1e-5, -1e-5))
    assert_allclose(at * tail.terms(at**2)[1], (behind - ahead) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "variance", "law"),
    [
        ("gaussian", 4.0, lambda mean: stats.norm(np.log(mean), 2)),
        (tm.Poisson(intensity=3), 1 / 3, lambda mean: stats.poisson(3 * mean)),
        (tm.NegativeBinomial(dispersion=0.1), 1.0, lambda mean: stats.nbinom(10, 10 / (10 + mean))),
        ("gamma", 0.05, lambda mean: stats.gamma(20, scale=mean / 20)),
        ("bernoulli", 1.0, lambda mean: stats.bernoulli(mean / (1 + mean))),
    ],
)
def test_the_score_is_the_log_density_of_the_family(family, variance, law):
    eta = 1 + signal((12, 11, 10), 2).clip(-3, 3)
    law = law(np.exp(eta))
    data = law.rvs(random_state=0)
    cells = tm.EntrywiseLoss(data, family).sampled(tm.hosvd(eta, eta.shape))
    exact = (law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(data)
    assert log_density(cells, variance, NO_OUTLIERS).mean() == pytest.approx(exact.mean(), abs=0.04)


@pytest.mark.parametrize(("shape", "rank"), [((40, 6), 2), ((12, 10, 5), 3)])
def test_leave_one_out_residuals_match_refits(shape, rank):
    data = np.random.default_rng(0).normal(signal(shape, rank), 0.05)
    point = tm.hooi(data, rank)
    loss, freedom = tm.EntrywiseLoss(data), DegreesOfFreedom.unpenalised(point)
    ours, refitted = leave_one_out(loss, point, None, freedom).deviances[::5], []
    for cell in range(0, data.size, 5):
        mask = np.arange(data.size).reshape(shape) != cell
        problem = tm.EntrywiseLoss(data, mask=mask).problem(tm.TuckerManifold(shape, rank))
        without = tm.PrunedGradientDescent().run(problem, initial_point=point).point
        refitted.append((without.to_dense() - data).flat[cell] ** 2)
    own = ((point.to_dense() - data) ** 2).ravel()[::5]
    errors = [np.abs(np.log(guess / refitted)).mean() for guess in (ours, own)]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("seed", range(4))
def test_variance_factors_are_found_and_not_invented(seed):
    rng, truth = np.random.default_rng(seed), signal((30, 25, 20), 2, seed)
    point, deviations = tm.hosvd(truth, 2), np.geomspace(0.05, 0.5, 20)
    even, uneven = (
        settled_noise(
            tm.EntrywiseLoss(data), point, DegreesOfFreedom.unpenalised(point), Weighting()
        )
        for data in (rng.normal(truth, 0.1), rng.normal(truth, deviations))
    )
    assert even.homoscedastic
    (table,) = uneven.tables
    assert_allclose(np.sqrt(uneven.variance * table.ravel()), deviations, rtol=0.15)


def test_a_users_family_gets_the_same_noise_model_as_a_built_in_one():
    class Squares(tm.Family):
        def loss(self, y, eta):
            return (y - eta) ** 2 / 2

    truth = np.exp(signal((20, 18, 16), 2).clip(-3, 3) / 2)
    data, point = np.random.default_rng(0).normal(truth, truth / 20), tm.hosvd(truth, truth.shape)
    no_parameters = DegreesOfFreedom(1.0, [np.zeros(side) for side in truth.shape])
    own, built_in = (
        settled_noise(tm.EntrywiseLoss(data, family), point, no_parameters, Weighting())
        for family in (Squares(), "gaussian")
    )
    knots = built_in.function.knots
    assert_allclose(np.sqrt(built_in.variance * built_in.function.factors), knots / 20, rtol=0.3)
    assert_allclose(own.function.factors, built_in.function.factors, rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_leverage_does_not_depend_on_which_series_were_sampled(seed):
    """Curvatures differ a thousandfold by series, and each time has only a few sampled cells."""
    rng, shape = np.random.default_rng(seed), (400, 30)
    sizes = np.geomspace(1, 1000, shape[1])
    point = tm.TuckerPoint(np.ones((1, 1)), [np.ones((side, 1)) / side**0.5 for side in shape])
    counts = [np.full(shape[0], shape[1]), np.full(shape[1], shape[0])]
    indices = np.nonzero(rng.random(shape) < 0.4)
    sample = CellBlock(shape, indices, np.zeros(len(indices[0])))
    freedom = DegreesOfFreedom.unpenalised(point)
    by_time = Leverage.estimated(freedom, point, counts, sample, sizes[indices[1]]).tables[0]
    assert by_time.max() < 1.05 * by_time.min()
