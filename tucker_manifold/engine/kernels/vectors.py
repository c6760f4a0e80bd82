"""Small products and reductions, with the long side innermost so that it vectorises."""

from __future__ import annotations

import math

import numba
import numpy as np

from ...manifold.multilinear import Array
from .building import (
    bit_count,
    built,
    inlined,
    positive_bits,
    read,
    trailing_zeros,
    use_widest_vectors,
    written,
)

_WORD = 64  # Flags that are read at once.
_BATCH = 8  # Places that are written at once.
OVERRUN = _WORD
_COUNT = (read(3, numba.int64), read(1, numba.int64), read(1, numba.int64), written(2))


@inlined
def combine(out: Array, weights: Array, rows: Array) -> None:
    """Add ``weights @ rows`` to ``out``, which may be shorter than the rows."""
    use_widest_vectors()
    whole = len(weights) - len(weights) % 3
    for a in range(0, whole, 3):
        w0, w1, w2 = weights[a], weights[a + 1], weights[a + 2]
        for j in range(len(out)):
            out[j] += w0 * rows[a, j] + w1 * rows[a + 1, j] + w2 * rows[a + 2, j]
    for a in range(whole, len(weights)):
        w0 = weights[a]
        for j in range(len(out)):
            out[j] += w0 * rows[a, j]


@inlined
def exchange(values: Array, weights: Array, rows: Array, sums: Array, products: Array) -> None:
    """Add ``outer(weights, values)`` to ``sums``, and ``rows @ values`` to ``products``."""
    use_widest_vectors()
    for a in range(len(weights)):
        weight, total = weights[a], 0.0
        for j in range(len(values)):
            total += values[j] * rows[a, j]
            sums[a, j] += weight * values[j]
        products[a] += total


@inlined
def products(values: Array, rows: Array, sums: Array) -> None:
    """Add ``rows @ values`` to ``sums``."""
    for a in range(len(sums)):
        total = 0.0
        for j in range(len(values)):
            total += values[j] * rows[a, j]
        sums[a] += total


@inlined
def select(flags: Array, start: int, positions: Array, count: int) -> int:
    """Append the places of positive flags, from ``start`` on, to so many ``positions``.

    Returns their new count. A branch for each flag would be mispredicted, so the flags are read a
    word at a time, and a batch of places is written whether or not there are so many. Both arrays
    therefore need ``OVERRUN`` entries of room after their end.
    """
    for first in range(0, len(flags), _WORD):
        bits, left = positive_bits(flags[first:].ctypes), len(flags) - first
        if left < _WORD:
            bits &= (1 << left) - 1
        end = count + bit_count(bits)
        while True:
            for k in range(_BATCH):
                positions[np.uint64(count + k)] = start + first + trailing_zeros(bits)
                bits &= bits - 1
            count += _BATCH
            if not bits:
                break
        count = end
    return count


def _count(codes: Array, starts: Array, shifts: Array, counts: Array) -> None:
    """The slices lie along the middle axis of ``codes``."""
    last = counts.shape[1] - 1
    for a in range(codes.shape[0]):
        if codes.shape[2] == 1:  # The last mode, for which the loops below would be slow.
            for i in range(codes.shape[1]):
                place = (codes[a, i, 0] - starts[i]) >> shifts[i]
                counts[i, np.uint64(min(max(place, 0), last))] += 1
            continue
        for i in range(codes.shape[1]):
            start, shift, own = starts[i], shifts[i], codes[a, i]
            for b in range(len(own)):
                counts[i, np.uint64(min(max((own[b] - start) >> shift, 0), last))] += 1


def add_histograms(codes: Array, mode: int, starts: Array, shifts: Array, counts: Array) -> None:
    """Count each slice's codes in bins ``2^shift`` wide from its start, with open ends."""
    before, kernel = math.prod(codes.shape[:mode]), built(_count, _COUNT)
    kernel(np.ascontiguousarray(codes).reshape(before, len(starts), -1), starts, shifts, counts)
