"""Let in again the cells that a poor point has locked out by the slice.

Flagged cells have no pull with which to correct their slice's row. So where many of a
slice are flagged, its row is fitted afresh, by least squares on the link scale. True
outliers are sparse, and no row explains them.
"""

from __future__ import annotations

import numpy as np

from ..geometry.multilinear import Array, fibre_rows
from ..geometry.point import TuckerPoint, orthonormalize
from ..losses.entrywise import EntrywiseLoss
from ..pruning.rule import Rule
from ..storage.blocks import CellBlock

_MANY = 0.2  # Of a slice's cells.
_UNEXPLAINED = 0.1  # The most that a new row may leave of the slice's squared residuals.
_SPARE_CELLS = 6  # Beyond twice the rank, so that a row cannot fit its cells by chance.


def _responses(loss: EntrywiseLoss, untied: CellBlock) -> tuple[Array, Array]:
    """Return sampled cells, and their responses on the link scale.

    Tied cells say nothing of the noise, but a row fitted without them could miss them wildly.
    """
    samples = [untied] if untied is loss.store.sample else [untied, loss.store.sample]
    responses = [loss.working.initial(s.y, **s.inputs) - s.offset for s in samples]
    return np.hstack([s.indices for s in samples]), np.concatenate(responses)


def readmitted(loss: EntrywiseLoss, rule: Rule, point: TuckerPoint) -> TuckerPoint | None:
    """Return the point with such rows refitted where that explains their cells, if any does."""
    sample, surprise = loss.store.noise_sample, rule.surprise
    if sample is None or surprise is None or loss.binary:
        return None
    with np.errstate(all="ignore"):
        flagged = surprise.flags(loss.sampled(point, sample))

    found = point
    for mode, index in enumerate(sample.indices):
        counts = np.bincount(index, minlength=point.shape[mode])
        shares = np.bincount(index, flagged, len(counts)) / np.maximum(counts, 1)
        enough = counts >= 2 * point.rank[mode] + _SPARE_CELLS
        locked = np.flatnonzero(enough & (shares > max(_MANY, min(2 * flagged.mean(), 0.5))))
        if not len(locked):
            continue
        indices, working = _responses(loss, sample)
        rows = found.factors[mode].copy()
        for row in locked:
            cells = np.flatnonzero(indices[mode] == row)
            design = fibre_rows(found.core, found.factors, list(indices[:, cells]), mode)
            new = np.linalg.lstsq(design, working[cells], rcond=None)[0]
            before, after = (np.linalg.norm(working[cells] - design @ u) for u in (rows[row], new))
            rows[row] = new if after < _UNEXPLAINED**0.5 * before else rows[row]
        if not np.array_equal(rows, found.factors[mode]):
            factors = [*found.factors[:mode], rows, *found.factors[mode + 1 :]]
            found = orthonormalize(TuckerPoint(found.core, factors))
    return None if found is point else found
