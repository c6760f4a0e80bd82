"""Let slices back in that a poor point has locked out whole.

Outliers are sparse in every slice. A slice of which most is flagged has no pull left with
which to correct its own row, so that row is fitted afresh, by least squares on the link scale.
"""

from __future__ import annotations

import numpy as np

from ..geometry.multilinear import fibre_rows
from ..geometry.point import TuckerPoint, orthonormalize
from ..losses.entrywise import EntrywiseLoss
from ..pruning.rule import Rule
from ..storage.groups import medians

_NEARER = 3  # A row takes little off the scores of a slice that is truly wild.
_SPARE_CELLS = 6  # Beyond twice the rank, so that a row cannot fit its cells by chance.


def readmitted(loss: EntrywiseLoss, rule: Rule, point: TuckerPoint) -> TuckerPoint | None:
    """Return the point with such rows refitted where that explains their cells, if any does."""
    sample, surprise = loss.store.noise_sample, rule.surprise
    if sample is None or surprise is None or loss.binary:
        return None
    with np.errstate(all="ignore"):
        flagged = surprise.flags(loss.sampled(point, sample))

    def median_scores(at: TuckerPoint, mode: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            scores = np.abs(surprise.scores(loss.sampled(at, sample)))
        return medians(scores, sample.indices[mode], at.shape[mode])

    found = point
    for mode, index in enumerate(sample.indices):
        counts = np.bincount(index, minlength=point.shape[mode])
        enough = counts >= 2 * point.rank[mode] + _SPARE_CELLS
        locked = np.flatnonzero(enough & (np.bincount(index, flagged, len(counts)) > counts / 2))
        if not len(locked):
            continue
        working = loss.working.initial(sample.y, **sample.inputs) - sample.offset
        factors, rows = list(found.factors), found.factors[mode].copy()
        for row in locked:
            cells = np.flatnonzero(index == row)
            design = fibre_rows(found.core, factors, sample.locate(cells), mode)
            rows[row] = np.linalg.lstsq(design, working[cells], rcond=None)[0]
        trial = TuckerPoint(found.core, [*factors[:mode], rows, *factors[mode + 1 :]])
        before, after = (median_scores(at, mode)[locked] for at in (found, trial))
        if len(back := locked[(before > surprise.threshold) & (after < before / _NEARER)]):
            factors[mode] = factors[mode].copy()
            factors[mode][back] = rows[back]
            found = orthonormalize(TuckerPoint(found.core, factors))
    return None if found is point else found
