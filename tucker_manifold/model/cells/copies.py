"""Slices that are copies of others, as when a table was exported twice.

A copy shows the held-out cells of its original, so a search would take noise for signal.
"""

from __future__ import annotations

import numpy as np

from ...engine.stores.blocks import Block, lookup_all
from ...engine.stores.mapped import MappedStore
from ...engine.stores.statistics import off_masses
from ...engine.stores.store import Store
from ...engine.stores.tables import Totals, slice_table
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint, orthonormalize

_FIBRES = 128  # On which slices are compared.
_MOST_CELLS = 2**20
_FEWEST = 20  # Untied cells in common, so that two slices cannot agree by chance.
_AGREEMENT = 0.8  # A copy may have outliers of its own.
_COMMON = 0.02
_SORTS = 8


def _originals(table: Array) -> Array:
    """Return for each row the first that it nearly equals. NaN is no evidence either way."""
    _, places, counts = np.unique(table, return_inverse=True, return_counts=True)
    # Common values, such as those of binary data, agree by chance.
    common = counts > max(_COMMON * np.isfinite(table).sum(), len(table))
    first, table = (
        np.arange(len(table)),
        np.where(common[places].reshape(table.shape), np.nan, table),
    )
    for columns in np.array_split(table.T, min(_SORTS, table.shape[1])):
        order = np.lexsort(columns)  # Copies are neighbours, unless they differ early.
        a, b = table[order[:-1]], table[order[1:]]
        shared, equal = (~np.isnan(a + b)).sum(axis=1), (a == b).sum(axis=1)
        for i in np.flatnonzero((equal >= _FEWEST) & (equal >= _AGREEMENT * shared)):
            pair = first[order[i : i + 2]]
            if pair[0] != pair[1]:
                first[first == pair.max()] = pair.min()
    return first


class Copies:
    """For each mode that has copies, the first slice that each slice equals."""

    def __init__(self, store: Store) -> None:
        self._store, self._originals = store, dict[int, Array]()
        ties, count = store.masses, store.summary.count
        shares = {
            k: min(1.0, _FIBRES * side / store.size)
            for k, side in enumerate(store.shape)
            if side * _FIBRES <= _MOST_CELLS and count >= _FEWEST * max(side, store.size / _FIBRES)
        }

        def visit(block: Block, totals: Totals) -> None:
            for k, share in shares.items():
                codes = block.codes(0, skip=k)
                picked = np.broadcast_to(codes <= share * (2**32 - 1), block.y.shape)
                at = np.flatnonzero(
                    picked if block.weights is None else picked & (block.weights > 0)
                )
                at = at[off_masses(block.y.take(at), ties)]
                totals.collect(k, (block.locate(at)[k], block.at(codes, at), block.y.take(at)))

        totals = store.map_reduce(visit) if shares else Totals()
        for k in shares:
            rows, codes, y = totals.columns(k)
            fibres, columns = np.unique(codes, return_inverse=True)
            table = np.full((store.shape[k], max(len(fibres), 1)), np.nan)
            table[rows, columns] = y
            first = _originals(table)
            if (first != np.arange(len(first))).any():
                self._originals[k] = first

    def hidden(self) -> Store:
        """Return the store with each copy hidden."""
        order = len(self._store.shape)
        tables = [
            slice_table((originals == np.arange(len(originals))) * 1.0, k, order)
            for k, originals in self._originals.items()
        ]

        def hide(block: Block) -> Block:
            return block.only(lookup_all(block, tables))

        return MappedStore(self._store, hide) if tables else self._store

    def filled(self, point: TuckerPoint) -> TuckerPoint:
        """Return a point in which each copy is as its original."""
        if not self._originals:
            return point
        rows = [u[self._originals.get(k, slice(None))] for k, u in enumerate(point.factors)]
        return orthonormalize(TuckerPoint(point.core, rows))
