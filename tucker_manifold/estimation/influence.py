"""Decide how hard surprising cells may pull on a fit.

Gross outliers stand apart from the noise, and get no pull. A tail that runs on from
the noise may be signal that the rank does not hold, and held-out cells tell which.
"""

from __future__ import annotations

import numpy as np

from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..solvers import noise
from ..solvers.surprise import Influence, Surprise
from ..storage.tally import Tally
from .fitting import Fitting
from .validation import CLEARLY, Validation

_LADDER = (Influence.CUT, Influence.CAP, Influence.KEEP)
_SURVEYS = 5
_CROWDED = 0.12  # A share of cells just past the threshold that is too large for outliers.


def in_doubt(fitting: Fitting, point: TuckerPoint) -> bool:
    """Tell whether surprising cells pull now, or are many and mostly the noise's own tail.

    Where many stand apart, held-out cells are no judge: they would reward a pull
    towards outliers that cluster, such as an object that pauses in a scene.
    """
    if not fitting.by_surprise or fitting.sparse.threshold or fitting.loss._unreachable().all():
        return False
    if fitting.influence is not Influence.CUT:
        return True
    fitting.settle(point)
    for _ in range(_SURVEYS):  # Uneven noise looks like a tail until its levels are known.
        changed = fitting.objective.adapt(point)
        if not _has_ragged_tail(fitting, point):
            return False
        if not changed:
            break
    return True


def _has_ragged_tail(fitting: Fitting, point: TuckerPoint) -> bool:
    rule, loss = fitting.objective.prune, fitting.loss
    assert isinstance(rule, Surprise)
    with np.errstate(all="ignore"):
        squares = rule.squares(Cells(loss._store.sample, loss.family, point))
    k, end = rule.threshold, noise.tail_end(squares, rule.threshold)
    if np.mean((squares > k**2) & (squares < (4 * k) ** 2)) > _CROWDED:
        return True  # The scale may have shrunk to that of a smooth region, such as a sky.
    near, _, far = np.histogram(squares, (k + np.arange(0, 10, 3)) ** 2)[0]
    apart, distant = (np.count_nonzero(squares > score**2) for score in (end, 2 * k))
    return bool(near > max(10, 0.003 * len(squares), 2.5 * int(far)) and apart <= 0.35 * distant)


def choose_influence(validation: Validation, point: TuckerPoint) -> TuckerPoint:
    """Give surprising cells more pull, or less, while held-out cells are predicted better.

    Sets the fitting's influence, and returns the point refined under it.
    """
    fitting = validation.fitting
    first = point = fitting.refine(point)
    start = _LADDER.index(fitting.influence)
    for upward, others in ((True, _LADDER[start + 1 :]), (False, _LADDER[:start][::-1])):
        for influence in others:
            trial = fitting.varied()
            trial.influence = influence
            reached = trial.refine(point)
            pair = (point, reached) if upward else (reached, point)
            if _pull_pays(validation, *pair, influence if upward else fitting.influence) != upward:
                break
            fitting.adopt(trial)
            point = reached
        if point is not first:
            break
    return point


def _pull_pays(
    validation: Validation, strict: TuckerPoint, lenient: TuckerPoint, influence: Influence
) -> bool:
    """Tell whether the point fitted under ``influence`` beats that of the rung below."""
    fitting = validation.fitting
    assert isinstance(fitting.objective.prune, Surprise)
    judge = fitting.objective.prune.lenient()
    whole = validation.compare(strict, lenient, judge)
    # One-sided outliers also reward a pull, but a mere shift of the fit earns as much.
    gain = whole.first - whole.second - _shift_gain(validation, strict, judge)
    # A small rank speaks for a model that is right, with a tail that is noise.
    if fitting.shrinkage is None and max(strict.rank) <= 6:
        return gain > max(whole.error, 0.005 * whole.first)
    return gain > (CLEARLY * whole.error if influence is Influence.KEEP else 0.0)


def _shift_gain(validation: Validation, point: TuckerPoint, judge: Surprise) -> float:
    """Return how much a constant added to the predictor lowers the held-out cost."""

    def visit(cells: Cells, tally: Tally) -> None:
        judge(cells, tally)
        tally.add("sums", np.array([cells.gradient.sum(), cells.curvature().sum()]))

    slope, curvature = validation.held_loss._over_cells(point, visit)["sums"].tolist()
    return slope * slope / (2 * curvature) if curvature > 0 else 0.0
