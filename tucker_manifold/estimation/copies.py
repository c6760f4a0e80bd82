"""Slices that are exact copies of others, as when a table was exported twice.

A copy shows the held-out cells of its original, so a search would take noise for signal.
"""

from __future__ import annotations

import numpy as np

from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint, orthonormalize
from ..storage.blocks import Block, lookup_all, slice_table
from ..storage.mapped import MappedStore
from ..storage.store import Store
from ..storage.ties import untied
from ..storage.totals import Totals

_FEWEST = 20  # Untied cells, so that two slices cannot be equal by chance.


class Copies:
    """For each mode that has copies, the first slice that each slice equals."""

    def __init__(self, store: Store) -> None:
        ties, draw = store.ties, np.random.default_rng(0).integers
        # Whole numbers this small add up exactly, in whatever order the blocks come.
        keys = [
            [
                slice_table(draw(1, 2**8, d) * 1.0, k, len(store.shape))
                for k, d in enumerate(store.shape)
            ]
            for _ in range(2)
        ]

        def visit(block: Block, totals: Totals) -> None:
            seen = True if block.weights is None else block.weights > 0
            bits = np.ascontiguousarray(block.y).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
            codes = ((bits >> np.uint64(52)) + 1.0) * seen
            block.add_slice_sums(untied(block.y, ties) * (codes > 0) * 1.0, totals, "untied")
            for j, key in enumerate(keys):
                block.contract(codes, [table.reshape(-1, 1) for table in key], totals, f"print {j}")

        totals, self._store, self._originals = store.map_reduce(visit), store, dict[int, Array]()
        for k, side in enumerate(store.shape):
            prints = np.hstack([totals[f"print {j}", k] for j in range(len(keys))])
            _, first, kind = np.unique(prints, axis=0, return_index=True, return_inverse=True)
            originals = np.where(
                totals["untied", k] >= _FEWEST, first[kind.ravel()], np.arange(side)
            )
            if (originals != np.arange(side)).any():
                self._originals[k] = originals

    def hidden(self) -> Store:
        """Return the store with each copy hidden."""
        order = len(self._store.shape)
        tables = [
            slice_table((originals == np.arange(len(originals))) * 1.0, k, order)
            for k, originals in self._originals.items()
        ]

        def hide(block: Block) -> Block:
            weights = np.ones(block.y.shape) if block.weights is None else block.weights
            return block.varied(weights=weights * lookup_all(block, tables))

        return MappedStore(self._store, hide) if tables else self._store

    def filled(self, point: TuckerPoint) -> TuckerPoint:
        """Return a point in which each copy is as its original."""
        if not self._originals:
            return point
        rows = [u[self._originals.get(k, slice(None))] for k, u in enumerate(point.factors)]
        return orthonormalize(TuckerPoint(point.core, rows))
