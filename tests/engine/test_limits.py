"""The limits of the machine, of a container and of a cluster, on mocks."""

import builtins
import os
import sys
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_limits

import tucker_manifold as tm
from tucker_manifold.engine import memory, threads
from tucker_manifold.engine.stores.distributed import worker_memory


def test_physical_memory_is_the_limit(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=10**6))
    monkeypatch.setattr(memory, "_machine_memory", memory._machine_memory.__wrapped__)
    with pytest.raises(MemoryError, match="this machine has 1 MB"):
        tm.Observations(([0], [0]), [1.0], (500, 500)).to_dense()


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has such quotas.")
@pytest.mark.parametrize(("quota", "count"), [("100000", 1), ("250000", 3), ("max", 16)])
def test_a_cpu_quota_limits_the_threads(quota, count, tmp_path, monkeypatch):
    (tmp_path / "cpu.max").write_text(f"{quota} 100000\n")
    files, exists, opened = {"/sys/fs/cgroup/cpu.max": tmp_path / "cpu.max"}, os.path.exists, open
    monkeypatch.setattr(os.path, "exists", lambda path: exists(files.get(path, path)))
    monkeypatch.setattr(builtins, "open", lambda p, *a, **k: opened(files.get(p, p), *a, **k))
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(threads, "_usable_cores", threads._usable_cores.__wrapped__)
    blas = SimpleNamespace(lib_controllers=[SimpleNamespace(num_threads=16)])
    monkeypatch.setattr(threads, "_blas", lambda: blas)
    assert threads._allowed_threads() == count


def test_a_limit_on_blas_limits_the_threads():
    with threadpool_limits(1):
        assert threads._allowed_threads() == 1


class MockClient:
    """It lists five workers unless it is asked for more, as distributed 2025.4 does."""

    asynchronous = False

    def __init__(self, limits):
        self.limits = limits

    def get(self, graph, keys, **options):
        pytest.fail("The client was given work.")

    def scheduler_info(self, n_workers=5):
        listed = self.limits if n_workers == -1 else self.limits[:n_workers]
        return {"workers": {k: {"memory_limit": limit} for k, limit in enumerate(listed)}}

    def run(self, function, *arguments):
        return {k: (4e8, limit) for k, limit in enumerate(self.limits)}


def test_the_smallest_of_many_workers_is_seen():
    with dask.config.set(scheduler=MockClient([8e9] * 7 + [2e8])):
        assert worker_memory() == 2e8
        with pytest.raises(MemoryError, match="limit of 200 MB"):
            tm.decompose(da.ones((6, 6, 6), chunks=3), 1)


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
def test_an_idle_client_has_no_say(scheduler, monkeypatch):
    monkeypatch.setattr("distributed.get_client", lambda: MockClient([2e8]))
    assert worker_memory() == 2e8
    data = np.einsum("i,j,k", *np.random.default_rng(0).normal(size=(3, 6)))
    with dask.config.set(scheduler=scheduler):
        fit = tm.decompose(da.from_array(data, 3), 1, sparsity=0)
    np.testing.assert_allclose(fit.low_rank.to_dense(), data, atol=1e-6)
