"""Run any formula over a block, a tile of whole fibres at a time.

A tile stays in the first cache while its predictor is rebuilt, the formula is evaluated and its
results are reduced. The walk over the tiles is compiled once. It calls the formula's own loop
through an address, so a new formula costs only that loop.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np

from ...manifold.multilinear import Array, Shape
from ..tracer.formula import Formula, Results
from . import elementary
from .building import (
    LOOP,
    address_of,
    borrowed,
    built,
    call_loop,
    prefetch,
    read,
    use_widest_vectors,
    written,
)
from .source import Loop
from .vectors import OVERRUN, combine, exchange, select

_TILE = 512  # Cells.
_LINE = 8  # Floats in a cache line.
_NO_MATRIX = np.zeros((0, 0))


def _aligned_rows(count: int, length: int) -> Array:
    """Return rows of at least so many zeros, each of which begins on a cache line."""
    width = (-(-length // _LINE) | 1) * _LINE  # An odd number of lines spreads them over the cache.
    buffer = np.zeros(count * width + _LINE + OVERRUN)
    skip = -buffer.ctypes.data // 8 % _LINE
    return buffer[skip : skip + count * width].reshape(count, width)


def _walk(
    loop: int,
    rows: Array,
    strides: Array,
    numbers: Array,
    sums: Array,
    fibres: int,
    side: int,
    tile: int,
    left: Array,
    right: Array,
    predictor: Array,
    fibre_values: Array,
    spread: Array,
    gradient: Array,
    by_left: Array,
    by_right: Array,
    sliced: Array,
    by_fibre: Array,
    stacked: Array,
    by_column: Array,
    flags: Array,
    positions: Array,
    counts: Array,
) -> None:
    """Call ``loop`` on so many ``fibres`` of length ``side``, and ``tile`` of them at a time.

    The addresses in ``rows`` move on by ``strides`` bytes a cell. Some point to the scratch that is
    filled before each call, and some to the scratch that is reduced after it.
    """
    use_widest_vectors()
    left, right, predictor, spread = borrowed((left, right, predictor, spread))
    gradient, by_left, by_right, sliced = borrowed((gradient, by_left, by_right, sliced))
    stacked, flags, positions = borrowed((stacked, flags, positions))
    rows, numbers, sums = borrowed((rows, numbers, sums))
    for first in range(0, fibres, tile):
        count = min(tile, fibres - first)
        # The predictor is left @ right.
        for f in range(count if len(right) else 0):
            own = predictor[f * side : (f + 1) * side]
            for j in range(side):
                own[j] = 0.0
            combine(own, left[first + f], right)
        # An input with one value a fibre is spread along it, unless the last tile had the same.
        for k in range(len(fibre_values)):
            for f in range(count):
                own, value = spread[k, f * side :], fibre_values[k, first + f]
                if own[0] != value:
                    for j in range(side):
                        own[j] = value
        # The next tile of the first input, which is the data, arrives during the work on this one.
        # With no predictor to rebuild, the data is read steadily, and the processor sees it coming.
        if len(right):
            for cell in range(count * side, 2 * count * side, _LINE):
                prefetch(rows[0] + cell * strides[0])
        call_loop(loop, rows.ctypes, numbers.ctypes, sums.ctypes, count * side)
        for k in range(len(rows)):
            rows[k] += count * side * strides[k]
        # The gradient in the predictor adds to those in left and in right.
        for f in range(count if len(by_right) else 0):
            own = gradient[f * side : (f + 1) * side]
            exchange(own, left[first + f], right, by_right, by_left[first + f])
        # Sums by slice are made from those by fibre and by column.
        for k in range(len(by_fibre)):
            for f in range(count):
                own, total = sliced[k, f * side :], 0.0
                for j in range(side):
                    total += own[j]
                by_fibre[k, first + f] = total
        for k in range(len(by_column)):
            for f in range(count):
                own = stacked[k, f * side :]
                for j in range(side):
                    by_column[k, j] += own[j]
        for k in range(len(counts)):
            counts[k] = select(flags[k, : count * side], first * side, positions[k], counts[k])


@cache
def _walker() -> Callable[..., None]:
    whole = numba.int64
    call = (whole, written(1, whole), read(1, whole), read(1), written(1), whole, whole, whole)
    before = (read(2), read(2), written(1), read(2), written(2))
    after = (written(1), *[written(2)] * 7, written(2, numba.int32), written(1, whole))
    return built(_walk, (*call, *before, *after))


@cache
def _address(source: str) -> int:
    """Compile a formula's loop. Its source is the key of the cache on disk."""
    names = dict(vars(elementary))
    exec(compile(source, elementary.__file__, "exec"), names)
    return address_of(built(names["loop"], LOOP, source, reorders=False))


def _loop(formula: Formula) -> Loop:
    if "compiled" not in formula.programs:
        formula.programs["compiled"] = Loop(formula)
    return formula.programs["compiled"]


