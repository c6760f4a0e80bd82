"""The sign of components that a fit to very few cells has missed.

A search for a component needs some multiple of the root of the tensor's size in cells. With fewer,
a component that was not found passes for noise, on held-out cells too. But its size in a cell is a
product of one number for each slice, and a few cells a slice are enough to show that.
"""

from __future__ import annotations

import math

import numpy as np

from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from .noise import CellEstimate

_SCATTERED = 0.1  # A share of all cells.
_CELLS_A_ROOT = 20  # With more, the search would have found the component.
_STANDARD_ERRORS = 4.0
_LEAST_SHARE = 0.05  # Of the variance of the ranks. Noise often differs a little between slices.


def _standard_ranks(values: Array) -> Array:
    ranks = np.argsort(np.argsort(values, kind="stable"))
    return (ranks - ranks.mean()) / max(ranks.std(), 1.0)


def _differs_by_slice(ranks: Array, index: Array) -> bool:
    """Tell whether slices explain a share of some ranks beyond chance, as in Kruskal and Wallis."""
    counts, sums = np.bincount(index), np.bincount(index, ranks)
    slices = np.count_nonzero(counts)
    excess = np.sum(sums**2 / np.maximum(counts, 1)) - slices
    return bool(excess > max(_STANDARD_ERRORS * math.sqrt(2 * slices), _LEAST_SHARE * len(ranks)))


def can_hide_components(loss: EntrywiseLoss) -> bool:
    """Tell whether scattered cells can determine a component that no search will find.

    To determine one takes a multiple of the sum of the sides. That is more than the search needs in
    a matrix, and in a tensor that is nearly one.
    """
    size = loss.store.size
    return loss.count < _SCATTERED * size and math.sqrt(size) > sum(loss.shape)


def has_missed_components(estimate: CellEstimate) -> bool:
    """Tell whether cells are very few, and the residuals' size varies by slice in several modes."""
    loss, size = estimate.loss, estimate.loss.store.size
    is_thin = loss.count < min(_SCATTERED * size, _CELLS_A_ROOT * math.sqrt(size))
    # The deviances of labels and of small counts follow their means, however good the fit is.
    if not is_thin or loss.binary or loss.coarse:
        return False
    block = loss.store.listed
    with np.errstate(all="ignore"):
        cells = loss.sampled(estimate.point, block)
        sizes, levels = _standard_ranks(cells.deviance()), _standard_ranks(cells.eta)
    sizes -= np.mean(sizes * levels) * levels  # Noise may grow with the mean.
    return sum(_differs_by_slice(sizes, index) for index in block.indices) > 1
