"""Dask arrays. Each chunk is visited where it lives, and only totals travel."""

from __future__ import annotations

import math
import uuid
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...data.foreign import is_dask
from ...extras import require
from ...manifold.multilinear import Array
from .dense import Cutter, DenseStore, Fields, fold
from .store import Moments, Visitor
from .tables import Totals, merge

_FAN_IN = 8
_GATHERED = 16  # The most totals that the client merges itself.
_WORK = 25e6  # Bytes, for the temporary arrays of one block.
_ROOMY = 2e9  # Bytes beside the chunks. No imports take so much, so such a worker is not asked.


def chunked_like(table: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """Return a table as a Dask array whose chunks line up with the given ones."""
    pairs = zip(chunks, table.shape, strict=True)
    matching = tuple(sides if n > 1 else (1,) for sides, n in pairs)
    if is_dask(table):
        return table.rechunk(matching)
    return require("dask.array", "A lazy array").from_array(table, chunks=matching, name=False)


def chunk_box(chunks: tuple[tuple[int, ...], ...], block_id: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the box of one chunk."""
    pairs = zip(chunks, block_id, strict=True)
    return tuple(slice(sum(sides[:i]), sum(sides[: i + 1])) for sides, i in pairs)


@dataclass(frozen=True)
class _Task:
    """The work on one chunk: the same blocks and visitor as in memory."""

    visit: Visitor
    cutter: Cutter
    chunks: tuple[tuple[int, ...], ...]
    template: Fields
    cells: int
    whole: int | None

    def __call__(self, *arrays: Array, block_id: Any = None) -> Array:
        fields = self.template.filled(arrays)
        blocks = self.cutter.blocks(
            fields, chunk_box(self.chunks, block_id), self.cells, self.whole
        )
        result = np.empty((1,) * len(self.chunks), dtype=object)
        result.flat[0] = fold(self.visit, blocks)
        return result


def _merge_parts(*parts: Array) -> Array:
    result = np.empty(1, dtype=object)
    result[0] = merge(*(part.flat[0] for part in parts))
    return result


class DaskStore(DenseStore):
    """Runs each pass on the active Dask scheduler or client.

    Totals are merged in a fixed tree, so a lost worker, whose chunks Dask
    recomputes, cannot change the result.
    """

    local = False

    @property
    def largest_table(self) -> int:
        # Every chunk returns a whole table, which must stay small beside the chunk.
        return min(super().largest_table, max(2**16, math.prod(self.fields.data.chunksize) // 16))

    @cached_property
    def memory(self) -> int:
        return worker_memory() or super().memory

    @cached_property
    def summary(self) -> Moments:
        if self._cutter.side is None:  # This is the first pass of a fit.
            require_room(math.prod(self.fields.data.chunksize) * self.fields.data.dtype.itemsize)
        return super().summary

    def _run(self, visit: Visitor, cells: int, whole: int | None) -> Totals:
        dask, arrays = require("dask", "A Dask array"), require("dask.array", "A Dask array")
        data = self.fields.data
        data = data if whole is None else data.rechunk({whole: -1})
        fields = [chunked_like(field, data.chunks) for field in self.fields.arrays()]
        by_chunk = arrays.map_blocks(
            _Task(visit, self._cutter, data.chunks, self.fields.map(lambda _: True), cells, whole),
            *fields,
            chunks=(1,) * data.ndim,
            meta=np.empty((0,) * data.ndim, dtype=object),
            name=f"tucker-pass-{uuid.uuid4().hex}",
        )
        (by_chunk,) = dask.optimize(by_chunk)
        graph, keys = by_chunk.__dask_graph__(), list(dask.core.flatten(by_chunk.__dask_keys__()))
        # Few totals come straight here, since each merge on a worker would move them once more.
        while len(keys) > _GATHERED:
            name, starts = f"tucker-merge-{uuid.uuid4().hex}", range(0, len(keys), _FAN_IN)
            merges = {(name, i): (_merge_parts, *keys[i : i + _FAN_IN]) for i in starts}
            graph, keys = {**graph, **merges}, list(merges)
        parts = dask.base.get_scheduler(collections=[by_chunk])(graph, keys)
        return _merge_parts(*parts)[0]


# What a Dask cluster's workers can hold.


def _client() -> Any:
    """Return the client that Dask will compute on, or None if this process does the work."""
    scheduler = require("dask.base", "A Dask array").get_scheduler()
    owner = getattr(scheduler, "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def worker_memory() -> int | None:
    """Return the least limit on the memory of a worker, if there is any."""
    client = _client()
    if client is None:
        return None
    # Some versions of Dask list only five workers, unless they are asked for all.
    workers = client.scheduler_info(n_workers=-1).get("workers", {})
    return min(filter(None, (own.get("memory_limit") for own in workers.values())), default=None)


def _needs(chunk: int, dask_worker: Any) -> tuple[float, float]:
    """Return the limit that a worker needs so as not to pause, and the one it has.

    It has imported this package to get here. Data that it can spill to disk does not count.
    """
    manager = dask_worker.memory_manager
    if not (manager.memory_limit and manager.memory_pause_fraction):
        return 0.0, 0.0
    spillable = getattr(getattr(dask_worker.data, "fast", None), "total_weight", 0)
    held = dask_worker.monitor.get_process_memory() - spillable
    needed = held + dask_worker.state.nthreads * (chunk + _WORK)
    return needed / manager.memory_pause_fraction, manager.memory_limit


def require_room(chunk: int) -> None:
    """Refuse workers that their imports and chunks of so many bytes would pause for ever."""
    limit = worker_memory()
    if limit is None or limit > _ROOMY + 4 * chunk:
        return
    try:
        needed, limit = max(_client().run(_needs, chunk).values(), key=lambda own: own[0] - own[1])
    except OSError as error:  # The imports took it past its limit, and Dask ended it.
        raise MemoryError(
            f"A Dask worker with a limit of {limit / 1e6:.0f} MB was lost while it imported "
            "tucker_manifold. Raise memory_limit to 500 MB or more."
        ) from error
    if needed > limit:
        # The advice has room to spare, since a worker's size varies.
        advised = 50 * (round(needed / 50e6) + 1)
        raise MemoryError(
            f"A Dask worker has a limit of {limit / 1e6:.0f} MB, but needs about {advised} MB "
            f"for its imports and for chunks of {chunk / 1e6:.0f} MB, or Dask will pause it. "
            "Raise memory_limit, or use fewer threads a worker or smaller chunks."
        )
