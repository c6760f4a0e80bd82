"""The open interval in which a predictor, a parameter or a response lies."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from .inputs import Array

Domain: TypeAlias = tuple[float, float]

REAL_LINE: Domain = (-math.inf, math.inf)
POSITIVE: Domain = (0.0, math.inf)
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


def off(domain: Domain, values: Array) -> Array:
    """Invert :func:`onto`."""
    low, high = domain
    if tuple(domain) == REAL_LINE:
        return values
    above = np.log(values - low) if math.isfinite(low) else 0.0
    below = np.log(high - values) if math.isfinite(high) else 0.0
    return np.subtract(above, below)


def require_domain(name: str, domain: Any) -> None:
    """Refuse what is not a pair of numbers in order."""
    is_pair = np.shape(domain) == (2,) and np.asarray(domain).dtype.kind in "iuf"
    if not (is_pair and domain[0] < domain[1]):
        raise ValueError(f"{name} must be a pair (low, high) in order, not {domain!r}.")
