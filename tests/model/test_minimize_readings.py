"""``minimize`` on the readings of an operator, beside an oracle and plain least squares."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg

import tucker_manifold as tm

from ..planted import error, signal

SHAPE, SIZE, RANK = (10, 9, 8), 720, (2, 3, 2)


def sensed(seed, count=600):
    """A tensor, a matrix of random readings, and their means, which have a deviation near 1."""
    rng, truth = np.random.default_rng([seed, 1]), signal(SHAPE, RANK, seed)
    matrix = rng.normal(size=(count, SIZE)) / np.sqrt(SIZE)
    return rng, truth, matrix, matrix @ truth.ravel()


def oracle(matrix, y, truth, family="gaussian", **options):
    """The error of the plain solver, started from the truth."""
    loss = tm.OperatorLoss(matrix, y, truth.shape, family, **options)
    problem = loss.problem(tm.TuckerManifold(truth.shape, RANK))
    found = tm.PrunedGradientDescent().run(problem, initial_point=tm.hosvd(truth, RANK)).point
    return np.linalg.norm(found.to_dense() - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(("unit", "seed"), [(1.0, 0), (1e-9, 1), (1e9, 2)])
def test_faulty_readings_are_named_and_cost_little(unit, seed):
    rng, truth, matrix, means = sensed(seed)
    clean, faulty = rng.normal(means, 0.05), rng.random(len(means)) < 0.1
    shifts = faulty * rng.choice([-1, 1], len(means)) * rng.uniform(1, 30, len(means))
    fit = tm.minimize(tm.OperatorLoss(matrix, unit * (clean + shifts), SHAPE))
    assert fit.rank == RANK and fit.converged and fit.validation.skill > 0.95
    assert error(fit, unit * truth) < 1.1 * oracle(matrix[~faulty], clean[~faulty], truth)
    assert np.abs(fit.sparse.toarray() / unit - shifts).max() < 0.3
    kept = np.setdiff1d(np.arange(len(means)), fit.sparse.coords[0])
    residuals = (unit * (clean + shifts) - matrix @ fit.low_rank.to_dense().ravel())[kept]
    assert fit.cost == pytest.approx(residuals @ residuals / 2, rel=1e-9, abs=0)


def test_a_crowd_of_high_readings_is_found():
    rng, truth, matrix, means = sensed(0, 1500)
    clean, faulty = rng.normal(means, 0.1), rng.random(1500) < 0.3
    fit = tm.minimize(
        tm.OperatorLoss(matrix, clean + faulty * rng.uniform(2, 6, 1500), SHAPE), RANK
    )
    assert error(fit, truth) < 1.2 * oracle(matrix[~faulty], clean[~faulty], truth)


def test_a_level_is_the_share_of_readings_left_out():
    rng, _, matrix, means = sensed(0)
    loss = tm.OperatorLoss(matrix, rng.normal(means, 0.05) + 9 * (np.arange(600) < 20), SHAPE)
    pruned = tm.minimize(loss, RANK, sparsity=0.1).sparse.coords[0]
    assert len(pruned) == 60 and set(range(20)) <= set(pruned)
    assert tm.minimize(loss, 1, sparsity=0).sparse.nnz == 0


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "bernoulli"])
def test_other_families_do_as_well_as_a_start_from_the_truth(family):
    rng, truth, matrix, means = sensed(3, 2500)
    rates, options = np.exp(2 + means), {"offset": 2.0 * (family != "bernoulli")}
    y, known = {
        "poisson": (rng.poisson(rates), family),
        "negative_binomial": (
            rng.poisson(rng.gamma(8, rates / 8)),
            tm.NegativeBinomial(dispersion=1 / 8),
        ),
        "bernoulli": (rng.logistic(means) > 0, family),
    }[family]
    fit = tm.minimize(tm.OperatorLoss(matrix, y, SHAPE, family, **options), RANK)
    assert error(fit, truth) < 1.1 * oracle(matrix, y, truth, known, **options)
    assert fit.sparse.nnz < 5


def test_a_regression_on_uncentred_covariates_finds_its_rank():
    rng, truth = np.random.default_rng(0), signal(SHAPE, RANK)
    x = rng.normal(3, 1, (500, *SHAPE))
    y = rng.normal(np.tensordot(x, truth, 3), 2)
    fit = tm.minimize(tm.RegressionLoss(x, y))
    assert fit.rank == RANK
    assert error(fit, truth) < 1.1 * oracle(x.reshape(500, -1), y, truth)


def test_exact_readings_of_a_transform_give_the_tensor_at_its_own_rank():
    truth, seen = signal(SHAPE, RANK), np.random.default_rng(0).permutation(SIZE)[:350]

    def forward(cells):
        return scipy.fft.dctn(cells.reshape(SHAPE), norm="ortho").ravel()[seen]

    def backward(values):
        return scipy.fft.idctn(np.bincount(seen, values, SIZE).reshape(SHAPE), norm="ortho").ravel()

    matrix = scipy.sparse.linalg.LinearOperator((350, SIZE), forward, backward, dtype=float)
    fit = tm.minimize(tm.OperatorLoss(matrix, forward(truth), SHAPE), 4)
    assert fit.rank == RANK and error(fit, truth) < 1e-8 and fit.sparse.nnz == 0


@pytest.mark.parametrize("options", [{}, {"rank": 3, "sparsity": 0.01}], ids=str)
def test_the_few_readings_that_hold_most_of_an_image_are_not_pruned(options):
    rng, shape = np.random.default_rng(0), (24, 24, 12)
    places, times = np.linspace(0, 1, 24)[:, None], np.linspace(0, 1, 12)[:, None]
    bells = [
        np.exp(-((places - c) ** 2) / [0.2, 0.01, 0.02]) for c in ([0.5, 0.3, 0.6], [0.5, 0.7, 0.2])
    ]
    truth = np.einsum("ia,ja,ka->ijk", *bells, np.cos(times * [0, 4, 7]))
    seen = rng.random(shape) < 0.3
    seen[:3, :3] = True

    def forward(cells):
        return scipy.fft.dctn(cells.reshape(shape), axes=(0, 1), norm="ortho")[seen]

    def backward(values):
        spectrum = np.zeros(shape)
        spectrum[seen] = values
        return scipy.fft.idctn(spectrum, axes=(0, 1), norm="ortho").ravel()

    matrix = scipy.sparse.linalg.LinearOperator((seen.sum(), truth.size), forward, backward)
    y, spiked = rng.normal(forward(truth), 0.005), rng.choice(seen.sum(), 10, replace=False)
    sound = tm.OperatorLoss(matrix, y.copy(), shape)
    y[spiked] += 8
    fit = tm.minimize(tm.OperatorLoss(matrix, y, shape), **options)
    assert error(fit, truth) < 1.3 * error(tm.minimize(sound, 3, sparsity=0), truth) < 0.05
    assert set(spiked) <= set(fit.sparse.coords[0])


@pytest.mark.slow
def test_exact_cells_are_not_given_up_one_by_one():
    exact = 0
    for seed in range(10, 20):
        truth = signal((20, 18, 16), (2, 3, 4), seed)
        seen = np.flatnonzero(np.random.default_rng(seed).random(truth.size) < 0.2)
        matrix = scipy.sparse.eye_array(truth.size).tocsr()[seen]
        exact += (
            error(tm.minimize(tm.OperatorLoss(matrix, truth.flat[seen], truth.shape)), truth) < 1e-8
        )
    assert exact >= 9


def test_readings_of_noise_and_too_few_readings_are_told():
    rng, _, matrix, means = sensed(0)
    with pytest.warns(tm.FitWarning, match="no better than a constant"):
        tm.minimize(tm.OperatorLoss(matrix, rng.normal(size=600), SHAPE))
    with pytest.warns(tm.FitWarning, match="too few"):
        tm.minimize(tm.OperatorLoss(matrix[:70], means[:70], SHAPE), RANK)
    with pytest.raises(ValueError, match="Give the rank"):
        tm.minimize(tm.OperatorLoss(matrix[:10], means[:10], SHAPE))


@pytest.mark.slow
def test_items_are_ranked_from_comparisons_with_no_dense_tensor():
    rng, shape, count = np.random.default_rng(0), (3000, 200, 2000), 400_000
    factors = [rng.choice([-1.0, 1.0], (side, 1)) for side in shape]
    factors[1] = np.linspace(-3, 3, 200)[:, None]
    truth = tm.TuckerPoint.from_tensorly((np.ones((1, 1, 1)), factors))
    user, context = rng.integers(300, size=(2, count))
    pairs = [(user, rng.integers(200, size=count), context) for _ in range(2)]
    columns = np.concatenate([np.ravel_multi_index(cells, shape) for cells in pairs])
    layout = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), columns)
    matrix = scipy.sparse.csr_array(layout, shape=(count, np.prod(shape)))
    margins = truth.entries(pairs[0]) - truth.entries(pairs[1])
    fit = tm.minimize(tm.OperatorLoss(matrix, rng.logistic(margins) > 0, shape, "bernoulli"))
    found = fit.low_rank.entries(pairs[0]) - fit.low_rank.entries(pairs[1])
    assert fit.rank == (1, 1, 1)
    assert np.linalg.norm(found - margins) < 0.15 * np.linalg.norm(margins)
