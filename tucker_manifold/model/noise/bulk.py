"""The shape of the bulk of some scores, which is the sign on which a rival account is tried."""

from __future__ import annotations

import numpy as np

from ...manifold.multilinear import Array

_BULK = 2.5  # Scores up to this are never pruned.
_NORMAL_HALF = 1.349  # The width of the densest half of a standard normal sample.


def bulk_of(scores: Array) -> Array:
    """Return the scores that are never pruned."""
    return scores[np.abs(scores) < _BULK]


def standardised_moment(values: Array, order: int) -> float:
    """Return the skewness at order 3, and the kurtosis at order 4."""
    centred = values - values.mean()
    standard = centred / (centred.std() or 1.0)
    return float(np.mean(standard ** (order - 2) * standard**2))  # Higher powers are slow.


def densest_half(values: Array) -> tuple[float, float]:
    """Return the median of the shortest interval that holds half of some values, and its width.

    The width is given as the deviation of the normal law that would have it.
    """
    values, half = np.sort(values), len(values) // 2
    widths = values[half : 2 * half] - values[:half]
    first = int(widths.argmin())
    return float(values[first + half // 2]), float(widths[first]) / _NORMAL_HALF
