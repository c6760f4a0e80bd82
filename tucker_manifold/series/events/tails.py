"""An empirical null for lone cells, whose noise may have heavier tails than normal.

Rainfall is often many deviations out, and that is no event. Each tail is taken for a power of
a normal one, fitted at two quantiles. Only cells with calm neighbours in time are used, so that
lasting events do not pass for a tail.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ...manifold.multilinear import Array

_OUTER_SHARE, _OUTER_CELLS = 0.005, 12  # Beyond the outer quantile: whichever is more.
_INNER = 8  # Times as many lie beyond the inner one.
_HEAVIEST = 1.5  # The power of about an exponential tail. A heavier one is made of events.
_CALM = 1.0  # Deviations.


def normal_scores(scores: Array, seen: Array) -> Array:
    """Return the scores with the power of each tail undone. Arrays have time first."""
    tamed = scores.copy()
    for sign in (-1, 1):
        sizes = sign * scores
        noise = sizes[1:-1][seen[1:-1] & (sizes[:-2] < _CALM) & (sizes[2:] < _CALM)]
        outer = max(_OUTER_SHARE, _OUTER_CELLS / max(len(noise), 1))
        if _INNER * outer > 0.25:
            continue
        chances = np.array([_INNER * outer, outer])
        near, far = normal = -special.ndtri(chances)
        start, end = np.maximum(np.quantile(noise, 1 - chances), normal)
        power = np.clip(math.log(end / start) / math.log(far / near), 1.0, _HEAVIEST)
        beyond = sizes > near
        tamed[beyond] = sign * near * np.maximum(sizes[beyond] / start, 1.0) ** (1 / power)
    return tamed
