"""The arrays of neighbouring libraries: brought to a form that the stores know, or left on disk."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..engine.memory import require_memory
from ..extras import require
from ..manifold.multilinear import Array
from .observations import Observations


def is_dask(array: Any) -> bool:
    """Tell whether this is a Dask array, without importing Dask."""
    return hasattr(array, "__dask_graph__")


def _is_pydata_sparse(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("sparse"), "SparseArray", ()))


def _from_pydata_sparse(array: Any) -> Any:
    cells = array.asformat("coo")
    if cells.ndim >= 2 and cells.fill_value == 0:
        return scipy.sparse.coo_array((cells.data, tuple(cells.coords)), shape=cells.shape)
    if cells.ndim >= 2 and np.isnan(cells.fill_value):
        return Observations(tuple(cells.coords), cells.data, cells.shape)
    require_memory(cells.shape, "A dense tensor", "Use a fill_value of 0 or NaN.")
    return cells.todense()


def native(array: Any) -> Any:
    """Return a pydata/sparse array as its equal here, and a Dask array with no empty chunk."""
    if _is_pydata_sparse(array):
        return _from_pydata_sparse(array)
    if not (is_dask(array) and hasattr(array, "map_blocks")):
        return array
    if _is_pydata_sparse(require("dask.array.utils", "A Dask array").meta_from_array(array)):
        meta = np.empty((0,) * array.ndim, array.dtype)
        array = array.map_blocks(lambda chunk: chunk.todense(), meta=meta)
    if any(0 in sides for sides in array.chunks) and array.size > 0:
        array = array.rechunk(tuple(tuple(filter(None, sides)) for sides in array.chunks))
    return array


# Index, transpose and transform a chunked array on disk without loading it.


def is_lazy(array: Any) -> bool:
    """Tell whether an array comes a chunk at a time: Dask, Zarr, HDF5 or a ``DiskView``."""
    return bool(getattr(array, "chunks", None))


def loaded(array: Any) -> Array:
    """Return an array in memory, with NaN at masked cells."""
    values = array.compute() if hasattr(array, "compute") else array
    return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)


def _one_index_an_axis(key: Any, shape: Sequence[int]) -> list[Any]:
    """Spell out a NumPy key, with integer arrays for boolean ones."""
    parts: list[Any] = []
    for part in key if isinstance(key, tuple) else (key,):
        if part is None or part is Ellipsis or isinstance(part, slice):
            parts.append(part)
            continue
        index = np.asarray(part)
        if index.dtype == bool:
            parts.extend(index.nonzero())
        elif index.size and index.dtype.kind not in "iu":
            raise IndexError(f"An index must be an integer, a slice or a mask, not {part!r:.60}.")
        else:
            parts.append(index.astype(np.intp))
    np.broadcast_to(False, shape)[key if isinstance(key, tuple) else (key,)]  # NumPy's own errors.
    return parts


def read_part(array: Any, key: Any) -> Any:
    """Return ``np.asarray(array)[key]``, reading only the box that holds those cells."""
    parts, shape = _one_index_an_axis(key, array.shape), array.shape
    spare = len(shape) - sum(part is not None and part is not Ellipsis for part in parts)
    box: list[slice] = []
    within: list[Any] = []
    for part in parts:
        if part is None or part is Ellipsis:
            box += [] if part is None else [slice(None)] * spare
            within.append(part)
        elif isinstance(part, slice):
            rows = range(shape[len(box)])[part]
            low, high = sorted((rows[0], rows[-1])) if rows else (0, -1)
            box.append(slice(low, high + 1, abs(rows.step)))
            within.append(slice(None, None, 1 if rows.step > 0 else -1))
        else:
            index = part % shape[len(box)]
            low, high = (int(index.min()), int(index.max())) if index.size else (0, -1)
            box.append(slice(low, high + 1))
            within.append(index - low)
    box += [slice(None)] * (len(shape) - len(box))
    sides = [len(range(side)[rows]) for side, rows in zip(shape, box, strict=True)]
    require_memory(sides, "This part of the tensor", "Ask for a smaller one.")
    return loaded(array[tuple(box)])[tuple(within)]


def read_cells(array: Any, indices: Sequence[Array]) -> Array:
    """Return an array's values at listed cells, reading each chunk that holds one once."""
    values = np.empty(len(indices[0]), array.dtype)
    homes = np.stack([index // side for index, side in zip(indices, array.chunks, strict=True)])
    order = np.lexsort(homes)
    for group in np.split(order, np.flatnonzero(np.diff(homes[:, order]).any(axis=0)) + 1):
        values[group] = read_part(array, tuple(index[group] for index in indices))
    return values


class DiskView:
    """``function(source.transpose(axes))``, worked out for each part as it is read.

    Parameters
    ----------
    source : array_like
        Anything with ``shape`` and ``dtype`` that takes a tuple of slices.
    axes : sequence of int, optional
    function : callable, optional
        It must act on each cell alone.
    chunks : sequence of int, optional
        The sides of the source's chunks, if it does not tell them itself.
    """

    def __init__(
        self,
        source: Any,
        *,
        axes: Sequence[int] | None = None,
        function: Callable[[Array], Array] = np.asarray,
        chunks: Sequence[int] | None = None,
    ) -> None:
        self._source, self._function, self.ndim = source, function, len(source.shape)
        self._axes = tuple(range(self.ndim) if axes is None else axes)
        self.shape = tuple(source.shape[k] for k in self._axes)
        self.chunks = tuple((chunks or source.chunks)[k] for k in self._axes)
        self.dtype = function(np.empty(0, source.dtype)).dtype

    def __getitem__(self, key: Any) -> Any:
        whole_box = isinstance(key, tuple) and len(key) == self.ndim
        if not (whole_box and all(isinstance(s, slice) and (s.step or 1) > 0 for s in key)):
            return read_part(self, key)
        part = self._source[tuple(key[k] for k in np.argsort(self._axes))]
        return self._function(np.asarray(part)).transpose(self._axes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(read_part(self, ...), dtype=dtype)
