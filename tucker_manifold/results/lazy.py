"""A prediction as a Dask array, for tensors larger than memory."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..engine.stores.distributed import chunk_box, chunked_like
from ..extras import require
from ..manifold.multilinear import Array, multiply
from .model import Model, response_mean


def lazy_mean(model: Model) -> Any:
    """Return the mean of every cell, with each chunk made from the factors on demand."""
    arrays = require("dask.array", "A lazy prediction")
    point, family, layout = model.low_rank, model.family, model.layout
    sides = arrays.core.normalize_chunks(layout.chunks or "auto", point.shape, dtype=float)
    names = list(layout.inputs)

    def chunk(zeros: Array, *tables: Array, block_id: Any = None) -> Array:
        box = chunk_box(sides, block_id)
        eta = multiply(point.core, [u[rows] for u, rows in zip(point.factors, box, strict=True)])
        inputs = dict(zip(names, tables, strict=False))
        return response_mean(family, sum(tables[len(names) :], eta), inputs)

    tables = [*layout.inputs.values(), *([] if layout.offset is None else [layout.offset])]
    return arrays.map_blocks(
        chunk,
        arrays.broadcast_to(0.0, point.shape, chunks=sides),
        *(chunked_like(table, sides) for table in tables),
        meta=np.empty((0,) * len(sides)),
    )
