"""Variables with levels of their own, such as heights of 170 beside scores around 0.

From one constant, every cell of such a variable looks like an outlier, or the variable looks very
noisy. Either way it loses its weight, and no later step finds its level. One level for each slice
of a mode is a tensor of rank one, so the fit can start there instead.
"""

from __future__ import annotations

import numpy as np

from ...engine.stores.blocks import CellBlock
from ...engine.stores.statistics import medians, robust_spreads
from ...families.working import source_family
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint, orthonormalize

_FAR = 3.0  # Robust deviations, from which a cell begins to lose its weight.


def slice_levels(loss: EntrywiseLoss) -> TuckerPoint | None:
    """Return the median of each variable on the link scale, or None if one constant will serve."""
    if loss.binary:
        return None
    by_slice = loss.family.slice_inputs(loss.store.layout.names(loss.shape))
    if "member" in by_slice:
        return _of_families(loss, by_slice["member"][0])
    cells = loss.store.continuous_sample  # A tied value may be a code for missing cells.
    if not len(cells.y):
        return None
    values = _on_link_scale(loss, cells)
    mode = _mode_far_from_the_rest(cells, values)
    if mode is None:
        return None
    levels = medians(values, cells.indices[mode], loss.shape[mode])
    levels[cells.slice_counts[mode] == 0] = np.median(values)
    return _as_point(levels, mode, loss.shape)


def _of_families(loss: EntrywiseLoss, mode: int) -> TuckerPoint:
    """Return the levels of slices that have a family each, and so share no scale at all.

    A binary variable starts at 0. Its scale is known, so it cannot be taken for a noisy one.
    """
    sample = loss.store.sample
    targets = source_family(loss.working).target(sample.y, **sample.inputs)
    cells = sample.part(np.flatnonzero(np.isfinite(targets)))
    levels = medians(_on_link_scale(loss, cells), cells.indices[mode], loss.shape[mode])
    return _as_point(levels, mode, loss.shape)


def _on_link_scale(loss: EntrywiseLoss, cells: CellBlock) -> Array:
    values = loss.working.initial(cells.y, **cells.inputs)
    return values if cells.offset is None else values - cells.offset


def _as_point(levels: Array, mode: int, shape: Shape) -> TuckerPoint:
    factors = [np.ones((side, 1)) for side in shape]
    factors[mode] = levels[:, None]
    return orthonormalize(TuckerPoint(np.ones([1] * len(shape)), factors))


def _mode_far_from_the_rest(cells: CellBlock, values: Array) -> int | None:
    """Return the mode of the slice that lies farthest from the common level, if any is far.

    It must be far by the spread of all cells, and by its own. A slice that is only a multiple of
    the others is not.
    """
    distances = values - np.median(values[::4])
    far = np.abs(distances) > _FAR * 1.4826 * np.median(np.abs(distances[::4]))
    farthest, found = _FAR, None
    for mode, (index, counts) in enumerate(zip(cells.indices, cells.slice_counts, strict=True)):
        mostly_far = 2 * np.bincount(index, far, len(counts)) > counts
        own = mostly_far[index]
        if not own.any():
            continue
        groups = distances[own], index[own], len(counts)
        levels, spreads = medians(*groups), robust_spreads(*groups)
        ratio = np.max(np.abs(levels[spreads > 0]) / spreads[spreads > 0], initial=0.0)
        if ratio > farthest:
            farthest, found = ratio, mode
    return found