class _Rows:
    """The arrays that a loop reads and writes, in the order in which it knows them."""

    def __init__(self, shape: Shape, side: int, tile: int, spread: Array) -> None:
        self._shape, self._side, self._tile, self._spread = shape, side, tile, spread
        self._spare = iter(spread[::-1])  # Spread inputs take rows from the other end.
        self.arrays: list[Array] = []
        self.strides: list[int] = []
        self.fibre_values: list[Array] = []

    def add(self, array: Array, *, whole: bool = False) -> None:
        """Add an array that is as long as a tile, or as the ``whole`` block."""
        self.arrays.append(array)
        self.strides.append(array.itemsize if whole else 0)

    def add_scratch(self) -> Array:
        """Add a spare row that is as long as a tile, and return it."""
        self.add(next(self._spare))
        return self.arrays[-1]

    def add_input(self, values: Array) -> None:
        """Add an array that broadcasts to the block. One with few values is never made whole."""
        shape, side = self._shape, self._side
        if values.shape == shape:
            self.add(np.ascontiguousarray(values, dtype=float), whole=True)
        elif side > 1 and values.shape[-1] == 1:
            self.add(self._spread[len(self.fibre_values)])
            self.fibre_values.append(np.full((*shape[:-1], 1), values, dtype=float).reshape(-1))
        elif values.size == values.shape[-1] == side:
            fibres = self.add_scratch()[: self._tile * side].reshape(-1, side)
            fibres[:] = values.reshape(-1)
        else:
            self.add(np.full(shape, values, dtype=float), whole=True)


def run(
    formula: Formula,
    values: Sequence[Any],
    shape: Shape,
    *,
    product: tuple[Array, Array] | None = None,
    contracted: Hashable = None,
    by_slice: Sequence[Hashable] = (),
    selected: Sequence[Hashable] = (),
) -> Results:
    """Return a formula's results on cells of some shape, to which its ``values`` broadcast.

    A result for each cell is returned as an array of floats, unless it is named for a reduction.

    Parameters
    ----------
    product : pair of ndarray, optional
        ``left`` and ``right``, whose product takes the place of the last value. ``left`` has a row
        for each fibre of the last mode.
    contracted : optional
        A gradient in that product. It is returned as the gradients in ``left`` and in ``right``.
    by_slice : sequence
        For each mode, a result to sum over each of its slices. They are returned as ``by_slice``.
    selected : sequence
        Truth values that are returned as the flat positions at which they hold.
    """
    loop, size = _loop(formula), math.prod(shape)
    side = shape[-1] if product or by_slice else 1
    fibres, tile = size // side, max(1, _TILE // side)
    left, right = _NO_MATRIX, _NO_MATRIX
    if product:
        left, right = np.ascontiguousarray(product[0]), _aligned_rows(len(product[1]), side)
        right[:, :side] = product[1]

    # The first rows of scratch are for the predictor, and for the results that the walk reduces.
    along = list(dict.fromkeys(by_slice[:-1]))  # These are first summed along each fibre.
    reduced = list(dict.fromkeys([contracted, *by_slice, *selected]))
    scratch = _aligned_rows(1 + len(reduced) + len(loop.inputs) + len(loop.outputs), tile * side)
    predictor, kept, spread = scratch[0], scratch[1:], scratch[1 + len(reduced) :]
    rows = _Rows(shape, side, tile, spread)
    for k in loop.inputs:
        if product and k == len(values) - 1:
            rows.add(predictor)
        else:
            rows.add_input(values[k])
    results: Results = {}
    for name in loop.outputs:
        if name is None:
            rows.add_scratch()
        elif name in reduced:
            rows.add(kept[reduced.index(name)])
        else:
            results[name] = np.empty(shape)
            rows.add(results[name], whole=True)

    sums, by_left, by_right = np.zeros(len(loop.sums)), _NO_MATRIX, _NO_MATRIX
    if contracted is not None:
        by_left, by_right = np.zeros(left.shape), _aligned_rows(len(right), side)
        results[contracted] = by_left, by_right[:, :side]
    by_fibre, by_column = np.empty((len(along), fibres)), _aligned_rows(len(by_slice[-1:]), side)
    stacked = kept[reduced.index(by_slice[-1]) :] if by_slice else _NO_MATRIX
    positions = np.empty((len(selected), size + OVERRUN), dtype=np.int32)
    counts = np.zeros(len(selected), dtype=np.int64)
    _walker()(
        _address(loop.source),
        np.array([array.ctypes.data for array in rows.arrays], dtype=np.int64),
        np.array(rows.strides, dtype=np.int64),
        np.array([*(values[k] for k in loop.uniform), *loop.constants], dtype=float),
        sums,
        *(fibres, side, tile),
        *(left, right, predictor),
        *(np.array(rows.fibre_values).reshape(len(rows.fibre_values), fibres), spread),
        *(kept[0], by_left, by_right),
        *(kept[1:], by_fibre, stacked, by_column),
        *(kept[len(reduced) - len(selected) :], positions, counts),
    )
    if by_slice:
        leading = [by_fibre[along.index(name)].reshape(shape[:-1]) for name in by_slice[:-1]]
        results["by_slice"] = [*map(_slice_sums, leading, range(len(leading))), by_column[0, :side]]
    for k, name in enumerate(selected):
        results[name] = positions[k, : counts[k]].astype(np.intp)
    return results | dict(zip(loop.sums, sums.tolist(), strict=True))


def _slice_sums(values: Array, mode: int) -> Array:
    return values.sum(axis=tuple(k for k in range(values.ndim) if k != mode))
