"""Where the noise is larger than elsewhere: one variance factor a slice and a fibre."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..geometry.multilinear import Array, Shape
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss, Prune
from ..storage.blocks import lookup_all, slice_table
from ..storage.store import Store
from ..storage.totals import Totals
from . import noise

_SHORTEST_FIBRE = 24
_WEIGHT_POWER = 2 / 3
_QUIETEST = 0.1  # The least factor.
_RARE_SLICES = 0.1
_RARE_FIBRES = 0.01


def _table_shapes(store: Store, long_mode: int) -> list[Shape]:
    """Return the shapes of one table of slices a mode, then of the long mode's fibres."""
    shape = store.shape
    shapes = [tuple(d if j == k else 1 for j, d in enumerate(shape)) for k in range(len(shape))]
    if store.size // shape[long_mode] <= min(
        store.largest_table, store.summary.count / _SHORTEST_FIBRE
    ):
        shapes.append(tuple(1 if j == long_mode else d for j, d in enumerate(shape)))
    return [sides for sides in dict.fromkeys(shapes) if math.prod(sides) > 1]


def movement(old: Sequence[Array], new: Sequence[Array], *, each: bool) -> float:
    """Return the change in log scale of a typical group, or with ``each`` of any that jumped."""
    before, after = ({table.shape: table for table in tables} for tables in (old, new))
    moved = 0.0
    for sides in before | after:
        logs = np.abs(np.log(after.get(sides, 1.0) / before.get(sides, 1.0))) / 2
        moved = max(moved, float(logs.max() if each and logs.max() > 0.7 else logs.mean()))
    return moved


@dataclass(frozen=True, eq=False)
class LocalNoise:
    """Running estimates of the factors, improved by one pass at a time.

    Fibres run along the *long mode*, the one that the fit compresses most: time in
    a video, so that each pixel has a noise level of its own.

    Attributes
    ----------
    levels : tuple of ndarray
        The last tables, by which to estimate the overall variance. Once a fit has come
        to rest they hold small and uncertain factors too. Before that, quiet groups may
        draw the variance down, which an exact fit needs to shed its last outliers.
    """

    factors: Mapping[Shape, Array] = field(default_factory=dict)
    levels: tuple[Array, ...] = ()
    even_at: float = math.nan  # The variance at which the noise last looked even.

    def updated(
        self, loss: EntrywiseLoss, point: TuckerPoint, variance: float, reveal: bool
    ) -> tuple[LocalNoise, tuple[Array, ...]]:
        """Return better estimates, and the tables of the factors that clearly exceed 1.

        With ``reveal``, a few wild slices of the long mode, such as the days of a
        storm, count as findings and not as noise.
        """
        if 0.7 < variance / self.even_at < 1.4:
            return self, ()
        long_mode = max(range(len(point.shape)), key=lambda k: point.shape[k] / point.rank[k])
        shapes = _table_shapes(loss.store, long_mode)
        old = {sides: self.factors.get(sides, np.ones(sides)) for sides in shapes}
        totals = _survey(loss, point, variance, old)
        least = _QUIETEST if reveal else 1.0
        tables, changes, even, found = [], list[Array](), True, dict(self.factors)
        for sides, before in old.items():
            # What its slices have just taken up, a fibre must not take up again.
            taken = math.prod(c for c in changes if np.broadcast_shapes(c.shape, sides) == sides)
            factors = noise.updated_factors(
                before / taken, totals["weight", sides], totals["moment", sides]
            )
            factors = np.maximum(factors, least)
            changes.append(factors / before)
            # The overall variance stays that of a typical group, not of the quietest.
            factors = np.maximum(factors / np.median(factors), least)
            found[sides] = factors
            evidence, size = noise.evidence(factors, totals["count", sides]), math.prod(sides)
            table = np.where(evidence > 1, factors, 1.0)
            even = even and bool(np.mean(evidence > 0.5) < _RARE_FIBRES)
            rare = _RARE_FIBRES if size > max(sides) else 0.0
            if reveal and size == sides[long_mode]:
                rare = _RARE_SLICES
            if np.mean(table > 1) > rare:
                tables.append(table)
        levels = tuple(found[t.shape] if reveal else t for t in tables)
        return LocalNoise(found, levels, variance if even and not tables else math.nan), tuple(
            tables
        )


def _survey(
    loss: EntrywiseLoss, point: TuckerPoint, variance: float, factors: dict[Shape, Array]
) -> Totals:
    has_zeros = loss.store.nonzero_sample is not loss.store.sample
    inverses = [1 / table for table in factors.values() if (table != 1).any()]

    def visit(cells: Cells, totals: Totals) -> None:
        block, squares = cells.block, cells.deviance()
        squares *= lookup_all(block, inverses, 1 / variance)
        weight = noise.closeness(squares.clip(0.0, 200.0, out=squares))
        sums = {"weight": weight, "moment": squares}
        if block.weights is not None or has_zeros:
            counted = np.ones(squares.shape) if block.weights is None else np.sign(block.weights)
            sums["count"] = counted * (block.y != 0) if has_zeros else counted
            weight *= sums["count"]
        squares *= weight
        for sides in factors:
            for name, values in sums.items():
                block.add_into(totals.table((name, sides), sides), values)
            if "count" not in sums:
                block.count_into(totals.table(("count", sides), sides))

    return loss.over_cells(point, visit)


def slice_weights(loss: EntrywiseLoss, point: TuckerPoint, prune: Prune) -> tuple[Array, ...]:
    """Return one table a mode, with lower weights for slices that are clearly noisier.

    Part of a residual is misfit, so a weight falls more slowly than the variance rises.
    """

    def visit(cells: Cells, totals: Totals) -> None:
        prune(cells, totals)
        cells.block.add_slice_sums(cells.gradient**2, totals, "squares")
        cells.block.add_slice_sums(cells.curvature().clip(0.0), totals, "curvature")

    totals, tables = loss.over_cells(point, visit), []
    for k, counts in enumerate(loss.store.summary.slice_counts):
        squares, curvature = totals["squares", k], totals["curvature", k]
        if not (0 < squares.sum() < math.inf and 0 < curvature.sum() < math.inf):
            return ()
        ratios = squares / squares.sum() / np.maximum(curvature / curvature.sum(), 1e-30)
        logs = np.log(ratios.clip(0.3, 100.0))
        chance = 4 * np.sqrt(2 / np.maximum(counts, 1))
        logs *= 1 - (chance / np.maximum(np.abs(logs), chance)) ** 2
        tables.append(slice_table(np.exp(-_WEIGHT_POWER * logs), k, len(point.shape)))
    return tuple(tables)
