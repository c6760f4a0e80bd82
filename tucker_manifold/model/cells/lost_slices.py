"""Win back the short slices that a crowd of outliers has drawn to its side.

Most cells of such a slice are flagged, and no descent leads back. But given the other modes, its
row is the coefficient of a small regression. So it is found as a robust regression finds its start:
by exact fits to random sets of a few cells, of which some hold no outlier.
"""

from __future__ import annotations

import numpy as np

from ...manifold.cell_lists import fibre_rows
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from .noise import CellEstimate

_TRIALS = 200  # Among 50% of outliers, a dozen sets of four cells are then clean.
_CELLS_A_COEFFICIENT = 3


def _best_row(design: Array, responses: Array, row: Array, scale: float, seed: int) -> Array:
    """Return the row that fits most responses to within a scale. It may be the given one."""
    count, rank = design.shape
    sets = np.random.default_rng(seed).integers(count, size=(_TRIALS, rank))
    exact = np.einsum("tij,tj->ti", np.linalg.pinv(design[sets]), responses[sets])
    rows = np.vstack([row, exact])
    fitted = np.exp(-(((rows @ design.T - responses) / scale) ** 2) / 2).sum(axis=1)
    fitted[1:] -= rank  # The cells of its own set say nothing for a row.
    return rows[np.nan_to_num(fitted).argmax()]


def with_slices_regained(estimate: CellEstimate) -> TuckerPoint:
    """Return the point with a new row for each slice of which most cells are flagged."""
    point, cells = estimate.point, estimate.loss.sampled(estimate.point)
    block, factors = estimate.loss.store.sample, list(point.factors)
    with np.errstate(all="ignore"):
        inliers = estimate.objective.terms[1].inliers(cells)
        residuals = cells.family.initial(block.y, **block.inputs) - cells.eta
    responses = residuals + block.rebuild(point)
    # An exact fit to a few cells errs by more than the noise does: about three deviations.
    scale = 4 * np.median(np.abs(residuals[inliers])) if inliers.any() else 0.0
    for mode, (index, counts) in enumerate(zip(block.indices, block.slice_counts, strict=True)):
        lost = 2 * np.bincount(index, inliers, len(counts)) < counts
        long_enough = counts >= _CELLS_A_COEFFICIENT * point.rank[mode]
        rows = factors[mode].copy()
        for place in np.flatnonzero(lost & long_enough & (scale > 0)):
            own = np.flatnonzero(index == place)
            design = fibre_rows(point.core, factors, [each[own] for each in block.indices], mode)
            rows[place] = _best_row(design, responses[own], rows[place], scale, estimate.task.seed)
        factors[mode] = rows
    return TuckerPoint(point.core, factors)
