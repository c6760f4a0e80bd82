"""Slices in units of their own, such as years of life beside head counts.

Rescaling slices maps the manifold to itself. So where their sizes differ by orders of
magnitude, the fit is made with each slice divided by its unit, and scaled back at the end.
Units are powers of two, so that nothing is rounded.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..geometry.ranks import feasible_rank
from ..losses.entrywise import EntrywiseLoss
from ..pruning.sparse import SparseComponent
from ..storage.groups import robust_spreads
from ..storage.units import Units
from .estimate import Estimate, Settings
from .growth import grow, strict_penalty
from .starts import first_directions

_PILOT_RANK = 3
_EVENED = 0.5  # What units may leave of the variance, between slices, of the log noise scale.
_FAR_APART = 64  # Slices nearer in size than this are left to the noise model.


def in_units(loss: EntrywiseLoss, units: Units) -> EntrywiseLoss:
    """Return the loss of the data with each slice divided by its unit."""
    return loss.varied(store=units.divide_data(loss.store), anew=True)


def choose_units(loss: EntrywiseLoss, settings: Settings) -> Units:
    """Return the units that the slices' sizes suggest, if a small fit in them bears them out."""
    if not (units := _far_apart(loss, settings.structure)):
        return units
    divided = in_units(loss, units)
    blank = Estimate.blank(divided, SparseComponent(), settings)
    rank = feasible_rank(loss.shape, [min(_PILOT_RANK, (side + 1) // 2) for side in loss.shape])
    pilot = first_directions(blank, rank, leap=True).annealed()
    for _ in range(_PILOT_RANK - 1):
        if (grown := grow(pilot, strict_penalty(len(rank)), rank)) is None:
            break
        pilot = grown.annealed()
    return borne_out(units, divided, pilot.point)


def _far_apart(loss: EntrywiseLoss, structured: Collection[int]) -> Units:
    """Return the robust spread of each slice, for the modes in which those are far apart."""
    sample, found = loss.store.untied_sample, dict[int, Array]()
    whole = loss.store.sample
    scalable = np.broadcast_to(loss.family.scalable(**whole.inputs), whole.y.shape)
    if not scalable.any():
        return Units()
    fixed = [
        np.bincount(i, ~scalable, d) > 0 for i, d in zip(whole.indices, loss.shape, strict=True)
    ]
    y = sample.y - sample.offset
    spreads = [np.where(own, 1.0, s) for s, own in zip(loss.store.spreads, fixed, strict=True)]
    # The widest goes first: beside it, the slices of the other modes may look uneven too.
    for k in np.argsort([-_ratio(own) for own in spreads], kind="stable").tolist():
        own = _spreads(y, sample.indices[k], fixed[k]) if found else spreads[k]
        # Another unit changes the values as it does their spread. Quiet bands of an image do not.
        sums = [np.bincount(sample.indices[k], v, len(own)) for v in (np.abs(y), None)]
        apart = np.sqrt(_ratio(own) * _ratio(np.where(fixed[k], 1.0, sums[0] / sums[1].clip(1))))
        if min(apart, _ratio(own)) > _FAR_APART and k not in structured:
            found[k] = 2.0 ** np.round(np.log2(np.where(own > 0, own, np.median(own[own > 0]))))
            y = y / found[k][sample.indices[k]]
    return Units(found)


def _spreads(y: Array, index: Array, fixed: Array) -> Array:
    """Return each slice's spread: 1 where it has cells that cannot be scaled, and 0 if unknown."""
    return np.where(fixed, 1.0, robust_spreads(y, index, len(fixed)))


def _ratio(spreads: Array) -> float:
    """Return the largest spread over the least, or 1 unless most slices have one."""
    known = spreads[spreads > 0]
    return float(known.max() / known.min()) if 2 * len(known) > len(spreads) else 1.0


def borne_out(units: Units, loss: EntrywiseLoss, point: TuckerPoint) -> Units:
    """Keep the units of the modes whose noise, in a fit in those units, is the more even for them.

    Slices of very different size may yet share one noise scale.
    """
    sample, kept = loss.store.untied_sample, {}
    residuals = sample.y - sample.predictor(point)
    for k, scales in units.scales.items():
        noise = robust_spreads(residuals, sample.indices[k], len(scales), centred=True)
        known = noise > 0
        if (
            not known.any()
            or np.log(noise[known]).var() < _EVENED * np.log((noise * scales)[known]).var()
        ):
            kept[k] = scales
    return Units(kept)
