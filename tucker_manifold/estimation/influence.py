"""Decide how hard surprising cells may pull on a fit.

Gross outliers stand apart from the noise, and get no pull. A tail that runs on from
the noise may be signal that the rank does not hold, and held-out cells tell which.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..losses.cells import Cells
from ..pruning.surprise import Influence, Surprise
from ..storage.totals import Totals
from .estimate import Estimate
from .validation import CLEARLY, SLIGHT, Validation

_SMALL_RANK = 6
_LADDER = (Influence.CUT, Influence.CAP, Influence.KEEP)


def influence_is_open(estimate: Estimate) -> bool:
    """Tell whether surprising cells pull now, or are many and mostly the noise's own tail.

    Where many stand apart, held-out cells are no judge: they would reward a pull
    towards outliers that cluster, such as an object that pauses in a scene.
    """
    if not estimate.rule.prunes:
        return False
    return estimate.influence is not Influence.CUT or _has_heavy_tail(estimate)


def _has_heavy_tail(estimate: Estimate) -> bool:
    ready = estimate.prepared()
    return ready.rule.has_heavy_tail(ready.loss, ready.point)


def choose_influence(validation: Validation, estimate: Estimate) -> Estimate:
    """Give surprising cells more pull, or less, while held-out cells are predicted better."""
    first = best = estimate.refined()
    start = _LADDER.index(first.influence)
    for upward, others in ((True, _LADDER[start + 1 :]), (False, _LADDER[:start][::-1])):
        for influence in others:
            # With no gap, a tail that is cut off takes the scale down with it, and so grows.
            if influence is Influence.CUT and best.shrinkage and _has_heavy_tail(best):
                break
            trial = replace(best, influence=influence).refined()
            pair = (best, trial) if upward else (trial, best)
            if _pull_pays(validation, best, *pair) != upward:
                break
            best = trial
        if best is not first:
            break
    return best


def _pull_pays(
    validation: Validation, under: Estimate, strict: Estimate, lenient: Estimate
) -> bool:
    """Tell whether a lenient fit beats that of the rung below."""
    assert under.rule.surprise is not None
    judge = under.rule.surprise.lenient()
    whole = validation.compare(under, strict.point, lenient.point, judge)
    # One-sided outliers also reward a pull, but a mere shift of the fit earns as much.
    gain = whole.first - whole.second - _shift_gain(validation, under.at(strict.point), judge)
    # A small rank speaks for a model that is right, with a tail that is noise.
    if under.shrinkage is None and max(strict.rank) <= _SMALL_RANK:
        return gain > max(whole.error, SLIGHT * whole.first)
    if under is lenient:  # The rung in force stays, unless the stricter is clearly better.
        return gain > -CLEARLY * whole.error
    return gain > (CLEARLY * whole.error if lenient.influence is Influence.KEEP else 0.0)


def _shift_gain(validation: Validation, estimate: Estimate, judge: Surprise) -> float:
    """Return how much a constant added to the predictor lowers the held-out cost."""

    def visit(cells: Cells, totals: Totals) -> None:
        judge(cells, totals)
        totals.add("sums", np.array([cells.gradient.sum(), cells.curvature().sum()]))

    totals = validation.held_loss(estimate).over_cells(estimate.point, visit)
    slope, curvature = totals["sums"].tolist()
    return slope * slope / (2 * curvature) if curvature > 0 else 0.0
