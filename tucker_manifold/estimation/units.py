"""Slices in units of their own, such as years of life beside head counts.

Rescaling slices maps the manifold to itself. So where their noise differs by orders of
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
from ..storage.blocks import Block
from ..storage.groups import robust_spreads
from ..storage.ties import untied
from ..storage.units import Units
from .estimate import Estimate, Settings
from .growth import grow, strict_penalty
from .starts import first_directions

_PILOT_RANK = 3
_LEAST_POWER = 0.6  # The noise levels serve shot noise better than units do.
_RANGE = 6  # That of some hundreds of normal values, in deviations.


def in_units(loss: EntrywiseLoss, units: Units) -> EntrywiseLoss:
    """Return the loss of the data with each slice divided by its unit."""
    return loss.varied(store=units.divide_data(loss.store), anew=True)


def choose_units(loss: EntrywiseLoss, settings: Settings) -> Units:
    """Return the units that the slices' sizes suggest, if a small fit in them bears them out."""
    if not (units := _far_apart(loss, set(range(len(loss.shape))) - set(settings.structure))):
        return units
    divided = in_units(loss, units)
    blank = Estimate.blank(divided, SparseComponent(), settings)
    rank = feasible_rank(loss.shape, [min(_PILOT_RANK, (side + 1) // 2) for side in loss.shape])
    pilot = first_directions(blank, rank, leap=True).annealed()
    for _ in range(_PILOT_RANK - 1):
        if (grown := grow(pilot, strict_penalty(len(rank)), rank)) is None:
            break
        pilot = grown.annealed()
    return borne_out(loss, units, divided.store.untied_sample, pilot.point)


def _far_apart(loss: EntrywiseLoss, modes: Collection[int]) -> Units:
    """Return the robust spread of each slice, for those of some modes in which they differ much."""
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
    for k in sorted(modes, key=lambda k: -_disparity(spreads[k])):
        own = _spreads(y, sample.indices[k], fixed[k]) if found else spreads[k]
        # Another unit changes the values as it does their spread. Quiet bands of an image do not.
        sums = [np.bincount(sample.indices[k], v, len(own)) for v in (np.abs(y), None)]
        sizes = np.where(fixed[k], 1.0, sums[0] / sums[1].clip(1))
        apart = _disparity(own)
        if min(apart, (apart + _disparity(sizes)) / 2) > 1:
            found[k] = 2.0 ** np.round(np.log2(np.where(own > 0, own, np.median(own[own > 0]))))
            y = y / found[k][sample.indices[k]]
    return Units(found)


def _spreads(y: Array, index: Array, fixed: Array) -> Array:
    """Return each slice's spread: 1 where it has cells that cannot be scaled, and 0 if unknown."""
    return np.where(fixed, 1.0, robust_spreads(y, index, len(fixed)))


def _disparity(scales: Array) -> float:
    """Return the deviation of log scales, or that which their range implies, if most are known.

    The range speaks for a lone slice among many. Up to 1, the noise levels are enough.
    """
    logs = np.log(scales[scales > 0])
    return float(max(logs.std(), np.ptp(logs) / _RANGE)) if 2 * len(logs) > len(scales) else 0.0


def borne_out(loss: EntrywiseLoss, units: Units, cells: Block, point: TuckerPoint) -> Units:
    """Keep the units of the modes whose noise follows them.

    Slices of very different size may yet share one noise scale. So a regression of the residuals
    finds the power of each mode's units to which the noise is proportional: 0 for additive noise,
    1/2 for shot noise, 1 for a change of unit. ``cells`` and ``point`` are in the units,
    and ``loss`` is not.
    """
    misses = np.abs(cells.y - cells.predictor(point))
    used = (misses > 0) & untied(cells.y * units.at(cells.grid), loss.store.ties)
    logs = [np.log(s / np.median(s))[cells.grid[k]] for k, s in units.scales.items()]
    design = np.column_stack([*logs, np.ones(len(misses))])[used]
    roots = np.linalg.norm(design, axis=1)  # A lone slice that is far out must count among many.
    target = roots * np.log(misses[used])
    powers = 1 + np.linalg.lstsq(roots[:, None] * design, target, rcond=None)[0][:-1]
    kept = [k for k, power in zip(units.scales, powers, strict=True) if power > _LEAST_POWER]
    # One mode's units were measured in those of another, so they do not hold without them.
    return units if len(kept) == len(units) else _far_apart(loss, kept)
