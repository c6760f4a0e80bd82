"""A score for each cell that draws on its neighbours in time and across series."""

from __future__ import annotations

import numpy as np

from ...manifold.multilinear import Array

_SAY = 2.0  # Deviations that neighbours may always speak for; more only beside a cell as far out.
_REACH, _TIMES_A_REACH = 8, 200  # The most neighbours a side, and the times of record for each.
_SHIFT = 0.3  # The prior size of an event on the log or logit scale.


def informativeness(deviations: Array) -> Array:
    """Return the factor that makes a residual a posterior shift, over its posterior deviation.

    A count near zero says little of a shift in its rate, however surprising it is.
    """
    return _SHIFT / np.hypot(_SHIFT, deviations)


def cell_scores(residuals: Array, seen: Array) -> Array:
    """Return each residual pooled with its neighbours in time, and with the other series.

    Of several widths in time, the one that departs most is taken. A neighbourhood counts for no
    more than the cell's own size allows, so that a large event does not spill on to quiet cells.
    """
    axes, limit = tuple(range(1, residuals.ndim)), np.maximum(np.abs(residuals), _SAY)
    best = residuals
    if residuals[0].size > 1:
        count = np.maximum(seen.sum(axes, keepdims=True) - seen, 1)
        others = (residuals.sum(axes, keepdims=True) - residuals) / count
        best = (residuals + others.clip(-limit, limit)) / np.sqrt(1 + 1 / count)
    total, width = residuals.copy(), 1
    for reach in range(
        1, min(_REACH, -(-len(residuals) // _TIMES_A_REACH), len(residuals) - 1) + 1
    ):
        total[reach:] += residuals[:-reach].clip(-limit[reach:], limit[reach:])
        total[:-reach] += residuals[reach:].clip(-limit[:-reach], limit[:-reach])
        width += 2
        best = np.where(total**2 > width * best**2, total / np.sqrt(width), best)
    return np.where(seen, best, np.nan)
