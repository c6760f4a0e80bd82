"""The paper's Trim, which keeps an estimate from growing spikes."""

from __future__ import annotations

import math
from typing import SupportsFloat

import numpy as np

from ..engine.stores.dense import DenseStore, Fields
from ..engine.stores.spectral import blocked_hosvd, largest
from ..manifold.approximation import truncate
from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint, orthonormalize, singular_values


def trim_limit(norm: SupportsFloat, shape: Shape, spikiness: float) -> float:
    """Return ``zeta / 2``, where ``zeta = (16 / 7) mu_1 |W| / sqrt(d*)``."""
    return 8 / 7 * spikiness * float(norm) / math.sqrt(math.prod(shape))


def trim(tucker: TuckerPoint, rank: Shape, spikiness: float) -> TuckerPoint:
    """Clip a tensor's cells at ``zeta / 2``, then take the HOSVD.

    A bound from the factors' row norms often shows that no cell need be touched.
    """
    point = orthonormalize(tucker)
    limit = trim_limit(np.linalg.norm(point.core), point.shape, spikiness)
    rows = math.prod(np.linalg.norm(factor, axis=1).max() for factor in point.factors)
    if rows * min(values[0] for values in singular_values(point)) > limit:
        cells = DenseStore(Fields(np.broadcast_to(False, point.shape)))
        if largest(cells, lambda block: block.rebuild(point)) > limit:
            return blocked_hosvd(cells, lambda b: np.clip(b.rebuild(point), -limit, limit), rank)
    return truncate(point, rank)
