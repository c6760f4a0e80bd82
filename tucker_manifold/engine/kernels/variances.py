"""Each cell's precision and weight. ``NoiseModel.precision_and_weight`` is the NumPy reference."""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np

from ...manifold.multilinear import Array
from .building import built, read, use_widest_vectors, written
from .elementary import clip, exp

_TILE = 1024  # Cells.


def _weigh(
    eta: Array, logs: Array, knots: Array, rises: Array, numbers: tuple[float, float, float]
) -> None:
    """Replace the predictors by the precisions, and the log variance factors by the weights."""
    use_widest_vectors()
    least, variance, power = numbers
    for start in range(0, len(eta), _TILE):
        at, own = eta[start : start + _TILE], logs[start : start + _TILE]
        # A function that is linear between knots is a sum of ramps, which needs no search.
        for k in range(len(rises)):
            knot, steepness, rise = knots[k], 1 / (knots[k + 1] - knots[k]), rises[k]
            for i in range(len(at)):
                own[i] += rise * clip((at[i] - knot) * steepness, 0.0, 1.0)
        for i in range(len(at)):
            log = least if own[i] < least else own[i]
            at[i], own[i] = exp(-log) * (1 / variance), exp(-power * log)


@cache
def _kernel() -> Any:
    return built(
        _weigh, (written(1), written(1), read(1), read(1), numba.types.UniTuple(numba.float64, 3))
    )


def precision_and_weight(
    eta: Array, logs: list[Array], knots: Array, heights: Array, numbers: tuple[float, float, float]
) -> tuple[Array, Array]:
    """Return both for the cells of the predictors ``eta``, which are overwritten.

    The logarithm of a cell's variance factor is the sum of the ``logs``, which broadcast, and of
    the line through the ``heights`` at the ``knots``. The ``numbers`` are the least such logarithm,
    the variance for a factor of 1, and the power of the weights.
    """
    *small, largest = sorted([np.asarray(heights[0]), *logs], key=np.size)
    eta, total = np.ascontiguousarray(eta), np.add(sum(small), largest, out=np.empty(eta.shape))
    _kernel()(eta.reshape(-1), total.reshape(-1), knots.copy(), np.diff(heights), numbers)
    return eta, total
