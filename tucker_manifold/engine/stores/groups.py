"""Robust statistics of the groups of a sample."""

from __future__ import annotations

import numpy as np

from ...manifold.multilinear import Array
from .point_masses import ROUNDING

_FEWEST = 10  # Values from which a spread means something.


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
