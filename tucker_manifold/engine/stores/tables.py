"""A *table* is an array that broadcasts to the data, such as one value a slice or one a fibre."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ...data.disk import read_cells
from ...manifold.multilinear import Array, Shape, mode_product

Box: TypeAlias = tuple[slice, ...]


def slice_table(vector: Array, mode: int, order: int) -> Array:
    """Return one value a slice of ``mode`` as a table."""
    return vector.reshape([-1 if k == mode else 1 for k in range(order)])


def cut(table: Any, box: Box) -> Any:
    """Return the part of a table that broadcasts to a box."""
    return table[tuple(s if n > 1 else slice(None) for s, n in zip(box, table.shape, strict=True))]


def places_in(table: Array, indices: Sequence[Array]) -> tuple[Any, ...]:
    """Return the index into a table for cells of the tensor."""
    return tuple(i if n > 1 else 0 for i, n in zip(indices, table.shape, strict=True))


def table_at(table: Any, indices: Sequence[Array]) -> Array:
    """Return a table's values at cells of the tensor."""
    if not isinstance(table, np.ndarray):  # It is not in memory, so read only these cells.
        cells = tuple(np.broadcast_arrays(*places_in(table, indices), indices[0])[:-1])
        if not indices[0].size:
            return np.empty(indices[0].shape, table.dtype)
        return (
            np.asarray(table.vindex[cells])
            if hasattr(table, "vindex")
            else read_cells(table, cells)
        )
    if table.size == max(table.shape) > 1:
        return table.take(indices[table.shape.index(table.size)])
    return np.broadcast_to(table[places_in(table, indices)], indices[0].shape)


def summed_to(values: Array, shape: Shape) -> Array:
    """Sum over the modes in which ``shape`` has a side of 1."""
    for k in sorted(range(values.ndim), key=lambda k: -values.shape[k]):
        if shape[k] == 1 and values.shape[k] > 1:
            values = mode_product(values, np.ones((1, values.shape[k])), k)
    return values
