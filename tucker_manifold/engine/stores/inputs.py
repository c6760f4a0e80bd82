"""Check what the user passes as data, and choose the store for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from ...data.alignment import by_name
from ...data.foreign import is_dask, loaded
from ...data.labelled import Labels, as_dense, as_text, is_xarray, unlabel
from ...data.observations import Observations, objects_as_numbers
from ...extras import require
from ...manifold.approximation import require_real
from ...manifold.multilinear import Shape
from ...manifold.ranks import validate_shape
from ..memory import require_memory
from .blocks import Block, as_input
from .coordinate import CoordinateStore
from .dense import DenseStore, Fields, tile
from .distributed import DaskStore
from .layout import Kind, Layout
from .store import Store, first_cell
from .tables import Totals, table_at
from .zeros import SparseBoxes, ZerosStore

# Dense blocks are some twenty times quicker a cell, so full lists are made dense.
_DENSE_ENOUGH = 0.2
_MENDS = {
    "weights": "Make it finite, or hide the cell with a weight of 0 or with mask=.",
    "offset": "Make it finite, or hide such cells with mask=np.isfinite(offset).",
}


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
    """Return a checked mask, weights or offset with one axis a mode, or None.

    Only a mask must be finite everywhere, since the others mean nothing at a hidden cell.
    Without ``finite``, the values are not read at all.
    """
    table = _shaped(value, name, shape, labels)
    if finite:
        _survey(table, name)
    return table


def _shaped(value: Any, name: str, shape: Shape, labels: Labels | None) -> Any:
    """Return a table with one axis a mode, and with NaN for its masked entries."""
    if value is None:
        return None
    table = by_name(value, labels, name)
    if isinstance(table, Observations) or scipy.sparse.issparse(table):
        table = as_dense(table)
    table = _as_array(table, name)
    if np.ma.is_masked(table):
        if name == "mask":
            raise ValueError("mask has masked entries. Fill them, as in mask.filled(False).")
        table = loaded(table)
    given = tuple(table.shape)
    padded = (1,) * (len(shape) - len(given)) + given
    fits = len(padded) == len(shape) and all(
        n in (1, d) for n, d in zip(padded, shape, strict=True)
    )
    if not fits:
        raise ValueError(
            f"{name} has shape {given}, which must broadcast to the data's shape {shape}."
        )
    if _on_disk(table) and given != shape:
        table = np.asarray(table)
    return table if given == padded else table.reshape(padded)


def _on_disk(table: Any) -> bool:
    return not hasattr(table, "min")


def _survey(table: Any, name: str) -> bool:
    """Refuse values that are wrong at any cell, and tell whether all are finite."""
    if table is None or table.dtype == bool:
        return True
    if _on_disk(table):  # It is checked without loading it whole.
        verdicts = [_survey(table[box], name) for box in tile(table.shape, table.chunks)]
        return all(verdicts)
    if name == "mask":
        if ((table != 0) & (table != 1)).any():
            raise ValueError("mask must be boolean or 0/1, true where observed. Use weights.")
        return True
    low, high = float(table.min()), float(table.max())
    finite = math.isfinite(low) and math.isfinite(high)
    if name == "weights":
        low = low if finite else float(np.where(np.isfinite(table), table, 0).min())
        if low < 0:
            raise ValueError(f"weights must not be negative, but the least is {low:g}.")
    return finite


def first_observed(store: Store, bad: Callable[[Block], Any]) -> tuple[str, float] | None:
    """Return the name and the response of the first observed cell at which ``bad`` holds."""

    def visit(block: Block, totals: Totals) -> None:
        # A weight that is NaN or -inf hides nothing, so it must count as observed.
        marked = block if block.weights is None else block.varied(weights=block.weights != 0)
        first_cell(marked, np.broadcast_to(bad(block), block.y.shape), totals, "bad")

    found = store.map_reduce(visit)
    if not found:
        return None
    cell, value = min(found["bad"])
    labels = store.layout.labels
    if labels is None:
        return str(cell), value
    pairs = zip(labels.items(), cell, strict=True)
    named = ", ".join(f"{mode} {as_text(names[[i]])[0]}" for (mode, names), i in pairs)
    return f"({named}), at index {cell},", value


def _require_finite_where_observed(store: Store, name: str) -> None:
    """Refuse the weights or the offset, unless each value that is not finite is hidden."""
    found = first_observed(store, lambda block: ~np.isfinite(getattr(block, name)))
    if found:
        raise ValueError(
            f"{name} has masked, NaN or infinite values, as at the observed cell {found[0]}. "
            f"{_MENDS[name]}"
        )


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
    named = {name: _shaped(value, name, shape, labels) for name, value in named.items()}
    doubtful = [name for name, table in named.items() if not _survey(table, name)]
    mask, weights, offset = named.values()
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
    layout = replace(layout, weights=weights)
    if kind == "xarray":
        layout = replace(layout, dims=tuple(d for d in given.dims if not isinstance(d, str)))
    store = _store_of(fields, layout)
    for name in doubtful:
        _require_finite_where_observed(store, name)
    return store


def _store_of(fields: Fields, layout: Layout) -> Store:
    data = fields.data
    if isinstance(data, Observations):
        return _listed_store(data, fields, layout)
    if isinstance(data, SparseBoxes):
        return ZerosStore(fields, layout)
    if not any(map(is_dask, fields.arrays())):
        return DenseStore(fields, layout)
    if not is_dask(data):
        data = require("dask.array", "A Dask array").from_array(data, name=False)
    return DaskStore(replace(fields, data=data), replace(layout, chunks=data.chunks))
