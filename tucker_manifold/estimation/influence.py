"""Decide how hard surprising cells may pull on a fit.

Gross outliers stand apart from the noise, and get no pull. A tail that runs on from
the noise may be signal that the rank does not hold, and held-out cells tell which.
"""

from __future__ import annotations

from dataclasses import replace

from ..pruning.surprise import REACH, Influence
from .estimate import Estimate
from .validation import CLEARLY, Validation

_SMALL_RANK = 6  # A higher one has room to follow outliers that pull in full.
_LADDER = (Influence.CUT, Influence.CAP, Influence.KEEP)


def influence_is_open(estimate: Estimate) -> bool:
    """Tell whether surprising cells pull now, or are many and mostly the noise's own tail.

    Where many stand apart, held-out cells are no judge: they would reward a pull
    towards outliers that cluster, such as an object that pauses in a scene.
    """
    if not estimate.rule.prunes:
        return False
    if estimate.influence is not Influence.CUT:
        return True
    ready = estimate.prepared()
    return ready.rule.has_heavy_tail(ready.loss, ready.point)


def choose_influence(validation: Validation, estimate: Estimate) -> Estimate:
    """Give surprising cells more pull, or less, while held-out cells are predicted better."""
    first = best = estimate.refined()
    start = _LADDER.index(first.influence)
    for others in (_LADDER[start + 1 :], _LADDER[:start][::-1]):
        for influence in others:
            # With no gap, a tail that is cut off takes the scale down with it, and so grows.
            if influence is Influence.CUT and best.shrinkage:
                break
            trial = replace(best, influence=influence).refined()
            # A judge that discounts surprising cells would favour the fit that ignores them.
            result = validation.compare(best, best.point, trial.point, REACH)
            risky = influence is Influence.KEEP and max(best.rank) > _SMALL_RANK
            if not result.worthwhile or (risky and result.score < CLEARLY):
                break
            best = trial
        if best is not first:
            break
    return best
