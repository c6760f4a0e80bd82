"""Bands that hold each slice's threshold, and how to find them with no earlier guess."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...engine.stores.blocks import DenseBlock
from ...engine.stores.tables import slice_table
from ...engine.stores.totals import Totals
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint

TINY = np.finfo(float).tiny
_ROUNDS = 3


def gradient_sizes(cells: Cells, side: int) -> Array:
    """Return the size of each gradient. A ``side`` of 1 or -1 makes it 0 below or above."""
    return np.abs((side * cells.gradient).clip(max=0.0) if side else cells.gradient)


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
        block, boxed = cells.block, compiled and isinstance(cells.block, DenseBlock)
        sure, unsure = (self._compiled if boxed else self._reference)(cells, side, totals)
        if len(unsure):
            totals.collect("unsure", (np.abs(cells.gradient.take(unsure)), *block.columns(unsure)))
        return sure, unsure

    def _compiled(self, cells: Cells, side: int, totals: Totals) -> tuple[Array, Array]:
        from ...engine.kernels.bands import sort_out

        ends = (cells.block.restrict(self.low), cells.block.restrict(self.high))
        sure, unsure, above = sort_out(cells.gradient, side, *ends)
        for k, counts in enumerate(above):
            totals.table(("above", k), self.low[k].shape)[cells.block.rows[k]] += counts
        return sure, unsure

    def _reference(self, cells: Cells, side: int, totals: Totals) -> tuple[Array, Array]:
        block = cells.block
        lows = [low[rows] for low, rows in zip(self.low, block.rows, strict=True)]
        floor = min(low.min() for low in lows)
        if 2 * floor < max(low.max() for low in lows):  # Uneven slices: a floor for each cell.
            tables = [slice_table(low, k, len(lows)) for k, low in enumerate(self.low)]
            floor = functools.reduce(np.minimum, map(block.lookup, tables))
        size = gradient_sizes(cells, side)
        positions = np.flatnonzero(size >= floor)
        size, indices = size.take(positions), block.locate(positions)
        sure, unsure = np.ones(len(size), dtype=bool), np.zeros(len(size), dtype=bool)
        for k, index in enumerate(indices):
            above = size > self.high[k].take(index)
            np.add.at(totals.table(("above", k), self.low[k].shape), index, above.astype(float))
            sure &= above
            unsure |= (size >= self.low[k].take(index)) > above
        return positions[sure], positions[unsure]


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
    compiled = loss.compiled

    def visit(cells: Cells, totals: Totals) -> None:
        code = gradient_sizes(cells, side).view(np.int64)
        for k, count in enumerate(bins):
            if compiled and isinstance(block := cells.block, DenseBlock):
                from ...engine.kernels.bands import add_histograms

                rows, table = block.rows[k], totals.table(k, (len(starts[k]) * count,))
                add_histograms(
                    code, k, starts[k][rows], shifts[k][rows], table.reshape(-1, count)[rows]
                )
                continue
            vectors = (starts[k], shifts[k], np.arange(len(starts[k])) * count)
            start, shift, row = (cells.block.lookup(slice_table(v, k, len(bins))) for v in vectors)
            keys = code - start
            keys >>= shift
            keys = keys.clip(0, count - 1, out=keys) + row
            np.add.at(totals.table(k, (len(starts[k]) * count,)), keys.reshape(-1), 1.0)

    totals = loss.over_cells(point, visit)
    return [totals[k].reshape(-1, count) for k, count in enumerate(bins)]


def histogram_bands(
    loss: EntrywiseLoss, point: TuckerPoint, quotas: list[Array], level: float, side: int
) -> Bands:
    """Return bands that surely hold the thresholds, narrowed until few cells lie in them."""
    cells = loss.store.summary.count
    with np.errstate(all="ignore"):
        sample = np.nan_to_num(gradient_sizes(loss.sampled(point), side))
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
