"""Let in again the cells that a poor point has locked out by the slice.

Flagged cells have no pull with which to correct their slice's row. So where many of a
slice are flagged, its row is fitted afresh, by least squares on the link scale. True
outliers are sparse, and no row explains them.
"""

from __future__ import annotations

import numpy as np

from ..geometry.multilinear import fibre_rows
from ..geometry.point import TuckerPoint, orthonormalize
from ..losses.entrywise import EntrywiseLoss
from ..pruning.rule import Rule

_MANY = 0.2  # Of a slice's cells.
_UNEXPLAINED = 0.1  # The most that a new row may leave of the slice's squared residuals.
_SPARE_CELLS = 6  # Beyond twice the rank, so that a row cannot fit its cells by chance.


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
        working = loss.working.initial(sample.y, **sample.inputs) - sample.offset
        rows = found.factors[mode].copy()
        for row in locked:
            cells = np.flatnonzero(index == row)
            design = fibre_rows(found.core, found.factors, sample.locate(cells), mode)
            new = np.linalg.lstsq(design, working[cells], rcond=None)[0]
            before, after = (np.linalg.norm(working[cells] - design @ u) for u in (rows[row], new))
            rows[row] = new if after < _UNEXPLAINED**0.5 * before else rows[row]
        if not np.array_equal(rows, found.factors[mode]):
            factors = [*found.factors[:mode], rows, *found.factors[mode + 1 :]]
            found = orthonormalize(TuckerPoint(found.core, factors))
    return None if found is point else found
