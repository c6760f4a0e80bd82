"""Slices in units of their own, such as years of life beside head counts.

Rescaling slices maps the manifold to itself. So where they differ by orders of magnitude, the
fit is made with each slice divided by its unit, and scaled back at the end. If the noise does not
follow the units, the variance factors make up for that. Units are powers of two, so that nothing is
rounded.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ...engine.stores.panels import SeriesTable
from ...engine.stores.statistics import robust_spreads
from ...engine.stores.units import Units
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array

_RANGE = 6  # That of some hundreds of normal values, in deviations.


def in_units(loss: EntrywiseLoss, units: Units) -> EntrywiseLoss:
    """Return the loss of the data with each slice divided by its unit."""
    return loss.varied(store=units.divide_data(loss.store), anew=True) if units else loss


def panel_units(loss: EntrywiseLoss, structured: Collection[int]) -> Units | None:
    """Return each series' size and each variable's noise, or None if the data is no such panel.

    One strength of shrinkage serves all variables, so it would take the noise of one for signal.
    """
    fixed = _fixed_slices(loss)
    panel = None if fixed is None else SeriesTable.find(loss.store, structured)
    if fixed is None or panel is None:
        return None
    own = fixed[panel.variables]
    if not np.any(panel.amounts & ~own):
        return None
    series = panel.sizes(panel.amounts & ~own, panel.typical)
    noise = np.where(own, 1.0, panel.white_noise(series))
    return Units({panel.variables: _powers_of_two(noise)}, series)


def _fixed_slices(loss: EntrywiseLoss) -> list[Array] | None:
    """Tell which slices have cells that cannot be scaled, or return None if no cell can."""
    cells = loss.store.sample
    scalable = np.broadcast_to(loss.family.scalable(**cells.inputs), cells.y.shape)
    if not scalable.any():
        return None
    if scalable.all():
        return [np.zeros(side, dtype=bool) for side in loss.shape]
    pairs = zip(cells.indices, loss.shape, strict=True)
    return [np.bincount(index, ~scalable, side) > 0 for index, side in pairs]


def _powers_of_two(scales: Array) -> Array:
    """Round some scales. One that is unknown gets the median of the others."""
    known = scales > 0
    return 2.0 ** np.round(np.log2(np.where(known, scales, np.median(scales[known]))))


def choose_units(loss: EntrywiseLoss, structured: Collection[int]) -> Units:
    """Return each slice's robust deviation, in the unstructured modes where they differ much."""
    modes = set(range(len(loss.shape))) - set(structured)
    sample, found = loss.store.continuous_sample, dict[int, Array]()
    fixed = _fixed_slices(loss)
    if fixed is None:
        return Units()
    y = sample.y - sample.offset
    spreads = [np.where(own, 1.0, s) for s, own in zip(loss.store.spreads, fixed, strict=True)]
    # The widest goes first: beside it, the slices of the other modes may look uneven too.
    for k in sorted(modes, key=lambda k: -_disparity(spreads[k])):
        own = _spreads(y, sample.indices[k], fixed[k]) if found else spreads[k]
        # Another unit changes the values as it does their spread. Quiet bands of an image do not.
        sums = [np.bincount(sample.indices[k], v, len(own)) for v in (np.abs(y), None)]
        sizes = np.where(fixed[k], 1.0, sums[0] / sums[1].clip(1))
        apart = _disparity(own)
        if min(apart, (apart + _disparity(sizes)) / 2) > 1:
            found[k] = _powers_of_two(own)
            y = y / found[k][sample.indices[k]]
    return Units(found)


def _spreads(y: Array, index: Array, fixed: Array) -> Array:
    """Return each slice's spread: 1 where it has cells that cannot be scaled, and 0 if unknown."""
    return np.where(fixed, 1.0, robust_spreads(y, index, len(fixed)))


def _disparity(scales: Array) -> float:
    """Return the deviation of log scales, or that which their range implies, if most are known.

    The range speaks for a lone slice among many. Up to 1, the variance factors are enough.
    """
    logs = np.log(scales[scales > 0])
    return float(max(logs.std(), np.ptp(logs) / _RANGE)) if 2 * len(logs) > len(scales) else 0.0
