"""A sample of large data, on which a start or a search can do most of its work."""

from __future__ import annotations

import functools

import numpy as np

from ...data.observations import cell_numbers
from .blocks import Block
from .coordinate import CoordinateStore
from .store import Store
from .tables import Totals, slice_table


def sample_by_slice(store: Store, cells: int, seed: int) -> Store:
    """Return about so many observed cells as a list, with an equal share for every slice.

    A cell's chance is the largest that any of its slices needs, so a thin slice keeps all its
    cells. The pick depends on no response, and so leaves the likelihood as it is.
    """
    order, usual, limits = len(store.shape), cells / store.summary.count, []
    for k, counts in enumerate(store.summary.slice_counts):
        chances = np.clip(cells / len(counts) / np.maximum(counts, 1), 0.0, 1.0)
        chances = np.where(chances > 2 * usual, chances, usual)
        own = chances if np.ptp(chances) else chances[:1]
        limits.append(slice_table((own * (2**32 - 1)).astype(np.uint32), k, order))
    limits = [table for table in limits if table.size > 1] or limits[:1]

    def visit(block: Block, totals: Totals) -> None:
        at = np.flatnonzero(
            block.unrelated_codes(seed) <= functools.reduce(np.maximum, map(block.lookup, limits))
        )
        at = at if block.weights is None else at[block.weights.take(at) > 0]
        totals.collect("cells", block.columns(at))

    columns = store.map_reduce(visit).columns("cells")
    # In one order however the data is stored, so that the fit is the same.
    ordered = np.argsort(cell_numbers(columns[:order], store.shape), kind="stable")
    columns = [column[ordered] for column in columns]
    y, weights, offset, *inputs = columns[order:]
    return CoordinateStore(
        store.shape,
        columns[:order],
        y,
        weights if store.weighted else None,
        offset if offset.any() else None,
        dict(zip(store.layout.inputs, inputs, strict=True)),
        layout=store.layout,
    )
