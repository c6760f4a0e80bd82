"""A tensor of which only the listed cells were observed."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engine.memory import require_memory
from ..manifold.approximation import require_real
from ..manifold.multilinear import Array, Shape
from ..manifold.ranks import validate_shape


def objects_as_numbers(array: Array, name: str) -> Array:
    """Return an array of objects as floats, with NaN for None and ``pd.NA``."""
    absent, values = getattr(sys.modules.get("pandas"), "NA", None), np.empty(array.shape)
    hidden = np.ma.getmaskarray(array)
    for cell, item in np.ndenumerate(array):
        if item is None or item is absent or hidden[cell]:
            values[cell] = np.nan
        elif isinstance(item, numbers.Real | Decimal | np.bool_):
            values[cell] = item
        else:
            raise ValueError(
                f"{name} holds text or another object, first {item!r} at cell {cell}. "
                "Convert it to real numbers."
            )
    return values


def cell_numbers(indices: Sequence[Array], shape: Sequence[int]) -> Array:
    """Give each cell an int64 that sorts in C order, even in a tensor too large to count so."""
    numbers, span = np.zeros(len(indices[0]), dtype=np.int64), 1
    for index, side in zip(indices, shape, strict=True):
        if span * side >= 2**63:
            distinct, numbers = np.unique(numbers, return_inverse=True)
            span = len(distinct)
        numbers *= side
        numbers += index.astype(np.int64) if index.dtype == np.uint64 else index
        span *= side
    return numbers


def _index_columns(indices: Any, count: int, shape: Shape) -> list[Array]:
    table, order = np.asarray(indices), len(shape)
    by_mode = table.shape == (order, count) and (isinstance(indices, tuple) or count != order)
    if not by_mode and table.shape != (count, order):
        raise ValueError(
            f"indices has shape {table.shape}. For {count} values in {order} modes, give a "
            f"tuple of {order} index arrays, or an array of shape {(count, order)}."
        )
    if table.dtype.kind not in "iu" and count:
        raise ValueError(f"indices must be integers, not {table.dtype}.")
    columns = list(table if by_mode else table.T)
    for mode, (index, side) in enumerate(zip(columns, shape, strict=True)):
        if side >= 2**31:
            raise ValueError(f"Mode {mode} has {side} slices; the limit is {2**31 - 1}.")
        outside = (index < 0) | (index >= side)
        if outside.any():
            entry = int(outside.argmax())
            raise ValueError(
                f"Entry {entry} has index {index[entry]} in mode {mode}, out of the range "
                f"0 to {side - 1}. Indices start at 0."
            )
    return [index.astype(np.int32) for index in columns]


class Observations:
    """A tensor of which only some cells were observed. Absent cells are missing.

    A fit costs time and memory in proportion to the number of cells. Use a SciPy
    sparse array instead when absent cells are zeros.

    Parameters
    ----------
    indices : tuple of array_like, or array_like
        A tuple with one integer array a mode, as ``np.nonzero`` returns, or an
        array with one row a cell. A cell may appear once: give the mean of its
        repeats, and their number as a weight.
    values : array_like
        One value a cell. NaN means missing.
    shape : sequence of int
        The shape of the whole tensor.

    Attributes
    ----------
    indices : tuple of ndarray
        One array a mode.
    values : ndarray
    shape : tuple of int
    """

    def __init__(self, indices: Any, values: ArrayLike, shape: Sequence[int]) -> None:
        self.shape = validate_shape(shape)
        self.values = np.asarray(values)
        if self.values.dtype == object:
            self.values = objects_as_numbers(self.values, "values")
        require_real(self.values, "values")
        if np.ma.is_masked(values):
            self.values = np.where(np.ma.getmask(values), np.nan, self.values)
        if self.values.ndim != 1:
            raise ValueError(f"values must have one entry a cell, not shape {self.values.shape}.")
        self.indices = tuple(_index_columns(indices, len(self.values), self.shape))
        numbers = cell_numbers(self.indices, self.shape)
        ordered = np.sort(numbers)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if len(repeated):
            first, second = np.flatnonzero(numbers == repeated[0])[:2]
            cell = tuple(int(index[first]) for index in self.indices)
            raise ValueError(
                f"Cell {cell} is repeated, in entries {first} and {second}. "
                "List each cell once with the mean of its values, and give the counts as "
                "weights=Observations(cells, counts, shape). Or keep each value as a row of an "
                "OperatorLoss. For a gradient, use scipy.sparse.coo_array, which sums repeats."
            )

    def __repr__(self) -> str:
        share = len(self.values) / math.prod(self.shape)
        return f"Observations({len(self.values):,} cells of shape {self.shape}, {share:.3g} of all)"

    def to_dense(self) -> Array:
        """Return the full array with NaN at absent cells, if it fits in memory."""
        require_memory(self.shape, "A dense tensor", "Pass the Observations as they are.")
        dense = np.full(self.shape, np.nan)
        dense[self.indices] = self.values
        return dense
