"""The reduction that counts each slice's values in bins."""

from __future__ import annotations

import math

import numba
import numpy as np

from ...manifold.multilinear import Array
from .building import built, read, written

_COUNT = (read(3, numba.int64), read(1, numba.int64), read(1, numba.int64), written(2))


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
