"""Robust statistics of a sample: its point masses, and the spread of its groups."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...manifold.multilinear import Array
from .blocks import CellBlock

_DOMINANT = 0.25  # The commonest value is a point mass from this share on, whatever its neighbours.
_LEAST_SHARE, _LEAST_COUNT = 0.005, 10
_PEAK = 5  # Times the count of either neighbouring value. Plain discrete data has no such peak.
_MOST_MASSES = 16
ROUNDING = 3e-11  # The relative difference up to which two values are the same.
_FEWEST = 10  # Values from which a spread means something.


# Point masses: values that many cells share exactly, as at a detection limit or a stuck sensor.
#
# A fit often meets such cells exactly, so they say nothing of the size of the noise.


def _distinct(y: Array) -> tuple[Array, Array]:
    """Return the distinct values and their counts. Values that differ by rounding are one."""
    y = np.sort(y)
    firsts = np.flatnonzero(np.append(True, np.diff(y) > ROUNDING * np.abs(y[1:])))
    return y[firsts], np.diff(firsts, append=len(y))


def rounding_step(y: Array) -> float:
    """Return the least distance between neighbouring values that both recur, or 0 if none do."""
    values, counts = _distinct(y)
    steps = np.diff(values)[(counts[1:] > 1) & (counts[:-1] > 1)]
    return float(steps.min()) if len(steps) else 0.0


def point_masses(y: Array) -> Array:
    """Return the values that are far commoner in a sample than those beside them."""
    values, counts = _distinct(y)
    beside = np.maximum(np.append(counts[1:], 1), np.append(1, counts[:-1]))
    massed = (counts >= max(_LEAST_COUNT, _LEAST_SHARE * len(y))) & (counts >= _PEAK * beside)
    massed[counts.argmax()] |= counts.max() >= max(2, _DOMINANT * len(y))
    return values[massed][np.argsort(-counts[massed], kind="stable")[:_MOST_MASSES]]


def off_masses(y: Array, masses: Array) -> Array:
    """Tell which responses are none of the point masses."""
    free = np.ones(y.shape, dtype=bool)
    for value in masses:
        free &= np.abs(y - value) > ROUNDING * abs(value) if value else y != 0
    return free


def are_spikes(cells: CellBlock, count: int, slice_counts: Sequence[Array]) -> bool:
    """Tell whether the few cells off a constant background are outliers, and not a pattern.

    ``cells`` samples the ``count`` of them. A pattern of rank one takes a cell for each
    slice. More cells are still no pattern if their values vary and they fall evenly.
    """
    observed = float(slice_counts[0].sum())
    if count > _DOMINANT * observed:
        return False
    if count < sum(map(len, slice_counts)):
        return True
    for index, seen in zip(cells.indices, slice_counts, strict=True):
        expected = len(index) * seen[seen > 0] / observed
        found = np.bincount(index, minlength=len(seen))[seen > 0]
        if np.sum((found - expected) ** 2 / expected) > len(found) + 4 * np.sqrt(2 * len(found)):
            return False
    return bool(np.ptp(cells.y) > 0)


# Robust statistics of the groups of a sample.


def medians(values: Array, groups: Array, count: int) -> Array:
    """Return the upper median of each of ``count`` groups, and 0 for an empty one."""
    if not len(values):
        return np.zeros(count)
    order, sizes = np.argsort(values), np.bincount(groups, minlength=count)
    order = order[np.argsort(groups[order].astype(np.min_scalar_type(count)), kind="stable")]
    middles = (sizes.cumsum() - (sizes + 1) // 2).clip(max=len(values) - 1)
    return np.where(sizes > 0, values[order[middles]], 0.0)


def robust_spreads(values: Array, groups: Array, count: int) -> Array:
    """Return each group's median absolute deviation as a normal one, and 0 for a small group."""
    centres = medians(values, groups, count)
    spreads = 1.4826 * medians(np.abs(values - centres[groups]), groups, count)
    enough = np.bincount(groups, minlength=count) >= _FEWEST
    return spreads * (enough & (spreads > ROUNDING * np.abs(centres)))
