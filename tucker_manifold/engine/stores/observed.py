"""Which cells were observed, kept compactly once their responses are gone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...manifold.multilinear import Array, Shape
from .blocks import Block, CellBlock
from .store import Store
from .tables import Totals

_LARGEST_MASK = 2**30
_CHUNK = 2**15


@dataclass(frozen=True)
class ObservedCells:
    """Every cell, unless one of the two forms is given.

    Attributes
    ----------
    bits : ndarray
        The mask in C order, packed; or empty.
    indices : ndarray
        One row a mode, and one column for each observed cell; or empty.
    """

    bits: Array
    indices: Array

    @classmethod
    def of(cls, store: Store) -> ObservedCells | None:
        """Record a store's cells, or return None if their mask is too large to keep."""
        nothing = np.zeros(0, dtype=np.uint8)
        if store.summary.count == store.size:
            return cls(nothing, nothing)
        listed = store.visited < store.size
        if not listed and store.size > _LARGEST_MASK:
            return None

        def visit(block: Block, totals: Totals) -> None:
            seen = np.ones(block.y.shape, bool) if block.weights is None else block.weights > 0
            if isinstance(block, CellBlock):
                totals.collect("cells", np.array([i[seen] for i in block.indices], np.int32))
            else:
                totals.collect("boxes", (tuple(block.rows), np.packbits(seen)))

        totals = store.map_reduce(visit)
        if "cells" in totals:
            return cls(nothing, np.hstack(totals["cells"]))
        mask = np.zeros(store.shape, dtype=bool)
        for box, bits in totals["boxes"]:
            mask[box] = np.unpackbits(bits, count=mask[box].size).reshape(mask[box].shape)
        return cls(np.packbits(mask), nothing)

    def chunks(self, shape: Shape, stride: int = 1) -> Iterator[list[Array]]:
        """Yield the cells' indices, a few at a time. A ``stride`` keeps a random one in so many."""
        count = self.indices.shape[1] if self.indices.size else math.prod(shape)
        generator = np.random.default_rng(0)
        for start in range(0, count, _CHUNK * stride):
            places = np.arange(start, min(start + _CHUNK * stride, count), stride)
            places = places + generator.integers(stride, size=len(places))
            places = places[places < count]
            if self.indices.size:
                yield list(self.indices[:, places])
                continue
            if self.bits.size:
                places = places[(self.bits[places >> 3] >> (7 - (places & 7))) & 1 == 1]
            yield list(np.unravel_index(places, shape))
