"""A prediction as a Dask array, for tensors larger than memory."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..extras import require
from ..families.base import Family
from ..geometry.multilinear import Array, multiply
from ..geometry.point import TuckerPoint
from ..storage.distributed import chunk_box, chunked_like


def lazy_mean(point: TuckerPoint, family: Family, offset: Any, chunks: Any) -> Any:
    """Return ``family.mean(T + offset)``, with each chunk made from the factors on demand."""
    arrays = require("dask.array", "A lazy prediction")
    base = arrays.broadcast_to(
        0.0, point.shape, chunks=arrays.core.normalize_chunks(chunks, point.shape, dtype=float)
    )
    sides = base.chunks

    def chunk(zeros: Array, *shift: Array, block_id: Any = None) -> Array:
        factors = [
            u[rows] for u, rows in zip(point.factors, chunk_box(sides, block_id), strict=True)
        ]
        return family.mean(sum(shift, multiply(point.core, factors)))

    tables = [] if offset is None else [chunked_like(offset, sides)]
    return arrays.map_blocks(chunk, base, *tables, meta=np.empty((0,) * base.ndim))
