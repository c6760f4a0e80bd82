"""The groups of cells that may have a variance factor, each kind as the shape of a table."""

from __future__ import annotations

import math

from ...engine.stores.store import Store
from ...manifold.multilinear import Shape
from ...manifold.point import TuckerPoint
from .leverage import DegreesOfFreedom

# With fewer cells on average, a group that is fitted badly cannot be told from a noisy one.
FEWEST_CELLS = 16


def slice_shapes(shape: Shape) -> list[Shape]:
    """Return for each mode the shape of a table with one entry a slice."""
    return [tuple(d if j == k else 1 for j, d in enumerate(shape)) for k in range(len(shape))]


def fibre_shape(store: Store, point: TuckerPoint, freedom: DegreesOfFreedom) -> Shape | None:
    """Return that for the fibres along the most compressed mode, such as the pixels of a video.

    They are groups only where the fit has a free parameter for each, so never under shrinkage.
    """
    mode = max(range(len(point.shape)), key=lambda k: point.shape[k] / point.rank[k])
    sides = (*point.shape[:mode], 1, *point.shape[mode + 1 :])
    most = min(freedom.total, store.summary.count / FEWEST_CELLS, store.largest_table)
    return sides if max(sides) < math.prod(sides) <= most and not freedom.profiles else None
