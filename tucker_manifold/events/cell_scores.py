"""A score for each cell that draws on its neighbours in time and across series."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..geometry.multilinear import Array

_SAY = 2.0  # Deviations that neighbours may always speak for; more only beside a cell as far out.
_SHIFT = 0.3  # The prior size of an event on the log or logit scale.


def informativeness(deviations: Array) -> Array:
    """Return the factor that makes a residual a posterior shift, over its posterior deviation.

    A count near zero says little of a shift in its rate, however surprising it is.
    """
    return _SHIFT / np.hypot(_SHIFT, deviations)


def cell_scores(residuals: Array, seen: Array) -> Array:
    """Return each residual pooled with the times either side, and with the other series.

    A neighbourhood counts for no more than the cell's own size allows, so that a large event
    does not spill on to the quiet cells round it.
    """
    axes, limit = tuple(range(1, residuals.ndim)), np.maximum(np.abs(residuals), _SAY)
    total, parts = residuals.copy(), 1.0
    if len(residuals) > 1:
        padded = np.pad(residuals, [(1, 1), *[(0, 0)] * len(axes)])
        total += padded[:-2].clip(-limit, limit) + padded[2:].clip(-limit, limit)
        parts += 2
    if residuals[0].size > 1:
        count = np.maximum(seen.sum(axes, keepdims=True) - seen, 1)
        others = (residuals.sum(axes, keepdims=True) - residuals) / count
        total += ndimage.uniform_filter1d(others, 3, axis=0).clip(-limit, limit)
        parts += 1
    return np.where(seen, total / np.sqrt(parts), np.nan)
