"""Common units for features whose own are far apart.

The information of two features differs by the square of their ratio of units. So the smaller would
be lost to rounding, to a search for the strongest direction, and above all to a ridge.
"""

from __future__ import annotations

import math

import numpy as np

from ...manifold.approximation import hosvd
from ...manifold.multilinear import Array, Shape, unfold
from ...manifold.point import TuckerPoint, canonical

_STEP = 100.0  # Units are its powers, so that features of about one size are left as they are.
_ROUNDING = 1e-12  # Of a feature's level, or of the typical range: a smaller range is none.


def feature_units(x: Array, *, separable: bool) -> Array | None:
    """Return a unit for each entry of the stacked tensors ``x``, or None if all would be 1.

    An entry's size is its range, which a pixel that is rarely lit shares with the others.
    ``separable`` units are a product of one for each slice, which keeps the coefficient's rank.
    """
    high, low = x.max(axis=0), x.min(axis=0)
    ranges = high - low
    varying = ranges > _ROUNDING * np.maximum(np.abs(high), np.median(ranges))
    if not varying.any():
        return None
    sizes = np.ma.log(np.ma.masked_array(ranges, ~varying)) / math.log(_STEP)
    sizes -= np.ma.median(sizes)
    if np.abs(sizes).max() < 0.5:
        return None
    powers = _by_slice(sizes, x.shape[1:]) if separable else sizes.filled(0.0).round()
    return _STEP**powers if np.ptp(powers) else None


def in_given_units(point: TuckerPoint, units: Array) -> TuckerPoint:
    """Return the coefficient of the features as they were given. It has the same rank."""
    return canonical(hosvd(point.to_dense() / units, point.rank))


def _by_slice(sizes: np.ma.MaskedArray, shape: Shape) -> Array:
    """Return a sum of whole numbers, one for each slice, by a sweep of Tukey's median polish."""
    powers = np.zeros(shape)
    for mode in range(len(shape)):
        medians = np.ma.median(unfold(sizes - powers, mode), axis=1).filled(0.0)
        others = [k for k in range(len(shape)) if k != mode]
        powers += np.expand_dims((medians - np.median(medians)).round(), others)
    return powers
