"""Rebuild and contract a list of cells that is sorted by its first mode, at r^2 a cell.

Each run of cells in one slice shares a matrix ``M``: the core times that slice's row. A cell
is ``u' M v``, for rows ``u`` and ``v`` of the other two factors.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np

from ...manifold.multilinear import Array
from .building import borrowed, built, inlined, read, written
from .vectors import combine, exchange, products

_TILE = 128


@inlined
def _gather(out: Array, factor: Array, index: Array) -> None:
    for j in range(len(index)):
        row = factor[np.uint32(index[j])]
        for a in range(len(row)):
            out[a, j] = row[a]


@inlined
def _scatter(sums: Array, index: Array, values: Array) -> None:
    for j in range(len(index)):
        row = sums[np.uint32(index[j])]
        for a in range(len(row)):
            row[a] += values[a, j]


def _list_pass(
    matrices: Array,
    ends: Array,
    factors: tuple[Array, Array],
    indices: tuple[Array, Array],
    values: Array,
    by_slice: Array,
    by_row: tuple[Array, Array],
    work: Array,
) -> None:
    """Write the cells into ``values`` if ``by_slice`` is empty, or else contract them.

    With no ``matrices``, only ``by_slice`` is filled.
    """
    matrices, values, by_slice, work = borrowed((matrices, values, by_slice, work))
    factors, indices, by_row = borrowed((factors, indices, by_row))
    u, v, along_u, along_v = work[0], work[1], work[2], work[3]
    for run in range(len(ends) - 1):
        for start in range(ends[run], ends[run + 1], _TILE):
            stop = min(start + _TILE, ends[run + 1])
            own, count = values[start:stop], stop - start
            _gather(u, factors[0], indices[0][start:stop])
            _gather(v, factors[1], indices[1][start:stop])
            if not len(matrices):
                for a in range(by_slice.shape[1]):
                    for j in range(count):
                        u[a, j] *= own[j]
                    products(u[a, :count], v, by_slice[run, a])
                continue
            matrix = matrices[run]
            for a in range(matrix.shape[0]):
                product = along_u[a, :count]
                for j in range(count):
                    product[j] = 0.0
                combine(product, matrix[a], v)
            if not len(by_slice):
                for a in range(matrix.shape[0]):
                    for j in range(count):
                        own[j] += u[a, j] * along_u[a, j]
                continue
            for b in range(matrix.shape[1]):
                for j in range(count):
                    along_v[b, j] = 0.0
            for a in range(matrix.shape[0]):
                for j in range(count):
                    along_u[a, j] *= own[j]
                    u[a, j] *= own[j]
                exchange(u[a, :count], matrix[a], v, along_v, by_slice[run, a])
            _scatter(by_row[0], indices[0][start:stop], along_u)
            _scatter(by_row[1], indices[1][start:stop], along_v)


@cache
def _kernel() -> Any:
    pair, index = numba.types.UniTuple, read(1, numba.int32)
    inputs = (read(3), read(1, numba.int64), pair(read(2), 2), pair(index, 2))
    return built(_list_pass, (*inputs, written(1), written(3), pair(written(2), 2), written(3)))


def list_pass(
    matrices: Array, ends: Array, factors: Any, indices: Any, values: Array | None = None
) -> Any:
    """Return the cells; or, given ``values``, the gradient in the matrices and in both factors."""
    factors, indices = _readable(factors), _readable(indices)
    work, rebuild = np.empty((4, max(matrices.shape[1:]), _TILE + 8)), values is None
    cells = np.zeros(ends[-1]) if values is None else values
    by_slice, *by_row = (np.zeros(a[: 0 if rebuild else None].shape) for a in (matrices, *factors))
    _kernel()(matrices, ends, factors, indices, cells, by_slice, tuple(by_row), work)
    return cells if rebuild else (by_slice, *by_row)


def slice_products(ends: Array, factors: Any, indices: Any, values: Array) -> Array:
    """Return ``sum values u v'`` over each run."""
    factors, indices = _readable(factors), _readable(indices)
    ranks, none = [u.shape[1] for u in factors], np.zeros((0, 0))
    sums, work = np.zeros((len(ends) - 1, *ranks)), np.empty((4, max(ranks), _TILE + 8))
    _kernel()(np.zeros((0, 0, 0)), ends, factors, indices, values, sums, (none, none), work)
    return sums


def _readable(arrays: Any) -> tuple[Array, ...]:
    """Return read-only views in C order, so that the arrays of a tuple have one type."""
    views = tuple(np.ascontiguousarray(array).view() for array in arrays)
    for view in views:
        view.flags.writeable = False
    return views
