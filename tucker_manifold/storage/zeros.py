"""SciPy sparse arrays, whose absent cells are zeros."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..geometry.multilinear import Array
from .blocks import Box
from .observations import cell_numbers


class SparseBoxes:
    """Lets a sparse array be read one dense box at a time.

    Repeated cells are summed, as in SciPy. The caller's array is not changed.
    """

    dtype = np.dtype(float)

    def __init__(self, array: Any) -> None:
        cells = array.tocoo()
        self.shape = tuple(int(side) for side in cells.shape)
        numbers = cell_numbers(cells.coords, self.shape)
        _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
        self.indices = [index[first].astype(np.int32) for index in cells.coords]
        self.values = np.bincount(inverse, cells.data.astype(float), len(first))

    def __getitem__(self, box: Box) -> Array:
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
