"""SciPy sparse arrays, whose absent cells are zeros."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...data.observations import cell_numbers
from ...manifold.multilinear import Array
from .coordinate import CoordinateStore
from .dense import DenseStore
from .store import Moments, Store, Visitor
from .tables import Box, Totals

_MOST_VISITED = 5 * 10**9


class SparseBoxes:
    """Lets a sparse array be read one dense box at a time.

    Repeated cells are summed as in SciPy, where True + True is True.
    The caller's array is not changed.
    """

    def __init__(self, array: Any) -> None:
        cells = array.tocoo()
        self.shape = tuple(int(side) for side in cells.shape)
        numbers = cell_numbers(cells.coords, self.shape)
        _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
        self.indices = [index[first].astype(np.int32) for index in cells.coords]
        self.values = np.bincount(inverse, cells.data.astype(float), len(first))
        if cells.dtype == bool:
            self.values = np.minimum(self.values, 1.0)

    def __getitem__(self, box: Box) -> Array:
        box = tuple(slice(*s.indices(d)) for s, d in zip(box, self.shape, strict=True))
        start, stop = 0, len(self.values)
        for index, rows in zip(self.indices, box, strict=True):
            ends = np.array([rows.start, rows.stop], dtype=index.dtype)
            start, stop = start + np.searchsorted(index[start:stop], ends)
            if rows.stop - rows.start > 1:  # Later modes are no longer sorted in this run.
                break
        sides = [rows.stop - rows.start for rows in box]
        local = [i[start:stop] - rows.start for i, rows in zip(self.indices, box, strict=True)]
        inside = np.all([(i >= 0) & (i < n) for i, n in zip(local, sides, strict=True)], axis=0)
        dense = np.zeros(sides)
        dense[tuple(i[inside] for i in local)] = self.values[start:stop][inside]
        return dense


class ZerosStore(DenseStore):
    """A sparse array. A pass makes one block dense at a time, never the whole."""

    @cached_property
    def bare(self) -> bool:
        """Whether every cell is finite and observed, with no weights or offset."""
        fields = self.fields
        extras = (fields.mask, fields.weights, fields.offset, self._cutter.side)
        finite = bool(np.isfinite(fields.data.values).all())
        return all(extra is None for extra in extras) and not fields.inputs and finite

    @cached_property
    def support(self) -> Store:
        data = self.fields.data
        if not self.bare:
            return self
        if not len(data.values):
            return CoordinateStore(
                self.shape, [np.zeros(1, np.int32)] * len(self.shape), np.zeros(1)
            )
        return CoordinateStore(self.shape, data.indices, data.values)

    @cached_property
    def summary(self) -> Moments:
        if not self.bare:
            return super().summary
        values = self.fields.data.values
        counts = [np.full(side, float(self.size // side)) for side in self.shape]
        return Moments(self.size, float(self.size), counts, values.sum(), values @ values)

    def _run(self, visit: Visitor, cells: int, whole: int | None) -> Totals:
        if self.size > _MOST_VISITED:
            raise ValueError(
                f"This fit must visit all {self.size:.3g} cells, zeros included, in each pass; the "
                f"limit is {_MOST_VISITED:.0e}. Use the Gaussian family with sparsity=0, which "
                "visits only the non-zeros, or Observations if absent cells are missing."
            )
        return super()._run(visit, cells, whole)
