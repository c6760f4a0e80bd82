"""The constant predictor that fits a sample best."""

from __future__ import annotations

import numpy as np
import scipy

from .base import Family, robust_scale
from .inputs import Array, Inputs, flatten, select

_REPRESENTATIVES = 200
_DOUBLINGS = 64


def representatives(y: Array) -> Array:
    """Return the positions of a few evenly spaced order statistics, with both extremes."""
    ranks = np.linspace(0, len(y) - 1, min(len(y), _REPRESENTATIVES)).round().astype(int)
    return np.argsort(y)[ranks]


def best_constant(
    family: Family,
    y: Array,
    inputs: Inputs,
    weights: Array | None = None,
    offset: Array | float = 0.0,
) -> float:
    """Return the ``c`` that minimises ``sum(weights * loss(y, c + offset))``, in any unit.

    Where the loss falls for ever, as for counts that are all zero, the family's bound or
    the edge of its domain stands in.
    """
    _, inputs, (y, offset, weights) = flatten(
        inputs, y, offset, 1.0 if weights is None else weights
    )
    few = representatives(y)
    with np.errstate(all="ignore"):
        guesses = family.initial(y[few], **select(inputs, few)) - offset[few]
    return descend_to_constant(family, y, inputs, weights, offset, guesses)


def descend_to_constant(
    family: Family, y: Array, inputs: Inputs, weights: Array, offset: Array | float, guesses: Array
) -> float:
    """Return the best constant for flat cells, searching by steps as wide as some guesses."""

    def slope(constant: float) -> float:
        eta = family.inside(np.full(y.shape, constant) + offset, **inputs)
        return float(np.dot(weights, family.gradient(y, eta, **inputs)))

    start = near = float(np.median(guesses))
    step = robust_scale(guesses - start)
    with np.errstate(all="ignore"):
        side = np.sign(slope(start))
        if not abs(side) > 0:
            return start
        for _ in range(_DOUBLINGS):
            far = near - side * step
            value = side * slope(far)
            if -np.inf < value < 0:
                return scipy.optimize.brentq(
                    slope, near, far, xtol=1e-13 * step, maxiter=500, disp=False
                )
            # After an overflow, come closer.
            near, step = (far, 2 * step) if 0 <= value < np.inf else (near, step / 4)
    return float(family.inside(np.array([-side * family.bound]), **select(inputs, [0]))[0])
