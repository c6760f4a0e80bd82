"""The open interval of predictors at which a loss is defined."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from scipy import special

from .inputs import Array

Domain: TypeAlias = tuple[float, float]

REAL_LINE: Domain = (-math.inf, math.inf)
_TINY = 1e-60  # Below any unit of measurement, yet its fourth power is not zero.


def clip_inside(domain: Domain, eta: Array) -> Array:
    """Return predictors clipped to just within a domain."""
    if tuple(domain) == REAL_LINE:
        return eta
    low, high = (
        edge + inward * max(1e-12 * abs(edge), _TINY) if math.isfinite(edge) else edge
        for edge, inward in zip(domain, (1, -1), strict=True)
    )
    return np.clip(eta, low, high)


def onto(domain: Domain, x: Array) -> Array:
    """Map the real line onto a domain, in order. Infinities go to its edges."""
    low, high = domain
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) * special.expit(x)
    if math.isfinite(low):
        return low + np.exp(x)
    return high - np.exp(-x) if math.isfinite(high) else x
