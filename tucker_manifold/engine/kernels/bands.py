"""Sort a box's gradients against the bands of the slice rule: see ``pruning.bands``."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numba
import numpy as np

from ...manifold.multilinear import Array
from .building import built, read, written

_WHOLE = numba.int64
_WITHIN = 2  # A cell's state has bit 1 unless it is above all bands, and this one if within any.
_SORT_OUT = (
    *(read(2), numba.float64, read(3), read(2)),
    *(written(2, _WHOLE), written(1, _WHOLE), written(2, numba.int32)),
)
_COUNT = (read(3, _WHOLE), read(1, _WHOLE), read(1, _WHOLE), written(2))


def _sort_out(
    gradient: Array,
    side: float,
    by_fibre: Array,
    by_column: Array,
    fibre_counts: Array,
    column_counts: Array,
    positions: Array,
) -> tuple[int, int]:
    """Bands are a low and a high end. Row 0 of ``positions`` gets the sure cells, 1 the unsure."""
    fibres, length = gradient.shape
    sure, unsure, near = np.uint64(0), np.uint64(0), positions[2]
    lows, highs = by_column[0], by_column[1]
    flags, sizes, states = np.empty(length, np.uint8), np.empty(length), np.empty(length, np.int64)
    for f in range(fibres):
        floor, count, row = by_fibre[0, f, 0], np.uint64(0), gradient[f]
        for k in range(1, by_fibre.shape[2]):
            floor = min(floor, by_fibre[0, f, k])
        for j in range(length):  # Apart from the next loop, so that it is vectorised.
            flags[j] = (abs(row[j]) >= floor) | (abs(row[j]) >= lows[j])
        # Every cell is written and only some are kept, since a branch would be mispredicted.
        for j in range(length):
            near[count] = j
            count += np.uint64(flags[j])
        for i in range(count):
            column = np.uint32(near[i])
            sizes[i] = size = 0.0 if side * row[column] > 0 else abs(row[column])
            above = size > highs[column]
            column_counts[column] += above
            states[i] = (not above) + _WITHIN * ((size >= lows[column]) > above)
        for k in range(by_fibre.shape[2]):
            low, high, total = by_fibre[0, f, k], by_fibre[1, f, k], 0
            for i in range(count):
                above = sizes[i] > high
                total += above
                states[i] |= (not above) + _WITHIN * ((sizes[i] >= low) > above)
            fibre_counts[f, k] = total
        for i in range(count):
            positions[0, sure] = positions[1, unsure] = f * length + near[i]
            sure += np.uint64(states[i] == 0)
            unsure += np.uint64(states[i] >= _WITHIN)
    return sure, unsure  # type: ignore[return-value]


def sort_out(
    gradient: Array, side: int, low: Sequence[Array], high: Sequence[Array]
) -> tuple[Array, Array, list[Array]]:
    """Return the positions above all bands and those within one, and each slice's count above."""
    *sides, length = gradient.shape
    modes, by_fibre = range(len(sides)), np.empty((2, *sides, len(sides)))
    for k in modes:
        by_fibre[..., k] = np.reshape([low[k], high[k]], (2, *(-1 if j == k else 1 for j in modes)))
    counts = np.zeros(by_fibre.shape[1:], dtype=np.int64), np.zeros(length, dtype=np.int64)
    positions = np.empty((3, gradient.size + 1), dtype=np.int32)
    sure, unsure = built(_sort_out, _SORT_OUT)(
        np.ascontiguousarray(gradient).reshape(-1, length),
        float(side),
        by_fibre.reshape(2, -1, len(sides)),
        np.array([low[-1], high[-1]]),
        counts[0].reshape(-1, len(sides)),
        counts[1],
        positions,
    )
    above = [counts[0][..., k].sum(axis=tuple(j for j in modes if j != k)) for k in modes]
    found = (positions[0, :sure].astype(np.intp), positions[1, :unsure].astype(np.intp))
    return *found, [*above, counts[1]]


def _count(codes: Array, starts: Array, shifts: Array, counts: Array) -> None:
    last = counts.shape[1] - 1
    for a in range(codes.shape[0]):
        if codes.shape[2] == 1:  # The last mode.
            for i in range(codes.shape[1]):
                counts[
                    i, np.uint64(min(max((codes[a, i, 0] - starts[i]) >> shifts[i], 0), last))
                ] += 1
            continue
        for i in range(codes.shape[1]):
            start, shift, own = starts[i], shifts[i], codes[a, i]
            for b in range(len(own)):
                counts[i, np.uint64(min(max((own[b] - start) >> shift, 0), last))] += 1


def add_histograms(codes: Array, mode: int, starts: Array, shifts: Array, counts: Array) -> None:
    """Count each slice's codes in bins ``2^shift`` wide from its start, with open ends."""
    before, kernel = math.prod(codes.shape[:mode]), built(_count, _COUNT)
    kernel(np.ascontiguousarray(codes).reshape(before, len(starts), -1), starts, shifts, counts)
