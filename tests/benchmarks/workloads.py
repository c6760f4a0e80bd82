"""One timed workload in a fresh process: ``python workloads.py NAME SIDE``.

It uses only what the release has, so that either version can run it. It prints JSON.
"""

import contextlib
import json
import sys
import time

import numpy as np

import tucker_manifold as tm


def _signal(side, rank):
    """Of deviation 1."""
    point = tm.TuckerManifold((side,) * 3, rank, random_state=0).random_point()
    return tm.TuckerPoint(point.core * side**1.5 / np.linalg.norm(point.core), point.factors)


def _gross(side, rng):
    truth = _signal(side, 3).to_dense()
    data = rng.normal(truth, 0.1)
    struck = rng.random(data.shape) < 0.05
    data[struck] += 10 * rng.standard_normal(struck.sum())
    return data, truth


def _fit(data, truth, *rank, **options):
    began = time.perf_counter()
    fit = tm.decompose(data, *rank, **options)
    seconds = time.perf_counter() - began
    return seconds, np.linalg.norm(fit.low_rank.to_dense() - truth) / np.linalg.norm(truth)


def robust(side, rng):
    return _fit(*_gross(side, rng), 3)


def missing(side, rng):
    data, truth = _gross(side, rng)
    data[rng.random(data.shape) < 0.2] = np.nan
    return _fit(data, truth, 3)


def poisson(side, rng):
    truth = _signal(side, 4).to_dense() / 2
    counts = rng.poisson(10 * np.exp(truth + 3 * (rng.random(truth.shape) < 0.05)))
    return _fit(counts * 1.0, truth, 4, family=tm.Poisson(intensity=10))


def automatic(side, rng):
    return _fit(*_gross(side, rng))


def hangzhou(side, rng):
    data = np.asarray(tm.datasets.load_hangzhou(), float)
    hidden, began = rng.random(data.shape) < 0.3, time.perf_counter()
    fit = tm.decompose(data, mask=~hidden)
    seconds = time.perf_counter() - began
    return seconds, np.sqrt(np.mean((fit.predict() - data)[hidden & (data > 0)] ** 2))


def listed(side, rng):
    truth = _signal(side * 4 // 3, 8).to_dense()
    count = round(384_000 * side / 300)
    cells = np.unravel_index(rng.choice(truth.size, count, replace=False), truth.shape)
    return _fit(tm.Observations(cells, rng.normal(truth[cells], 0.1), truth.shape), truth)


@contextlib.contextmanager
def _two_workers():
    from dask.distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as pool, Client(pool) as client:
        yield client


def dask(side, rng):
    import dask.array as da

    data, truth = _gross(side, rng)
    with _two_workers():
        persisted = da.from_array(data, (side // 10, side, side)).persist()
        persisted.sum().compute()
        return _fit(persisted, truth, 3)


def slice_rule(side, rng):
    """The mean of iterations 2 to 11."""
    data, truth = _gross(side, rng)
    point = _signal(side, 3)
    sparse, start = tm.SparseComponent(0.05), tm.TuckerPoint(0.8 * point.core, point.factors)
    solver = tm.PrunedGradientDescent(sparse=sparse, max_iterations=11, tolerance=0)
    problem = tm.EntrywiseLoss(data).problem(tm.TuckerManifold(data.shape, 3))
    run = solver.run(problem, initial_point=start)
    seconds = (run.history[-1].seconds - run.history[1].seconds) / (len(run.history) - 2)
    return seconds, np.linalg.norm(run.point.to_dense() - truth) / np.linalg.norm(truth)


def medium(side, rng):
    return _fit(*_gross(100, rng), 3)


def small(side, rng):
    return _fit(*_gross(40, rng), 3)


def small_automatic(side, rng):
    return _fit(*_gross(30, rng))


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](int(sys.argv[2]), np.random.default_rng(0))))
