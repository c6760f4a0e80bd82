"""A model of each cell's curvature, as a product of one weight for each of its slices."""

from __future__ import annotations

import math

import numpy as np

from ..engine.stores.totals import Totals
from ..manifold.multilinear import Array, Shape
from .ridge import Ridge

_STIFFEST = 3  # Times the median slice: a few very stiff ones must not make the others look soft.
_SOFTEST = 0.05  # Of the typical slice, so that a step in a slice with little data stays short.


def _median(values: Array) -> float:
    """Do ``np.median``, whose own checks take longer than sorting a mode's slices."""
    values, count = np.sort(values), len(values)
    return (values[(count - 1) // 2] + values[count // 2]) / 2 if count else np.nan


def curvature_model(
    totals: Totals, shape: Shape, ridge: Ridge
) -> tuple[list[Array] | None, float | None]:
    """Return the weights from the sums of a pass, and the noise that its gradient shows.

    A pass that summed no curvature was one of plain least squares.
    """
    size, order = float(math.prod(shape)), len(shape)
    if "squares" in totals:
        sums, squares = [totals["curvature", k] for k in range(order)], totals["squares"]
    else:
        sums, squares = [np.full(d, size / d) for d in shape], 2 * totals["value"]
    total = float(sums[0].sum())
    if not 0 < total < np.inf:
        return None, None
    means = [s.clip(0) * (len(s) / size) + ridge.slice_means(k) for k, s in enumerate(sums)]
    # A stiff slice raises every mean of the other modes, so only the least one is a typical cell's.
    typical, *raised = sorted(min(m.mean(), _STIFFEST * _median(m[m > 0])) for m in means)
    unit = math.prod(level ** (1 / order) for level in raised)
    weights = [np.maximum(m, _SOFTEST * typical) / unit for m in means]
    return weights, float(squares) / total
