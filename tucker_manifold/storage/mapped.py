"""A store seen through a function of its responses."""

from __future__ import annotations

import copy
from collections.abc import Callable

from ..geometry.multilinear import Array
from .blocks import Block
from .store import CellFunction, Split, Store, Visitor
from .tally import Tally


class MappedStore(Store):
    """The same cells, with ``function(y)`` as their responses."""

    def __init__(self, store: Store, function: Callable[[Array], Array]) -> None:
        self.shape, self.weighted = store.shape, store.weighted
        self._store, self._function = store, function

        def mapped(block: Block) -> Block:
            def compute() -> Block:
                twin = copy.copy(block)
                twin.y, twin._memo = function(block.y), {}
                return twin

            return block.remember("mapped", function, compute)

        self._mapped = mapped

    @property
    def largest_table(self) -> int:
        return self._store.largest_table

    @property
    def cheap_grams(self) -> bool:
        return self._store.cheap_grams

    def map_reduce(self, visit: Visitor, *, core_size: int = 1) -> Tally:
        mapped = self._mapped
        return self._store.map_reduce(lambda b, tally: visit(mapped(b), tally), core_size=core_size)

    def split(self, side: Split) -> Store:
        return MappedStore(self._store.split(side), self._function)

    def leading_vectors(
        self, function: CellFunction, mode: int, count: int, *, against: Array, hollow: bool
    ) -> Array | None:
        mapped = self._mapped
        return self._store.leading_vectors(
            lambda block: function(mapped(block)), mode, count, against=against, hollow=hollow
        )
