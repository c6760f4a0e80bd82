"""The blocked solver against a literal transcription, and the published starts."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import tucker_manifold as tm
from tucker_manifold.model.published import one_bit_program

from .. import reference
from ..planted import error, signal, support

SHAPE, RANK = (14, 11, 12), (2, 3, 2)


def model(name):
    """Return the family, data, gradient, target, bound and step, from the paper's formulas."""
    rng, t = np.random.default_rng(0), signal(SHAPE, RANK)
    if name == "gaussian":
        y = t + 0.1 * rng.standard_t(2, SHAPE)
        return tm.Gaussian(), y, lambda x: x - y, y, np.inf, 0.7
    if name == "poisson":
        y = rng.poisson(3 * np.exp(t / 3))
        with np.errstate(divide="ignore"):
            return tm.Poisson(intensity=3), y, lambda x: np.exp(x) - y / 3, np.log(y / 3), 1.5, 0.02
    y = rng.binomial(1, special.expit(t))
    law = stats.logistic if name == "logit" else stats.norm

    def gradient(x):
        return law.pdf(x / 2) / 2 * ((1 - y) / law.sf(x / 2) - y / law.cdf(x / 2))

    return tm.Bernoulli(link=name, scale=2), y, gradient, (2 * y - 1) * np.inf, 1.0, 3.0


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("level", [0, 0.08])
@pytest.mark.parametrize("spikiness", [None, 2.5, 1e3])
@pytest.mark.parametrize("name", ["gaussian", "logit", "probit", "poisson"])
def test_iterates_match_the_transcription(name, spikiness, level):
    family, y, gradient, target, bound, step = model(name)
    start, seen = tm.hosvd(0.6 * signal(SHAPE, RANK) + 0.2 * signal(SHAPE, 3, 5), RANK), []
    options = {"step": step, "spikiness": spikiness}
    solver = tm.PrunedGradientDescent(
        sparse=tm.SparseComponent(level, bound=bound),
        max_iterations=6,
        tolerance=0,
        callback=seen.append,
        **options,
    )
    problem = tm.EntrywiseLoss(y, family).problem(tm.TuckerManifold(SHAPE, RANK))
    result = solver.run(problem, initial_point=start)
    steps = reference.iterates(
        gradient, target, start.to_dense(), RANK, level=level, bound=bound, **options
    )
    expected = list(itertools.islice(steps, 1, 7))
    for iterate, (t, s) in zip(seen, expected, strict=True):
        assert_allclose(iterate.point.to_dense(), t, atol=1e-8)
        assert iterate.outliers == np.count_nonzero(s)
        assert iterate.cost == pytest.approx(problem.loss.value(t + s))
    assert_allclose(result.sparse.toarray(), expected[-1][1], atol=1e-8)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("seed", range(12))
def test_slice_rule_is_exact_with_ties_gaps_and_uneven_slices(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(3, 14, rng.integers(2, 5)))
    y = rng.integers(-2, 3, shape) * 10.0 ** rng.integers(-6, 7 * (seed % 2) - 5, shape[-1])
    observed, level = rng.random(shape) < (0.15, 0.8, 1.1)[seed % 3], rng.uniform(0.05, 0.6)
    manifold = tm.TuckerManifold(shape, 1)
    zero = tm.TuckerPoint(np.zeros(manifold.rank), manifold.random_point().factors)
    problem = tm.EntrywiseLoss(tm.Observations(observed.nonzero(), y[observed], shape)).problem
    solver = tm.PrunedGradientDescent(sparse=tm.SparseComponent(level), max_iterations=0)
    result = solver.run(problem(manifold), initial_point=zero)
    assert np.array_equal(support(result), reference.active(y * observed, level, observed))


def test_noiseless_recovery_and_support():
    truth = tm.datasets.simulate_gaussian(noise=0, outliers=0.05)
    fit = tm.decompose(truth.data, 2, sparsity=tm.SparseComponent(0.1, cutoff=1e-9))
    assert truth.error(fit.low_rank) < 1e-8
    assert np.array_equal(support(fit), truth.sparse != 0)


def test_truncated_hooi_start():
    y = signal(SHAPE, RANK) + 0.1 * np.random.default_rng(0).standard_normal(SHAPE)
    y[1, 2, 3], mu, logs = 1e6, 3.0, 3 * np.log(14)
    edge = np.sort(np.abs(y).ravel())[-int(y.size * min(1 / (8 * mu**2), 1 / (64 * logs)))]
    limit = 10 * np.sqrt(logs) * mu * np.linalg.norm(y * (np.abs(y) <= edge)) / np.sqrt(y.size)
    expected = reference.trim(tm.hooi(np.clip(y, -limit, limit), RANK).to_dense(), RANK, mu)
    assert error(tm.starts.truncated_hooi(y, RANK, spikiness=mu), expected) < 1e-9


def test_poisson_start():
    y = model("poisson")[1]
    expected = reference.trim(reference.hosvd(np.log((y + 0.5) / 3), RANK), RANK, 8 + np.log(14))
    assert error(tm.starts.poisson_log(y, RANK, intensity=3), expected) < 1e-9


def test_one_bit_program_agrees_with_a_general_solver():
    y, family = np.array([[1.0, 1, 0], [1, 0, 0], [1, 1, 0]]), tm.Bernoulli()
    ours = one_bit_program(y, family, 1.0, 3.2)
    ball = {"type": "ineq", "fun": lambda x: 3.2 - np.linalg.norm(x.reshape(3, 3), "nuc")}
    theirs = optimize.minimize(
        lambda x: family.loss(y.ravel(), x).sum(),
        y.ravel() / 3 - 0.1,
        bounds=[(-1, 1)] * 9,
        constraints=ball,
    )
    assert np.linalg.norm(ours, "nuc") <= 3.2 + 1e-3
    assert np.abs(ours).max() <= 1
    assert family.loss(y, ours).sum() == pytest.approx(theirs.fun, abs=2e-3)


def test_one_bit_start_points_at_the_truth():
    truth = tm.datasets.simulate_binary((25, 25, 25), 2, outliers=0, singular_values=(300, 200))
    assert truth.error(tm.starts.one_bit(truth.data, 2, bound=2.0)) < 0.75


def test_slice_rule_is_exact_when_thresholds_span_many_decades():
    rng = np.random.default_rng(0)
    sizes = [10.0 ** rng.uniform(-20, 5, side) for side in (70, 60, 80)]
    y = rng.standard_normal((70, 60, 80)) * np.einsum("i,j,k", *sizes)
    manifold = tm.TuckerManifold(y.shape, 1)
    zero = tm.TuckerPoint(np.zeros(manifold.rank), manifold.random_point().factors)
    solver = tm.PrunedGradientDescent(sparse=tm.SparseComponent(0.05), max_iterations=0)
    result = solver.run(tm.EntrywiseLoss(y).problem(manifold), initial_point=zero)
    assert np.array_equal(support(result), reference.active(y, 0.05))
