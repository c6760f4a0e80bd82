"""Give another chance to slices and fibres that a poor point has rejected whole.

Rejected cells have no weight with which to correct the point, so a redescending loss has a local
minimum there. True outliers are a minority in each slice. So where most of one is flagged, the
variance is raised until those cells count, and then lowered again. The new point is kept if its
cost is lower, or if whatever it still rejects is missed by far less.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ...engine.stores.statistics import off_masses
from ...engine.stores.tables import Totals
from ...losses.cells import Cells
from ...solvers.descent import PrunedGradientDescent
from ..noise.factors import slice_shapes
from ..noise.residuals import noise_masses

if TYPE_CHECKING:
    from .noise import CellEstimate

_FEWEST_CELLS = 5
_FALSE_ALARM = 1e-4  # The chance that scattered outliers alone make any group seem rejected.
_FALL, _MOST_STAGES = 4.0, 20
_ATTEMPTS = 3  # Each must leave less to mend than the last.
_PROGRESS = 1e3  # A fall of the worst group's squared score that shows the new start to be better.
_STEPS = PrunedGradientDescent(max_iterations=5, tolerance=1e-4)


def _rejected_square(estimate: CellEstimate) -> float:
    """Return the largest typical squared score of a group that is mostly flagged, or 0.

    Tied values do not count, since they may be a code for missing cells.
    """
    store, noise = estimate.loss.store, estimate.noise.measured(estimate)
    rule = estimate.objective.terms[1]
    shape, ties = store.shape, noise_masses(estimate.loss)
    fibres = [(*shape[:k], 1, *shape[k + 1 :]) for k in range(len(shape))]
    few = min(store.largest_table, store.summary.count / _FEWEST_CELLS)
    shapes = list(dict.fromkeys(slice_shapes(shape) + [s for s in fibres if math.prod(s) <= few]))

    def visit(cells: Cells, totals: Totals) -> None:
        flagged = (1.0 - rule.inliers(cells)) * off_masses(cells.block.y, ties)
        logs = flagged * np.log(noise.squares(cells).clip(1.0, 1e100))
        for name, values in (("cells", cells.block.seen()), ("flagged", flagged), ("logs", logs)):
            cells.block.add_into_each([totals.table((name, s), s) for s in shapes], values)

    totals = estimate.loss.over_cells(estimate.point, visit)
    cells, flagged, logs = (
        np.concatenate([totals[name, sides].ravel() for sides in shapes])
        for name in ("cells", "flagged", "logs")
    )
    rejected = (cells >= _FEWEST_CELLS) & (2 * flagged > cells)
    # Scattered outliers make a majority in some of many short fibres.
    rate = min(flagged.sum() / cells.sum(), 1 / 3)
    chances = special.betainc(flagged[rejected], (cells - flagged)[rejected] + 1, rate)
    rejected[rejected] = chances < _FALSE_ALARM / len(cells)
    return float(np.exp(np.max(logs[rejected] / flagged[rejected]))) if rejected.any() else 0.0


def _annealed_from(estimate: CellEstimate, square: float) -> CellEstimate:
    """Raise the variance by the factor ``square``, and refit while it falls back."""
    noise = estimate.noise.measured(estimate)
    stages = min(2 + int(math.log(square, _FALL)), _MOST_STAGES)
    for factor in np.geomspace(square, 1, stages):
        wider = replace(noise, variance=factor * noise.variance, least=factor * noise.least)
        # The variance function takes the new predictors, since a large series has large errors.
        wider = replace(wider, point=estimate.point)
        estimate = replace(estimate, noise=replace(estimate.noise, model=wider))
        stage = replace(estimate.noise.stage(estimate, (), last=False), holds_noise=True)
        estimate = estimate.at(_STEPS.minimize(stage).point)
    return estimate


def reinitialised(estimate: CellEstimate) -> CellEstimate:
    """Return the estimate, or a better one in which fewer slices or fibres are rejected whole."""
    square = _rejected_square(estimate)
    for _ in range(_ATTEMPTS if square else 0):
        other = _annealed_from(estimate, square)
        before, after = (estimate.objective.evaluate(own.point).cost for own in (estimate, other))
        other = other.alternated()
        left = _rejected_square(other)
        # That cost rests on a noise model that never saw the rejected cells, so it is biased.
        if after < before or left < max(math.sqrt(square), square / _PROGRESS):
            estimate = other
        if estimate is not other or not 0 < left < square / _FALL:
            break
        square = left
    return estimate
