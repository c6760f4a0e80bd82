"""A checksum of all that the blocks of a store hold.

A cryptographic hash of every cell would take a fifth as long as a fit. So each run of numbers is
first reduced to two random projections. That of its bits, as integers, shows the least change in
any one number. It can miss changes in the highest bits alone, such as two flipped signs, and the
projection of its values shows those.
"""

from __future__ import annotations

import hashlib

import numpy as np

from ...manifold.multilinear import Array
from .blocks import Block, scramble
from .tables import Totals

_RUN = 512
_HIGH, _LOW = (scramble(np.arange(_RUN), seed).astype(np.uint64) for seed in (0, 1))
_FOR_BITS = _HIGH << np.uint64(32) | _LOW | np.uint64(1)  # Odd, so that no bit is lost.
_FOR_VALUES = _HIGH / 2**32 + 0.5


def _projected(array: Array) -> bytes:
    values = np.ascontiguousarray(array, dtype=float).ravel()
    end = len(values) - len(values) % _RUN
    runs = values[:end].reshape(-1, _RUN)
    of_bits = np.einsum("ij,j->i", runs.view(np.uint64), _FOR_BITS)
    return of_bits.tobytes() + (runs @ _FOR_VALUES).tobytes() + values[end:].tobytes()


def add_checksum(block: Block, totals: Totals) -> None:
    """Add that of a block's indices, responses, weights, offset and inputs to the totals."""
    arrays = {"y": block.y, "weights": block.weights, "offset": block.offset}
    digest = hashlib.sha256()
    for name, array in (*enumerate(block.grid), *arrays.items(), *block.inputs.items()):
        if array is not None:
            digest.update(repr((name, np.shape(array))).encode())
            digest.update(_projected(array))
    totals.add("checksum", int.from_bytes(digest.digest()))
