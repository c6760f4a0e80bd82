"""One timed workload in a process of its own: ``python workloads.py NAME SIDE``.

It uses only what the release has, so that either version can run it. A workload yields a call and
the function that scores its result. The process prints JSON: the seconds of the first call, the
least seconds of the later ones, and the error.
"""

import contextlib
import json
import sys
import time
import warnings
from functools import partial

import numpy as np

import tucker_manifold as tm

TITLES = {
    "plain": "300³ at rank 3, with `sparsity=0`",
    "robust": "The same with 5% gross outliers, and defaults",
    "automatic": "The same with the automatic rank",
    "missing": "The same at rank 3, with a fifth missing",
    "dask": "The same with none missing, on two Dask workers",
    "poisson": "300³ of counts at rank 4, with 5% bursts",
    "medium": "100³ at rank 3, with 5% gross outliers",
    "small": "The same at 40³",
    "small_automatic": "The same at 30³, with the automatic rank",
    "listed": "400³ of rank 8 from 0.6% of its cells, with the automatic rank",
    "hangzhou": "Hangzhou, 30% hidden",
    "kinship": "Kinship, 10% hidden",
    "indian_pines": "Indian Pines, 10% hidden",
}
_PATIENCE = 3.0  # Seconds of warm calls, after which no more are made.


def _signal(side, rank):
    """Of deviation 1."""
    point = tm.TuckerManifold((side,) * 3, rank, random_state=0).random_point()
    return tm.TuckerPoint(point.core * side**1.5 / np.linalg.norm(point.core), point.factors)


def gross(side, rng, share=0.05):
    """Data with noise of 0.1 and outliers of 10, and its low-rank part."""
    truth = _signal(side, 3).to_dense()
    data = rng.normal(truth, 0.1)
    struck = rng.random(data.shape) < share
    data[struck] += 10 * rng.standard_normal(struck.sum())
    return data, truth


def relative_error(truth, point):
    return np.linalg.norm(point.to_dense() - truth) / np.linalg.norm(truth)


def _planted(data, truth, *rank, **options):
    call = partial(tm.decompose, data, *rank, **options)
    return call, lambda fit: relative_error(truth, fit.low_rank)


def _held_out(data, hidden, **options):
    def error(fit):
        return np.sqrt(np.mean((fit.predict() - data)[hidden] ** 2))

    return partial(tm.decompose, data, mask=~hidden, **options), error


def plain(side, rng):
    yield _planted(*gross(side, rng, 0.0), 3, sparsity=0)


def robust(side, rng):
    yield _planted(*gross(side, rng), 3)


def automatic(side, rng):
    yield _planted(*gross(side, rng))


def missing(side, rng):
    data, truth = gross(side, rng)
    data[rng.random(data.shape) < 0.2] = np.nan
    yield _planted(data, truth, 3)


def poisson(side, rng):
    truth = _signal(side, 4).to_dense() / 2
    counts = rng.poisson(10 * np.exp(truth + 3 * (rng.random(truth.shape) < 0.05)))
    yield _planted(counts * 1.0, truth, 4, family=tm.Poisson(intensity=10))


def medium(side, rng):
    yield _planted(*gross(100, rng), 3)


def small(side, rng):
    yield _planted(*gross(40, rng), 3)


def small_automatic(side, rng):
    yield _planted(*gross(30, rng))


def hangzhou(side, rng):
    data = np.asarray(tm.datasets.load_hangzhou(), float)
    yield _held_out(data, rng.random(data.shape) < 0.3)


def kinship(side, rng):
    data = np.asarray(tm.datasets.load_kinship(), float)
    yield _held_out(data, rng.random(data.shape) < 0.1, family="bernoulli")


def indian_pines(side, rng):
    from tensorly.datasets import load_indian_pines

    data = np.asarray(load_indian_pines().tensor, float)
    yield _held_out(data, rng.random(data.shape) < 0.1)


def listed(side, rng):
    truth = _signal(side * 4 // 3, 8).to_dense()
    count = round(384_000 * side / 300)
    cells = np.unravel_index(rng.choice(truth.size, count, replace=False), truth.shape)
    yield _planted(tm.Observations(cells, rng.normal(truth[cells], 0.1), truth.shape), truth)


def dask(side, rng):
    import dask.array as da
    from dask.distributed import Client, LocalCluster

    data, truth = gross(side, rng)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as pool, Client(pool):
        persisted = da.from_array(data, (side // 10, side, side)).persist()
        persisted.sum().compute()
        yield _planted(persisted, truth, 3)


def prepared(name, side):
    """Return the context that holds a workload's call and its score."""
    return contextlib.contextmanager(globals()[name])(side, np.random.default_rng(0))


def measure(name, side):
    with prepared(name, side) as (call, score):
        seconds = []
        while len(seconds) < 2 or (sum(seconds[1:]) < _PATIENCE and len(seconds) < 12):
            began, fit = time.perf_counter(), call()
            seconds.append(time.perf_counter() - began)
        return seconds[0], min(seconds[1:]), score(fit)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
