"""Bands that hold each slice's threshold, and how to find them with no earlier guess."""

from __future__ import annotations

import functools
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...engine.kernels.policy import compiler_works
from ...engine.stores.blocks import Block, DenseBlock
from ...engine.stores.tables import Totals, slice_table
from ...engine.tracer.formula import Results, traced
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint

TINY = np.finfo(float).tiny
_ROUNDS = 3
_VERDICTS = ("sure", "unsure")


def gradient_sizes(gradient: Any, side: int) -> Any:
    """Return the size of each gradient. A ``side`` of 1 or -1 makes it 0 below or above."""
    return np.abs(np.minimum(side * gradient, 0.0) if side else gradient)


def _against(gradient: Any, side: int, lows: tuple[Any, ...], highs: tuple[Any, ...]) -> Results:
    """Compare gradients with their bands in each mode. This function is traced.

    Returns which cells are ``sure``, as they lie above all their bands, and which are ``unsure``,
    as they lie within one. ``("above", k)`` is 1 for those above their band in mode ``k``.
    """
    size = gradient_sizes(gradient, side)
    above = [size > high for high in highs]
    within = [(size >= low) & ~own for low, own in zip(lows, above, strict=True)]
    return {
        "sure": functools.reduce(operator.and_, above),
        "unsure": functools.reduce(operator.or_, within),
        **{("above", k): own.astype(float) for k, own in enumerate(above)},
    }


def _at_cells(block: Block, ends: list[Array]) -> tuple[Array, ...]:
    """Return one value for each slice of each mode, at a block's cells."""
    return tuple(block.lookup(slice_table(own, k, len(ends))) for k, own in enumerate(ends))


@dataclass(frozen=True)
class Bands:
    """For each mode and slice, bounds on the size of the least active gradient."""

    low: list[Array]
    high: list[Array]

    def sort_out(
        self, cells: Cells, side: int, compiled: bool, totals: Totals
    ) -> tuple[Array, Array]:
        """Count the cells above each band and collect those within one.

        Returns the positions of the surely active cells, and of the collected ones.
        """
        block = cells.block
        compare = self._whole_box if compiled and isinstance(block, DenseBlock) else self._largest
        sure, unsure = compare(block, cells.gradient, side, totals)
        if len(unsure):
            totals.collect("unsure", (np.abs(cells.gradient.take(unsure)), *block.columns(unsure)))
        return sure, unsure

    def _whole_box(
        self, block: Block, gradient: Array, side: int, totals: Totals
    ) -> tuple[Array, Array]:
        """Compare every cell, in the compiled pass."""
        from ...engine.kernels import tiles

        ends = _at_cells(block, self.low), _at_cells(block, self.high)
        counts = [("above", k) for k in range(len(self.low))]
        formula, values = traced(_against, gradient, side, *ends)
        found = tiles.run(formula, values, gradient.shape, by_slice=counts, selected=_VERDICTS)
        for k, name in enumerate(counts):
            totals.table(name, self.low[k].shape)[block.rows[k]] += found["by_slice"][k]
        return found["sure"], found["unsure"]

    def _largest(
        self, block: Block, gradient: Array, side: int, totals: Totals
    ) -> tuple[Array, Array]:
        """Compare only the cells that reach some band, since each comparison is slow in NumPy."""
        lows = block.restrict(self.low)
        floor = min(low.min() for low in lows)
        if 2 * floor < max(low.max() for low in lows):  # Uneven slices: a floor for each cell.
            floor = functools.reduce(np.minimum, _at_cells(block, self.low))
        positions = np.flatnonzero(gradient_sizes(gradient, side) >= floor)
        indices = block.locate(positions)
        ends = (tuple(map(np.take, own, indices)) for own in (self.low, self.high))
        found = _against(gradient.take(positions), side, *ends)
        for k, index in enumerate(indices):
            np.add.at(totals.table(("above", k), self.low[k].shape), index, found["above", k])
        return positions[found["sure"]], positions[found["unsure"]]


def _bits(value: float) -> int:
    """Return a positive float's bits. They order as it does, on a logarithmic scale."""
    return int(np.float64(value).view(np.int64))


def _histograms(
    loss: EntrywiseLoss,
    point: TuckerPoint,
    starts: list[Array],
    shifts: list[Array],
    bins: list[int],
    side: int,
) -> list[Array]:
    """Count each slice's gradients in bins ``2^shift`` wide from ``start``, with open ends."""
    compiled = loss.compiled and compiler_works()

    def visit(cells: Cells, totals: Totals) -> None:
        block, code = cells.block, gradient_sizes(cells.gradient, side).view(np.int64)
        for k, count in enumerate(bins):
            table = totals.table(k, (len(starts[k]), count))
            if compiled and isinstance(block, DenseBlock):
                from ...engine.kernels.vectors import add_histograms

                rows = block.rows[k]
                add_histograms(code, k, starts[k][rows], shifts[k][rows], table[rows])
                continue
            vectors = (starts[k], shifts[k], np.arange(len(starts[k])) * count)
            start, shift, row = (block.lookup(slice_table(v, k, len(bins))) for v in vectors)
            keys = code - start
            keys >>= shift
            keys = keys.clip(0, count - 1, out=keys) + row
            np.add.at(table.reshape(-1), keys.reshape(-1), 1.0)

    totals = loss.over_cells(point, visit)
    return [totals[k] for k in range(len(bins))]


def histogram_bands(
    loss: EntrywiseLoss, point: TuckerPoint, quotas: list[Array], level: float, side: int
) -> Bands:
    """Return bands that surely hold the thresholds, narrowed until few cells lie in them."""
    cells = loss.store.summary.count
    with np.errstate(all="ignore"):
        sample = np.nan_to_num(gradient_sizes(loss.sampled(point).gradient, side))
    centre = np.clip(np.quantile(sample, 1 - level) or sample.max() or 1.0, 1e-290, 1e290)
    bins = [2 ** int(np.clip(math.log2(cells / len(quota)) - 2, 4, 9)) for quota in quotas]
    low = [np.full(len(quota), _bits(TINY)) for quota in quotas]
    high = [np.full(len(quota), _bits(np.inf)) for quota in quotas]
    # The first round looks closely around the overall quantile, and later ones at each band.
    spans = [(0 * end + _bits(centre / 256), 0 * end + _bits(centre * 256)) for end in low]
    for _ in range(_ROUNDS):
        starts, crowded = [start for start, _ in spans], 0.0
        widths = [
            np.maximum((stop - start) / n, 1) for (start, stop), n in zip(spans, bins, strict=True)
        ]
        shifts = [np.ceil(np.log2(width)).astype(np.int64) for width in widths]
        for k, counts in enumerate(_histograms(loss, point, starts, shifts, bins, side)):
            enough = counts[:, ::-1].cumsum(axis=1) >= quotas[k][:, None]
            chosen = np.maximum(enough.sum(axis=1) - 1, 0)
            edge = starts[k] + (chosen << shifts[k])
            low[k] = np.where(chosen > 0, np.clip(edge, low[k], high[k]), low[k])
            top = np.clip(edge + (1 << shifts[k]), low[k], high[k])
            high[k] = np.where(chosen < bins[k] - 1, top, high[k])
            crowded += counts[np.arange(len(chosen)), chosen][quotas[k] > 0].sum()
        if crowded < max(100_000, 0.04 * cells):
            break
        spans = list(zip(low, high, strict=True))
    low, high = (
        [
            np.where(quota > 0, end.view(float), np.inf)
            for quota, end in zip(quotas, ends, strict=True)
        ]
        for ends in (low, high)
    )
    return Bands(low, high)
