"""Measure how far a fit errs inside gaps, by fitting again with more gaps of the same shapes.

A fit of high rank predicts a cell from its neighbours in each fibre, so scattered held-out cells
say little of a series that is missing whole. Nor does the posterior, whose priors were learnt
from the same few slices. Only a fit that never saw such cells shows its error there.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from ...engine.stores.gaps import DEPTHS, Gaps
from ...engine.stores.mapped import MappedStore
from ...engine.stores.store import Store
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from ...results.uncertainty import Uncertainty

_HIDDEN = 0.1  # Of the observed cells, at most.
_LEVEL = 0.9  # That of the intervals which are matched.
_FEWEST = 20  # Cells. A depth with fewer takes the variance of all depths.


def _only(store: Store, cells: Array) -> Store:
    return MappedStore(store, lambda block: block.only(block.lookup(cells)))


def _needed(cells: Cells, known: Uncertainty) -> Array:
    """Return the further variance of its predictor at which each cell would just be covered."""
    block, family, square = cells.block, cells.family, special.ndtri((1 + _LEVEL) / 2) ** 2
    noise, error = known.as_deviances(block, family, cells.eta)
    short = 1 - square * (noise + error) / cells.deviance()
    residuals = family.initial(block.y, **block.inputs) - cells.eta
    return np.fmax(short * residuals**2 / square, 0.0)


def gap_variances(
    gaps: Gaps,
    loss: EntrywiseLoss,
    known: Uncertainty,
    fit: Callable[[Store], TuckerPoint],
    seed: int,
) -> Array:
    """Return, for each depth of gap, the further variance of the predictor that covers its cells.

    ``fit`` searches afresh, on the cells that it is given.
    """
    moved = gaps.moved(_HIDDEN, seed)
    if np.count_nonzero(moved) < _FEWEST:
        return np.zeros(len(DEPTHS))
    point = fit(_only(loss.store, moved == 0))
    sample = _only(loss.store, moved > 0).sample
    cells = loss.sampled(point, sample)
    with np.errstate(all="ignore"):
        needed = _needed(cells, known)
    groups = [needed[sample.lookup(moved) == depth + 1] for depth in range(len(DEPTHS))]
    return np.array([np.quantile(g if len(g) >= _FEWEST else needed, _LEVEL) for g in groups])
