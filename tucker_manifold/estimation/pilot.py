"""Begin a fit of large data on a sample of its cells, and take the result to all of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..geometry.multilinear import Shape
from ..geometry.point import constant, mean
from ..geometry.ranks import dimension
from ..losses.entrywise import EntrywiseLoss
from ..solvers.descent import PrunedGradientDescent
from ..storage.sampling import sample_by_slice
from .estimate import Estimate
from .validation import CLEARLY, Validation

_FEWEST_CELLS = 1_500_000  # With fewer, a pass over all costs little more than a step's own work.
_CELLS_A_PARAMETER = 25
_CELLS_A_ROOT = 20  # Spectral starts need some multiple of the root of the tensor's size.
_LEAST_SAVING = 12  # Times fewer cells, since a listed cell costs more.
_RARE = 0.05  # A share of ones, or of zeros, that a sample would all but miss.
_OVERFIT = 0.06  # More of the held-out cells than of the fitted ones lie past a quantile.
_FAR_OFF = 0.8  # A cost that falls to this share was of a poor point, which locks cells out.
_FIRST_STEPS = PrunedGradientDescent(max_iterations=2, tolerance=1e-4)


def _holds(validation: Validation, pilot: Estimate) -> bool:
    """Tell whether a pilot beats a constant on held-out cells, and fits them as it does its own."""
    level = constant(pilot.loss.shape, mean(pilot.point))
    if validation.compare(pilot, level, pilot.point).score < CLEARLY:
        return False
    with np.errstate(all="ignore"):
        own, held = (
            pilot.loss.sampled(pilot.point, cells.sample).deviance()
            for cells in (validation.kept, validation.held)
        )
    floor = pilot.loss.least_variance
    return all(
        np.mean(held <= max(np.quantile(own, share), floor)) > share - _OVERFIT
        for share in (0.5, 0.9)
    )


def _is_mostly_one_value(loss: EntrywiseLoss) -> bool:
    if not loss.binary:
        return loss.store.mostly_tied
    y = loss.store.sample.y
    return not _RARE < np.mean(y == y[0]) < 1 - _RARE


def from_sample(
    blank: Estimate, rank: Shape, fit: Callable[[Estimate, Validation], Estimate]
) -> Estimate | None:
    """Return what ``fit`` makes of a sample that can bear ``rank``, improved on all cells.

    Returns None if the data is too small to sample, or the sample too small to show a pattern.
    """
    store, seed = blank.loss.store, blank.settings.seed
    count, parameters = store.summary.count, dimension(store.shape, rank)
    cells = round(max(_CELLS_A_PARAMETER * parameters, _CELLS_A_ROOT * math.sqrt(store.size)))
    # A penalty would outweigh a sample's loss, and a sample would miss rare values among ties.
    if count < max(_FEWEST_CELLS, _LEAST_SAVING * cells) or blank.settings.penalties:
        return None
    if blank.settings.ridge not in ("auto", 0) or _is_mostly_one_value(blank.loss):
        return None
    validation = Validation(sample_by_slice(store, cells, seed + 1), seed)
    pilot = fit(blank.on(validation.kept), validation)
    if not _holds(validation, pilot):
        return None
    # The noise model waits for two steps, or it would take the pilot's own error for noise.
    whole = pilot.on(store).prepared()
    run = _FIRST_STEPS.minimize(replace(whole.objective, adapts=False), whole.point)
    whole = replace(whole.at(run.point), rule=blank.rule, power=0.0).surveyed()
    first, last = run.history[0].cost, run.history[-1].cost
    return whole.annealed().readmitted() if last < _FAR_OFF * first else whole.readmitted()
