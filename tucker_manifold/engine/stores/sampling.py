"""A sample of large data, on which a start or a search can do most of its work."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection

import numpy as np

from ...data.observations import cell_numbers
from ...manifold.multilinear import Array
from .blocks import Block, lookup_all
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

    def picks(block: Block) -> Array:
        limit = functools.reduce(np.maximum, map(block.lookup, limits))
        return block.unrelated_codes(seed) <= limit

    return _listed(store, picks)


def sample_of_fibres(store: Store, modes: Collection[int], cells: int) -> Store:
    """Return about so many cells or more, in a few slices of each mode but some that stay whole.

    Data that is small enough, or that has no cell in those slices, is returned as it is.
    """
    order, share = len(store.shape), cells / store.summary.count
    if share >= 1 or len(modes) == order:
        return store
    generator, tables = np.random.default_rng(0), []
    for k in sorted(set(range(order)) - set(modes), key=lambda k: -store.shape[k]):
        seen = np.flatnonzero(store.summary.slice_counts[k])
        count = min(len(seen), math.ceil(max(share * len(seen), math.sqrt(len(seen)))))
        chosen = np.isin(np.arange(store.shape[k]), generator.choice(seen, count, replace=False))
        tables.append(slice_table(chosen, k, order))
        share *= len(seen) / count
    part = _listed(store, lambda block: np.broadcast_to(lookup_all(block, tables), block.y.shape))
    return part if part.summary.count else store


def _listed(store: Store, picks: Callable[[Block], Array]) -> Store:
    """Return, as a list, the observed cells that a function picks from each block."""
    order = len(store.shape)

    def visit(block: Block, totals: Totals) -> None:
        at = np.flatnonzero(picks(block))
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
