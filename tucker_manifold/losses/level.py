"""The common level of a dense design, along which a loss is far steeper than along any other."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..manifold.multilinear import Array, Shape

_STIFF = 4.0  # Times the largest curvature that covariates with no level would give.


class Level(NamedTuple):
    """The mean of the covariates, and how they vary.

    ``variance`` is that of one covariate, apart from changes in the level itself. ``tensor``
    runs along the mean, and its norm is the typical size of the level in such deviations.
    """

    mean: Array
    variance: float
    tensor: Array


def common_level(design: Any, seen: Array, shape: Shape) -> Level | None:
    """Return the level of the observed covariates, if it rules their curvature."""
    if not isinstance(design, np.ndarray):
        return None
    count, width = int(seen.sum()), design.shape[1]
    mean = seen @ design / count
    size = float(np.linalg.norm(mean))
    if not size:
        return None
    unit, along, across = mean / size, 0.0, 0.0
    for rows in np.array_split(np.flatnonzero(seen), 1 + count * width // 2**20):
        centred = design[rows] - mean
        heights = centred @ unit
        along += float(heights @ heights) / count
        across += float(np.sum((centred - np.outer(heights, unit)) ** 2)) / count
    square, variance = size**2 + along, across / max(width - 1, 1)
    usual = variance * (1 + np.sqrt(width / count)) ** 2
    # Covariates that differ by rounding alone have no other direction to be slow in.
    if not _STIFF * usual < square < 1e28 * variance:
        return None
    return Level(mean, variance, np.sqrt(square / variance) * unit.reshape(shape))
