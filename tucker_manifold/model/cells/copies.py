"""Slices that repeat others: a copy, as when a table was exported twice, or a total of its parts.

Such a slice shows the held-out cells of the others, so a search would take noise for signal.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ...engine.stores.blocks import Block, lookup_all
from ...engine.stores.mapped import MappedStore
from ...engine.stores.statistics import off_masses
from ...engine.stores.store import Split, Store
from ...engine.stores.tables import Totals, slice_table
from ...engine.stores.units import Units
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint, orthonormalize

_FIBRES = 128  # On which slices are compared.
_MOST_CELLS = 2**20
_FEWEST = 20  # Untied cells in common, so that two slices cannot agree by chance.
_AGREEMENT = 0.8  # A copy may have outliers of its own.
_COMMON = 0.02
_SORTS = 8
_MOST_PARTS = 64  # Slices among which subtotals are sought.
_WITH_TOTAL = 0.25  # The share of fibres from which a search learns a total's own row.
_SINGLE_PRECISION = 1e-6
_NEAR = 0.05  # Of a fibre's range. Where rounding is coarser, it excuses no miss.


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


def _tolerance(table: Array, squared_weights: float) -> Array:
    """Return by how much rounding lets a row miss a weighted sum of others, in each column."""
    step = np.diff(np.unique(table)).min()
    rounding = step * np.sqrt(1 + squared_weights) / 2
    rounding += _SINGLE_PRECISION * np.abs(table).max(axis=0)
    return np.minimum(rounding, _NEAR * np.ptp(table, axis=0))


def _agrees(misses: Array, tolerance: Array) -> Array:
    """Tell which rows agree in most columns. One outlier among the parts spoils a column."""
    return np.mean(np.abs(misses) <= tolerance, axis=-1) > 0.5


def _subtotals(table: Array, tolerance: Array) -> list[int]:
    """Return the rows that are sums of some others, which non-negative least squares finds."""
    if len(table) > min(_MOST_PARTS, table.shape[1]):
        return []
    if np.linalg.svd(table, compute_uv=False)[-1] > np.linalg.norm(tolerance):
        return []  # The rows are linearly independent.
    from scipy.optimize import nnls  # It is slow to import, and seldom needed.

    found, unit = [], np.abs(table).max()
    for i, row in enumerate(table):
        others = np.delete(table, i, axis=0)
        with contextlib.suppress(RuntimeError):  # It did not converge.
            parts = nnls(others.T / unit, row / unit)[0] > 0.5
            if parts.sum() > 1 and _agrees(row - parts @ others, tolerance):
                found.append(i)
    return found


def _totals(table: Array) -> list[int]:
    """Return the one row that follows from the sum of all others, or else any subtotals."""
    parts = len(table) - 1
    table = table[:, np.isfinite(table).all(axis=0)]
    # Where fewer than two parts differ from 0, or all are alike, rows agree by chance.
    telling = (np.count_nonzero(table, axis=0) > 2) & (table != table[:1]).any(axis=0)
    if telling.sum() < _FEWEST:
        return []
    table = table[:, telling]
    sums, of_sums = table.sum(axis=0), _tolerance(table, parts)
    others = sums - table
    for whole, tolerance in ((others, of_sums), (others / parts, _tolerance(table, 1 / parts))):
        rows = np.flatnonzero(_agrees(table - whole, tolerance))
        if len(rows) == 1:
            return [int(rows[0])]
    if _agrees(sums - np.median(sums), of_sums):
        return [parts]  # Of shares or of centred data, the last row follows from the others.
    return _subtotals(table, of_sums)


def _some_fibres(store: Store) -> dict[int, Array]:
    """Return for each mode a table with a row for each slice, and NaN at missing cells."""
    count = store.summary.count
    shares = {
        k: min(1.0, _FIBRES * side / store.size)
        for k, side in enumerate(store.shape)
        if side * _FIBRES <= _MOST_CELLS and count >= _FEWEST * max(side, store.size / _FIBRES)
    }

    def visit(block: Block, totals: Totals) -> None:
        for k, share in shares.items():
            codes = block.codes(0, skip=k)
            picked = np.broadcast_to(codes <= share * (2**32 - 1), block.y.shape)
            at = np.flatnonzero(picked if block.weights is None else picked & (block.weights > 0))
            totals.collect(k, (block.locate(at)[k], block.at(codes, at), block.y.take(at)))

    totals, tables = store.map_reduce(visit) if shares else Totals(), {}
    for k in shares:
        rows, codes, y = totals.columns(k)
        fibres, columns = np.unique(codes, return_inverse=True)
        tables[k] = np.full((store.shape[k], max(len(fibres), 1)), np.nan)
        tables[k][rows, columns] = y
    return tables


class _WithFewTotals(MappedStore):
    """Data that shows its totals in only a few fibres, and holds nothing out of those.

    Through a link, the predictor of a total does not follow from its parts'. So it is fitted too.
    """

    def __init__(self, store: Store, mode: int, totals: Array) -> None:
        def shown(block: Block) -> Array:
            return block.codes(1, skip=mode) < _WITH_TOTAL * 2**32

        super().__init__(store, lambda b: b.only(~np.isin(b.grid[mode], totals) | shown(b)))
        self._to_hold_out = lambda b: b.only(~shown(b))

    def split(self, side: Split) -> Store:
        cells = super().split(side)
        return MappedStore(cells, self._to_hold_out) if side.held_out else cells


class Copies:
    """For each mode, the first slice that each slice equals, and the slices that are totals."""

    def __init__(self, store: Store, units: Units, *, hides_totals: bool = True) -> None:
        self._store, self._originals, self._totals = store, dict[int, Array](), dict[int, Array]()
        for k, table in _some_fibres(store).items():
            first = _originals(np.where(off_masses(table, store.masses), table, np.nan))
            distinct = first == np.arange(len(first))
            if not distinct.all():
                self._originals[k] = first
            if not hides_totals:
                continue
            rows = np.flatnonzero(distinct & np.isfinite(table).any(axis=1))
            scales = units.scales.get(k, np.ones(len(table)))
            totals = _totals(table[rows] * scales[rows, None])
            if totals:
                self._totals[k] = rows[totals]

    def hidden(self) -> Store:
        """Return the store with each copy hidden, and most of each total."""
        store, order = self._store, len(self._store.shape)
        for mode, totals in self._totals.items():
            store = _WithFewTotals(store, mode, totals)
        tables = [
            slice_table((originals == np.arange(len(originals))) * 1.0, k, order)
            for k, originals in self._originals.items()
        ]

        def hide(block: Block) -> Block:
            return block.only(lookup_all(block, tables))

        return MappedStore(store, hide) if tables else store

    def filled(self, point: TuckerPoint) -> TuckerPoint:
        """Return a point in which each copy is as its original."""
        if not self._originals:
            return point
        rows = [u[self._originals.get(k, slice(None))] for k, u in enumerate(point.factors)]
        return orthonormalize(TuckerPoint(point.core, rows))
