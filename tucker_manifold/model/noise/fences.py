"""Where the tail of skewed noise ends, and the cells that stand apart from it begin.

The residuals on one side are counted by half-octaves, and fitted by Tukey's g-law: that of
``s (exp(g |z|) - 1) / g`` for a standard normal ``z``. It runs from the normal law to a log-normal
one. A *fence* stands where that law leaves no cell, or where the cells are far more than it leaves.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import special

from ...manifold.multilinear import Array
from .scale import robust_variance

_EDGES = np.concatenate([[0.0], 2.0 ** (np.arange(43) / 2), [np.inf]])  # In robust deviations.
_BULK = 5  # So many bins, up to 4 deviations, hold only noise.
_ROUGH = 5.0  # The law is only roughly right, so a bin says no more than so many cells would.
# The sound cells that may be expected in a half-octave past the fence. It stands nearer to the
# noise if there are outliers beyond it, so that the nearest of those have no influence either.
_NO_CELL, _BEFORE_OUTLIERS = 0.05, 0.5
# What outliers cost in log likelihood: for each group of adjacent bins, and for each bin.
_EACH_GROUP, _EACH_BIN = 4.0, 1.5


@cache
def _laws() -> Array:
    """Return the chance of each bin under each law of a grid, over that of the bulk."""
    skews, scales = np.meshgrid(np.linspace(0.01, 1.5, 11), np.geomspace(0.25, 4, 29))
    skews, scales = skews.reshape(-1, 1), scales.reshape(-1, 1)
    normal = np.log1p(skews * _EDGES / scales) / skews
    chances = 1e-300 - np.diff(special.erfc(normal / math.sqrt(2)))
    return chances / chances[:, :_BULK].sum(axis=1, keepdims=True)


def fence(values: Array, cells: int) -> float:
    """Return the upper fence of a sample of values, which are in robust deviations.

    The data has so many ``cells``.
    """
    counts = np.histogram(values, _EDGES)[0]
    expected = max(counts[:_BULK].sum(), 1) * _laws()
    misfits = special.kl_div(counts, expected) / (1 + np.minimum(counts, expected) / _ROUGH)
    excused = (counts > expected) & (misfits > _EACH_BIN)
    excused[:, :_BULK] = False
    # Outliers may begin at any bin. From there on, an excused bin costs only its price.
    begins = excused & ~np.roll(excused, 1, axis=1) & ~np.roll(excused, 2, axis=1)
    savings = excused * (misfits - _EACH_BIN) - _EACH_GROUP * begins
    savings = savings[:, ::-1].cumsum(axis=1)[:, ::-1] - _EACH_GROUP * (excused & ~begins)
    costs = misfits.sum(axis=1, keepdims=True) - savings
    law, first = np.unravel_index(costs.argmin(), costs.shape)
    ends = excused[law] & (counts > 2 * expected[law])
    fewest = _BEFORE_OUTLIERS if ends[first:].any() else _NO_CELL
    ends |= (expected[law] * cells < fewest * len(values)) & (counts == 0)
    ends[: max(counts[:first].nonzero()[0].max(initial=0) + 1, _BULK)] = False
    return float(_EDGES[ends.argmax()] if ends.any() else _EDGES[-2])


def fences(residuals: Array, least: float, cells: int) -> tuple[float, float]:
    """Return the lower and the upper fence of some residuals, given their ``least`` variance."""
    deviation = math.sqrt(robust_variance(residuals**2, least))
    values = residuals / deviation
    return -deviation * fence(-values, cells), deviation * fence(values, cells)
