"""``minimize`` beside an oracle and the unpruned fit: ``python -m tests.benchmarks any_loss``."""

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg

import tucker_manifold as tm

from ..planted import error, signal
from .report import columns, timed

SHAPE, RANK = (30, 28, 26), (3, 3, 3)
SIZE = int(np.prod(SHAPE))


def random_projections(rng):
    return rng.normal(size=(1500, SIZE)) / np.sqrt(SIZE)


def totals_of_cells(rng, count=5000, cells=8):
    places = np.repeat(np.arange(count), cells), rng.integers(SIZE, size=count * cells)
    return scipy.sparse.csr_array((np.full(count * cells, cells**-0.5), places), (count, SIZE))


def cosine_coefficients(rng, count=5000):
    seen = rng.choice(SIZE, count, replace=False)

    def forward(cells):
        return scipy.fft.dctn(cells.reshape(SHAPE), norm="ortho").ravel()[seen]

    def backward(values):
        spectrum = np.bincount(seen, values.ravel(), SIZE).reshape(SHAPE)
        return scipy.fft.idctn(spectrum, norm="ortho").ravel()

    return scipy.sparse.linalg.LinearOperator((count, SIZE), forward, backward, dtype=float)


OPERATORS = {
    "1,500 random projections, in an array": random_projections,
    "5,000 totals of 8 cells, in a sparse matrix": totals_of_cells,
    "5,000 cosine coefficients, by a `LinearOperator`": cosine_coefficients,
}


def _from_the_truth(loss, truth):
    problem, start = loss.problem(tm.TuckerManifold(SHAPE, RANK)), tm.hosvd(truth, RANK)
    found = tm.PrunedGradientDescent().run(problem, initial_point=start).point
    return np.linalg.norm(found.to_dense() - truth) / np.linalg.norm(truth)


def _figures(make, seed):
    rng, truth = np.random.default_rng([seed, 7]), signal(SHAPE, RANK, 900 + seed)
    matrix = make(rng)
    clean = rng.normal(matrix @ truth.ravel(), 0.05)
    faulty = rng.random(len(clean)) < 0.05
    y = clean + faulty * rng.normal(0, 10, len(clean))
    loss = tm.OperatorLoss(matrix, y, SHAPE)
    fit, seconds = timed(lambda: tm.minimize(loss))
    sound = tm.OperatorLoss(matrix, np.where(faulty, np.nan, y), SHAPE)
    rivals = (_from_the_truth(own, truth) for own in (sound, loss))
    return fit.rank == RANK, error(fit, truth), *rivals, seconds


@columns("Readings", "True rank found", "Error", "Oracle", "Least squares", "Seconds")
def faulty_readings(quick):
    seeds = range(1 if quick else 3)
    for name, make in OPERATORS.items():
        found, *others = np.transpose([_figures(make, seed) for seed in seeds])
        yield name, f"{found.sum():.0f} of {len(seeds)}", *map(np.mean, others)
