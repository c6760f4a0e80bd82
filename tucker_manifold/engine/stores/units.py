"""A unit for each slice or series, and data and points in and out of those units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from ...manifold.multilinear import Array, mode_product, multiply, unfold
from ...manifold.point import TuckerPoint, orthonormalize
from .blocks import Block, lookup_all
from .mapped import MappedStore
from .panels import SeriesSizes
from .store import Store
from .tables import places_in, slice_table

_ROUNDING = 1e-14  # Of the largest singular value.


class _InUnits(MappedStore):
    """Data whose slices were divided by their units."""

    @cached_property
    def masses(self) -> Array:
        # Any other value is another number in each slice, and would only seem common.
        return self._store.masses[self._store.masses == 0]


@dataclass(frozen=True, eq=False)
class Units:
    """A cell's unit is the product of those of its slices and of its series.

    Attributes
    ----------
    scales : mapping
        From the number of a mode to its slices' units. They leave the rank as it is.
    series : SeriesSizes or None
        Those of a panel's series. A point has a higher rank outside them than in them.
    """

    scales: Mapping[int, Array] = field(default_factory=dict)
    series: SeriesSizes | None = None

    def __bool__(self) -> bool:
        return bool(self.scales or self.series)

    def tables(self, order: int) -> tuple[Array, ...]:
        """Return the units as tables."""
        tables = tuple(slice_table(scales, k, order) for k, scales in self.scales.items())
        return (*tables, self.series.table) if self.series else tables

    def at(self, indices: Sequence[Array]) -> Any:
        """Return the units of some cells."""
        tables = self.tables(len(indices))
        return math.prod((table[places_in(table, indices)] for table in tables), start=1.0)

    def divide_data(self, store: Store) -> Store:
        """Return the store with its responses and offset in these units."""
        tables = self.tables(len(store.shape))

        def divided(block: Block) -> Block:
            units = lookup_all(block, tables)
            offset = None if block.offset is None else block.offset / units
            return block.varied(y=block.y / units, offset=offset)

        return _InUnits(store, divided) if self else store

    def scaled_factors(self, point: TuckerPoint, power: int = 1) -> TuckerPoint:
        """Return the tensor times the slices' units to a power, with its core as it is."""
        factors = list(point.factors)
        for k, scales in self.scales.items():
            factors[k] = factors[k] * scales[:, None] ** power
        return TuckerPoint(point.core, factors)

    def divide(self, point: TuckerPoint) -> TuckerPoint:
        """Return a point of the data's own scale in these units."""
        return self._times(point, -1)

    def restore(self, point: TuckerPoint) -> TuckerPoint:
        """Invert :meth:`divide`."""
        return self._times(point, 1)

    def _times(self, point: TuckerPoint, power: int) -> TuckerPoint:
        if self.series:
            point = _times_series(point, self.series.table**power, self.series.along)
        return orthonormalize(self.scaled_factors(point, power)) if self else point


def _times_series(point: TuckerPoint, table: Array, along: int) -> TuckerPoint:
    """Return a tensor with each series multiplied by a number, at the least rank that holds it."""
    others = [k for k in range(table.ndim) if k != along]
    factors, sizes = list(point.factors), {}
    # What a whole slice shares goes to its factor, so that small slices do not pass for rounding.
    for k in others:
        sizes[k] = np.exp(np.log(unfold(table, k)).mean(axis=1))
        table = table / slice_table(sizes[k], k, table.ndim)
    core = multiply(point.core, point.factors, skip=along) * table
    for k in others:
        basis = scipy.linalg.orth(unfold(core, k), _ROUNDING)
        core, factors[k] = mode_product(core, basis.T, k), basis * sizes[k][:, None]
    return TuckerPoint(core, factors)
