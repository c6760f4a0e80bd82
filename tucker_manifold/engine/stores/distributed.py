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
from .totals import Totals, merge
from .workers import require_room, worker_memory

_FAN_IN = 8
_GATHERED = 16  # The most totals that the client merges itself.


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
