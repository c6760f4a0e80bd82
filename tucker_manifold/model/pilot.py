"""Begin a fit of large data on a sample of its cells, and take the result to all of them."""

from __future__ import annotations

import math

import numpy as np

from ..engine.stores.sampling import sample_by_slice
from ..engine.stores.store import Store
from ..losses.entrywise import EntrywiseLoss
from ..manifold.approximation import retract
from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import dimension
from ..solvers.descent import PrunedGradientDescent
from ..solvers.preconditioner import Preconditioner, mode_metrics
from .estimate import Estimate
from .final import with_weights

_FEWEST_CELLS = 600_000  # With fewer, a pass over all costs little more than a step's own work.
_CELLS_A_PARAMETER = 25
_CELLS_A_ROOT = 20  # Spectral starts need some multiple of the root of the tensor's size.
_LEAST_SAVING = 12  # Times fewer cells, since a listed cell costs more.
_RARE = 0.05  # A share of ones, or of zeros, that a sample would all but miss.
_FIRST_STEPS = PrunedGradientDescent(max_iterations=2, tolerance=1e-4)


def _is_mostly_one_value(loss: EntrywiseLoss) -> bool:
    if not loss.binary:
        return loss.store.mostly_at_masses
    y = loss.store.sample.y
    return not _RARE < np.mean(y == y[0]) < 1 - _RARE


def pilot_sample(blank: Estimate, rank: Shape) -> Store | None:
    """Return a sample that can bear a rank, or None if the data is too small or unfit for one."""
    store, task = blank.loss.store, blank.task
    count, parameters = store.summary.count, dimension(store.shape, rank)
    cells = round(max(_CELLS_A_PARAMETER * parameters, _CELLS_A_ROOT * math.sqrt(store.size)))
    # A penalty would outweigh a sample's loss, and a sample would miss rare values among ties.
    if count < max(_FEWEST_CELLS, _LEAST_SAVING * cells) or task.penalties:
        return None
    if task.specification.ridge not in ("auto", 0) or _is_mostly_one_value(blank.loss):
        return None
    return sample_by_slice(store, cells, task.seed + 1)


def _sampled_cost(estimate: Estimate, point: TuckerPoint) -> float:
    cells = estimate.loss.sampled(point)
    with np.errstate(all="ignore"):
        estimate.objective.rule.reweigh(cells)
    return cells.value


def _after_a_step(estimate: Estimate) -> TuckerPoint:
    """Return the point after one Newton step, which a sample checks in place of a second pass."""
    point = estimate.point
    state = estimate.objective.evaluate(point, curvature=True).on(estimate.tied)
    if state.curvature:
        direction = Preconditioner(point, mode_metrics(state.curvature))(-state.slope)
        moved = retract(point, state.frame.tangent(direction), estimate.tied)
        if _sampled_cost(estimate, moved) < _sampled_cost(estimate, point):
            return moved
    return estimate.run(_FIRST_STEPS)[0].point


def on_all_cells(pilot: Estimate, store: Store) -> Estimate:
    """Take a step on all cells, so that the pilot's own error is not taken for noise."""
    whole = pilot.on(store).with_family()
    # The pilot's variance factors rest on few cells, so they are estimated afresh.
    fresh = Estimate(whole.task, whole.loss, _after_a_step(whole), whole.units)
    return with_weights(fresh, checked=True)
