"""Random numbers that depend on an index and a seed alone, so that samples ignore the storage."""

from __future__ import annotations

import functools

import numpy as np

from ...manifold.multilinear import Array


def scramble(indices: Array, seed: int) -> Array:
    """Return a random 32-bit number for each index."""
    bits = indices.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for multiplier in (0xD1342543DE82EF95, 0xAF251AF3B0F025B5, 0xD1342543DE82EF95):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(multiplier)
    return (bits >> np.uint64(32)).astype(np.uint32)


@functools.lru_cache(maxsize=8)  # Most blocks of a pass have the same slices of most modes.
def scrambled_range(start: int, stop: int, seed: int) -> Array:
    """Return those of a range of indices."""
    codes = scramble(np.arange(start, stop), seed)
    codes.flags.writeable = False
    return codes
