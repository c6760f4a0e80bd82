"""The small arrays that go into a pass, and those that come out of it.

A *table* is an array that broadcasts to the data, such as one value a slice or one a fibre.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ...data.foreign import read_cells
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


# The small results that leave a block: sums, and short lists.


class Totals(dict[Hashable, Any]):
    """Named results of a pass. Merging adds numbers and arrays, and joins lists."""

    def add(self, name: Hashable, value: Any) -> None:
        """Add a number or an array to a sum."""
        self[name] = self[name] + value if name in self else value

    def collect(self, name: Hashable, item: Any) -> None:
        """Append an item to a list."""
        self.setdefault(name, []).append(item)

    def table(self, name: Hashable, shape: Sequence[int]) -> Array:
        """Return an array to add to in place, which starts as zeros."""
        if name not in self:
            self[name] = np.zeros(shape)
        return self[name]

    def columns(self, name: Hashable) -> list[Array]:
        """Remove a list of tuples of arrays, and return each column joined."""
        columns = list(zip(*self.pop(name, []), strict=True))
        return [np.concatenate(columns.pop(0)) for _ in range(len(columns))]


def merge(*parts: Totals) -> Totals:
    """Combine totals in order, changing none of them."""
    total = Totals()
    for totals in parts:
        for name, value in totals.items():
            total.add(name, value)
    return total
