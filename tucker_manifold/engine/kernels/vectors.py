"""Small products and reductions, with the long side innermost so that it vectorises."""

from __future__ import annotations

import math

import numba
import numpy as np

from ...manifold.multilinear import Array
from .building import built, inlined, read, trailing_zeros, use_widest_vectors, written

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

    Returns their new count. The flags are gathered as bits, since a branch for each would be
    mispredicted.
    """
    for first in range(0, len(flags), 64):
        some, bits = flags[first : first + 64], 0
        for j in range(len(some)):
            bits |= int(some[j] > 0) << j
        while bits:
            positions[np.uint64(count)] = start + first + trailing_zeros(bits)
            count += 1
            bits &= bits - 1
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
