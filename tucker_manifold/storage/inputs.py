"""Check what the user passes as data, and choose the store for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from ..extras import require
from ..geometry.approximation import require_real
from ..geometry.memory import require_memory
from ..geometry.multilinear import Shape
from ..geometry.ranks import validate_shape
from .alignment import by_name
from .blocks import as_input, table_at
from .coordinate import CoordinateStore
from .dense import DenseStore, Fields, tile
from .distributed import DaskStore
from .foreign import is_dask
from .labelled import Labels, as_dense, is_xarray, unlabel
from .layout import Kind, Layout
from .objects import objects_as_numbers
from .observations import Observations
from .store import Store
from .zeros import SparseBoxes, ZerosStore

# Dense blocks are some twenty times quicker a cell, so full lists are made dense.
_DENSE_ENOUGH = 0.2


def _as_array(value: Any, name: str) -> Any:
    if not (isinstance(value, np.ndarray) or getattr(value, "chunks", None)):
        try:
            value = np.asanyarray(value)  # A netCDF4 variable gives a masked array.
        except ValueError as error:
            raise ValueError(f"{name} is not a regular array: {error}") from None
    if np.isnan(value.shape).any():
        raise ValueError(f"{name} has chunks of unknown size. Call its compute_chunk_sizes().")
    if isinstance(value, np.matrix):
        value = np.asarray(value)
    if value.dtype == object:
        value = objects_as_numbers(value, name)
    require_real(value, name)
    return value


def as_table(
    value: Any, name: str, shape: Shape, labels: Labels | None = None, *, finite: bool = True
) -> Any:
    """Return a checked mask, weights or offset with one axis a mode, or None."""
    if value is None:
        return None
    table = by_name(value, labels, name)
    if isinstance(table, Observations) or scipy.sparse.issparse(table):
        table = as_dense(table)
    table = _as_array(table, name)
    if np.ma.is_masked(table):
        raise ValueError(f"{name} has masked entries. Fill them, and mask the data instead.")
    given = tuple(table.shape)
    padded = (1,) * (len(shape) - len(given)) + given
    fits = len(padded) == len(shape) and all(
        n in (1, d) for n, d in zip(padded, shape, strict=True)
    )
    if not fits or (name == "mask" and given != shape):
        need = "equal" if name == "mask" else "broadcast to"
        raise ValueError(f"{name} has shape {given}, which must {need} the data's shape {shape}.")
    on_disk = not hasattr(table, "min")
    if on_disk and given != shape:
        return as_table(np.asarray(table), name, shape, finite=finite)
    if finite:  # An array on disk is checked without loading it whole.
        for part in (table[box] for box in tile(shape, table.chunks)) if on_disk else [table]:
            _check_values(part, name)
    return table if given == padded else table.reshape(padded)


def _check_values(table: Any, name: str) -> None:
    if table.dtype == bool:
        return
    if name == "mask":
        if ((table != 0) & (table != 1)).any():
            raise ValueError("mask must be boolean or 0/1, true where observed. Use weights.")
        return
    low, high = float(table.min()), float(table.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(f"{name} holds NaN or infinite values. Make them finite, and use mask.")
    if name == "weights" and low < 0:
        raise ValueError(f"weights must not be negative, but the least is {low:g}.")


def _listed_store(data: Observations, fields: Fields, layout: Layout) -> Store:
    if len(data.values) >= _DENSE_ENOUGH * math.prod(data.shape):
        return DenseStore(replace(fields, data=data.to_dense()), layout)
    cells = replace(fields, data=None).map(lambda table: table_at(table, data.indices))
    seen = ~np.isnan(data.values)
    for table in (cells.mask, cells.weights):
        if table is not None:
            seen &= table != 0
    which = slice(None) if seen.all() else seen
    y, weights, offset = (
        None if column is None else column[which].astype(float, copy=False)
        for column in (data.values, cells.weights, cells.offset)
    )
    assert y is not None
    inputs = {name: as_input(column[which]) for name, column in cells.inputs.items()}
    indices = [index[which] for index in data.indices]
    return CoordinateStore(data.shape, indices, y, weights, offset, inputs, layout=layout)


def as_store(
    data: Any,
    mask: Any = None,
    weights: Any = None,
    offset: Any = None,
    inputs: Callable[[Shape, Labels], Mapping[str, Any]] | None = None,
) -> Store:
    """Return the store for any accepted kind of data. Nothing is copied or changed.

    ``inputs`` gives a family's inputs for the data's shape and labels.
    """
    if isinstance(data, Store):
        return data
    given, (data, labels) = data, unlabel(data)
    if scipy.sparse.issparse(data):
        require_real(data, "The data")
        validate_shape(data.shape)
        data = SparseBoxes(data)
    elif not isinstance(data, Observations):
        data = _as_array(data, "The data")
    shape = validate_shape(data.shape)
    require_memory(
        [sum(shape)], "A table of all slices", "Renumber the slices in use.", itemsize=200
    )
    named = {"mask": mask, "weights": weights, "offset": offset}
    mask, weights, offset = (as_table(value, name, shape, labels) for name, value in named.items())
    tables = {  # These may hold NaN at hidden cells.
        name: as_table(table, f"The input {name!r}", shape, labels, finite=False)
        for name, table in (
            inputs(shape, labels or Labels.numbered(shape)) if inputs else {}
        ).items()
    }
    fields = Fields(data, mask, weights, offset, tables)
    kind: Kind = "xarray" if is_xarray(given) else "array" if labels is None else "labelled"
    measure = given.name if kind == "xarray" else given.measure if kind == "labelled" else None
    layout = Layout(labels, kind, offset, tables, measure=None if measure is None else str(measure))
    if kind == "xarray":
        layout = replace(layout, dims=tuple(d for d in given.dims if not isinstance(d, str)))
    if isinstance(data, Observations):
        return _listed_store(data, fields, layout)
    if isinstance(data, SparseBoxes):
        return ZerosStore(fields, layout)
    if not any(map(is_dask, fields.arrays())):
        return DenseStore(fields, layout)
    if not is_dask(data):
        data = require("dask.array", "A Dask array").from_array(data, name=False)
    return DaskStore(replace(fields, data=data), replace(layout, chunks=data.chunks))
