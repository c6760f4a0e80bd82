"""The robust fit as a rival to the one that keeps a skewed tail.

A component that the signal does not need is spent on a few cells of such a tail. It can then run
away at the cells beside them, which pass beyond the fences and no longer hold it back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...families.working import source_family
from ...losses.cells import with_offset
from ...results.model import Model
from ..loop import Fit, Plan
from .noise import CellEstimate, Mixture


@dataclass(frozen=True)
class PrunedTail(Mixture):
    """The mixture, which goes on pruning a tail that is skewed."""

    def reconsidered(self, estimate: CellEstimate) -> CellEstimate:
        return estimate


def robust_rival(plan: Plan, found: Fit, model: Model) -> Plan | None:
    """Fit again with the tail pruned, if the prediction of a flagged cell has run away.

    Such a prediction lies further outside the range of the sound responses than that range is wide.
    """
    estimate, flagged = found.estimate, model.flagged
    family, noise = estimate.loss.working, estimate.noise
    if not (noise.weighting.skewed and len(flagged)) or source_family(family).keeps_tail:
        return None
    block = estimate.loss.store.sample
    with np.errstate(all="ignore"):
        measured, cells = noise.measured(estimate), estimate.loss.sampled(estimate.point)
        values = family.initial(block.y, **block.inputs) - with_offset(0.0, block.offset)
        sound = values[measured.squares(cells) <= measured.tail.threshold**2]
    low, high = np.quantile(sound, [0.001, 0.999])
    fitted = estimate.point.entries(flagged.indices)
    if np.all((fitted > 2 * low - high) & (fitted < 2 * high - low)):
        return None
    return replace(plan, blank=replace(plan.blank, noise=PrunedTail()), rivals=())
