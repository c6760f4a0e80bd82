"""Bring the arrays of neighbouring libraries to the forms that the stores know."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse

from ..engine.memory import require_memory
from ..extras import require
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
