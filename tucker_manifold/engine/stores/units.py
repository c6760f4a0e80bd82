"""A unit for each slice of some modes, and data and points in and out of those units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint, orthonormalize
from .blocks import Block, lookup_all
from .mapped import MappedStore
from .store import Store
from .tables import slice_table


class _InUnits(MappedStore):
    """Data whose slices were divided by their units."""

    @cached_property
    def masses(self) -> Array:
        # Any other value is another number in each slice, and would only seem common.
        return self._store.masses[self._store.masses == 0]


@dataclass(frozen=True, eq=False)
class Units:
    """From the number of a mode to its slices' units. A cell's unit is the product of its own."""

    scales: Mapping[int, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.scales)

    def tables(self, order: int) -> tuple[Array, ...]:
        """Return the units as tables."""
        return tuple(slice_table(scales, k, order) for k, scales in self.scales.items())

    def at(self, indices: Sequence[Array]) -> Any:
        """Return the units of some cells."""
        return math.prod((scales[indices[k]] for k, scales in self.scales.items()), start=1.0)

    def divide_data(self, store: Store) -> Store:
        """Return the store with its responses and offset in these units."""
        tables = self.tables(len(store.shape))

        def divided(block: Block) -> Block:
            units = lookup_all(block, tables)
            offset = None if block.offset is None else block.offset / units
            return block.varied(y=block.y / units, offset=offset)

        return _InUnits(store, divided) if self else store

    def scaled_factors(self, point: TuckerPoint, power: int = 1) -> TuckerPoint:
        """Return the tensor times the units to a power, with its core as it is."""
        factors = list(point.factors)
        for k, scales in self.scales.items():
            factors[k] = factors[k] * scales[:, None] ** power
        return TuckerPoint(point.core, factors)

    def divide(self, point: TuckerPoint) -> TuckerPoint:
        """Return a point of the data's own scale in these units."""
        return orthonormalize(self.scaled_factors(point, -1)) if self else point

    def restore(self, point: TuckerPoint) -> TuckerPoint:
        """Invert :meth:`divide`."""
        return orthonormalize(self.scaled_factors(point)) if self else point
