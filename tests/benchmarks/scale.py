"""Sparse and distributed data: ``python -m tests.benchmarks scale``."""

import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.sparse
import zarr
from dask.distributed import Client, LocalCluster

import tucker_manifold as tm

from .report import columns, peak_megabytes, timed
from .workloads import gross


def values_at(point, cells):
    rows = [u[index] for u, index in zip(point.factors, cells, strict=True)]
    return np.einsum("nbc,nb,nc->n", np.tensordot(rows[0], point.core, 1), *rows[1:])


@columns("Observations", "Sparsity", "Seconds", "Held-out error", "Extra MB")
def completion(quick):
    side, share = (150, 0.02) if quick else (1500, 0.001)
    point, rng = tm.TuckerManifold((side,) * 3, 3).random_point(), np.random.default_rng(0)
    count = round(share * side**3)
    cells = np.unravel_index(rng.choice(side**3, count + 100_000, replace=False), point.shape)
    values, held = values_at(point, cells), tuple(index[count:] for index in cells)
    data = tm.Observations(tuple(index[:count] for index in cells), values[:count], point.shape)
    for sparsity in (0, "auto"):
        fit, seconds = timed(lambda s=sparsity: tm.decompose(data, 3, sparsity=s))
        error = np.linalg.norm(fit.predict(held) - values[count:]) / np.linalg.norm(values[count:])
        yield (
            f"{side}³ from {share:.1%}",
            sparsity,
            seconds,
            error,
            peak_megabytes(lambda s=sparsity: tm.decompose(data, 3, sparsity=s)),
        )


@columns("Non-zeros in 5000³", "Seconds an iteration", "Extra MB")
def sparse_iterations(quick):
    solver, rng = tm.PrunedGradientDescent(max_iterations=5, tolerance=0), np.random.default_rng(0)
    for count in (300_000,) if quick else (300_000, 3_000_000):
        cells, shape = tuple(rng.integers(5000, size=(3, count))), (5000,) * 3
        array = scipy.sparse.coo_array((rng.random(count), cells), shape=shape)
        problem = tm.EntrywiseLoss(array).problem(tm.TuckerManifold(shape, 3))
        result, seconds = timed(lambda p=problem: solver.run(p), 2)
        yield (
            count,
            seconds / (result.iterations + 1),
            peak_megabytes(lambda p=problem: solver.run(p)),
        )


def on_disk(folder, side):
    """Write a noisy tensor with 0.1% of outliers, a slab at a time."""
    point = tm.TuckerManifold((side,) * 3, 3).random_point()
    array = zarr.create_array(
        folder, shape=point.shape, chunks=(4, side, side), dtype=float, compressors=None
    )
    for start in range(0, side, 4):
        rng, (first, *others) = np.random.default_rng(start), point.factors
        slab = tm.TuckerPoint(
            point.core * side**1.5 / 5, first[start : start + 4], *others
        ).to_dense()
        array[start : start + 4] = rng.normal(slab, 0.1) + 10 * (rng.random(slab.shape) < 0.001)
    return array


@columns(
    "MB on disk", "Workers' limit, MB", "Seconds on two workers", "Seconds locally", "Relative gap"
)
def small_workers(quick):
    side = 200 if quick else 684
    # A worker's imports take 230 MB with JAX installed, and Dask pauses it at 80% of its limit.
    megabytes = 420
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": megabytes * 10**6}
    with tempfile.TemporaryDirectory() as folder:
        array = on_disk(Path(folder) / "data.zarr", side)
        local, alone = timed(lambda: tm.decompose(array, 3))
        with (
            LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as pool,
            Client(pool),
        ):
            fit, seconds = timed(lambda: tm.decompose(da.from_zarr(array), 3))
        gap = tm.TuckerManifold(fit.shape, 3).dist(fit.low_rank, local.low_rank)
        yield (
            array.nbytes / 1e6,
            2 * megabytes,
            seconds,
            alone,
            gap / np.linalg.norm(local.low_rank.core),
        )


def _overheads(client):
    """The seconds of a pass and of a chunk, from tiny data, and of a byte sent to the client."""
    seconds, point = {}, tm.TuckerManifold((32, 20, 20), 3).random_point()
    for chunks in (2, 16):
        data = da.ones(point.shape, chunks=(32 // chunks, 20, 20)).persist()
        loss = tm.EntrywiseLoss(data, "poisson")
        seconds[chunks] = timed(lambda own=loss: own.evaluate_at(point), 15)[1]
    a_chunk = (seconds[16] - seconds[2]) / 14
    held = [client.submit(np.full, 500_000, float(i)) for i in range(10)]
    return seconds[2] - 2 * a_chunk, a_chunk, timed(lambda: client.gather(held), 3)[1] / 4e7


@columns("Data", "Chunks", "Seconds on two threads", "On two workers, by the model", "Measured")
def cost_model(quick):
    """The model of ``docs/large-data.md``, beside the measured times."""
    sides = [(120, 4)] if quick else [(240, 6), (480, 16)]
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as pool, Client(pool) as client:
        a_pass, a_chunk, a_byte = _overheads(client)
        costs = f"{a_pass:.4f} s a pass, {a_chunk:.4f} s a chunk, {1e-6 / a_byte:.0f} MB/s"
        print(costs, file=sys.stderr)
        for side, chunks in sides:
            data = gross(side, np.random.default_rng(0))[0]
            persisted = da.from_array(data, (side // chunks, side, side)).persist()
            tm.decompose(data, 3), tm.decompose(persisted, 3)
            fit, local = timed(lambda x=data: tm.decompose(x, 3), 3)
            model = 1.5 * local + 7 * (a_pass + chunks * a_chunk) + 27 * fit.sparse.nnz * a_byte
            seconds = timed(lambda x=persisted: tm.decompose(x, 3), 3)[1]
            yield f"{side}³", chunks, local, model, seconds
