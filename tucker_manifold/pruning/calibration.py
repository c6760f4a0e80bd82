"""Estimate a family's free parameters, and a rule's, at a point."""

from __future__ import annotations

import numpy as np

from ..families.base import Family
from ..geometry.point import TuckerPoint
from ..losses.entrywise import EntrywiseLoss
from ..storage.store import Store
from .rule import Rule

_MOST_ADAPTATIONS = 100


def calibrated(
    loss: EntrywiseLoss, family: Family, rule: Rule, point: TuckerPoint, store: Store | None = None
) -> EntrywiseLoss:
    """Return the loss with the free parameters of ``family`` set from a store's inliers."""
    if not family.calibrates:
        return loss
    sample = (store or loss.store).sample
    with np.errstate(all="ignore"):
        cells = loss.sampled(point, sample)
        kept = np.flatnonzero(rule.inliers(cells))
        inputs = sample.inputs_at(kept)
        eta = loss.working.inside(cells.eta[kept], **inputs)
        return loss.varied(family=family.calibrate(sample.y[kept], eta, **inputs))


def at_rest(rule: Rule, loss: EntrywiseLoss, point: TuckerPoint) -> Rule:
    """Return the rule once it has nothing more to learn from a point."""
    for _ in range(_MOST_ADAPTATIONS):
        rule, changed = rule.adapted(loss, point, converged=True)
        if not changed:
            break
    return rule
