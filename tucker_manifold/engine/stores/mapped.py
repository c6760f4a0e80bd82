"""A store seen through a function of its blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...manifold.multilinear import Array, Shape
from .blocks import Block
from .store import CellFunction, Split, Store, Visitor
from .tables import Totals


class MappedStore(Store):
    """The same cells, with each block replaced by ``function(block)``.

    The function may change responses, or hide cells by a weight of 0.
    """

    def __init__(self, store: Store, function: Callable[[Block], Block]) -> None:
        self.shape, self.weighted, self.layout = store.shape, store.weighted, store.layout
        self.local = store.local
        self._store, self._function = store, function
        self._mapped = lambda block: block.remember("mapped", function, lambda: function(block))

    @property
    def largest_table(self) -> int:
        return self._store.largest_table

    @property
    def visited(self) -> int:
        return self._store.visited

    @property
    def largest_core(self) -> int:
        return self._store.largest_core

    @cached_property
    def memory(self) -> int:
        return self._store.memory

    @property
    def cheap_grams(self) -> bool:
        return self._store.cheap_grams

    def map_reduce(self, visit: Visitor, *, core_size: int = 1) -> Totals:
        mapped = self._mapped
        return self._store.map_reduce(lambda b, sums: visit(mapped(b), sums), core_size=core_size)

    def split(self, side: Split) -> Store:
        return MappedStore(self._store.split(side), self._function)

    def leading_vectors(
        self,
        function: CellFunction,
        mode: int,
        count: int,
        *,
        against: Array,
        diagonal_deleted: bool,
    ) -> Array | None:
        mapped = self._mapped
        return self._store.leading_vectors(
            lambda block: function(mapped(block)),
            mode,
            count,
            against=against,
            diagonal_deleted=diagonal_deleted,
        )


def _keys(indices: Sequence[Array], shape: Shape) -> Array:
    """Number cells in C order. In a tensor too large to count so, the numbers wrap round."""
    keys = np.zeros((), dtype=np.int64)
    for index, side in zip(indices, shape, strict=True):
        keys = keys * side + index.astype(np.int64)
    return keys


class CellSet:
    """Some listed cells, which can be found in any block."""

    def __init__(self, indices: Sequence[Array], shape: Shape) -> None:
        self._keys = np.sort(_keys(indices, shape))

    def holds(self, block: Block) -> Array:
        """Tell which cells of a block are in the set."""
        keys = _keys(block.grid, block.shape)
        first, last = np.searchsorted(self._keys, [keys.min(), keys.max()])
        return np.isin(keys, self._keys[first : last + 1])

    def hidden_in(self, store: Store) -> Store:
        """Return a store without these cells."""
        return MappedStore(store, lambda block: block.only(~self.holds(block)))

    def alone_in(self, store: Store) -> Store:
        """Return a store with only these cells."""
        return MappedStore(store, lambda block: block.only(self.holds(block)))
