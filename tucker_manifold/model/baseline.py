"""The two simplest models: a constant, and one additive effect for each slice."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..families.working import best_constant
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from .noise.cells import least_variance
from .noise.scale import robust_variance

_STEPS = 6
_AT_REST = 0.1  # The gain of a step, over what the effects would gain by fitting noise.
_PRIOR_CELLS = 0.01  # Each slice gets this much of a cell with no effect, so that it stays finite.


def intercept(loss: EntrywiseLoss) -> float:
    """Return the constant predictor that fits best, whatever the outliers."""
    sample, family = loss.store.sample, loss.working
    y, inputs, offset = sample.y, sample.inputs, 0.0 if sample.offset is None else sample.offset
    value = float(np.median(family.initial(y, **inputs) - offset))
    if loss.saturated_share > 0.1:
        # A median says little of discrete data: take the likelihood, with the top capped.
        if not inputs and np.ptp(y):
            y = np.minimum(y, np.quantile(y[y > y.min()], 0.9, method="higher"))
        best = best_constant(family, y, inputs, None, offset)
        value = float(np.clip(best, value - 0.6 * family.bound, value + 0.6 * family.bound))
    return value


def _as_point(level: float, effects: Sequence[Array]) -> TuckerPoint:
    core = np.zeros([2] * len(effects))
    core.flat[0] = level
    for place in np.eye(len(effects), dtype=int):
        core[tuple(place)] = 1.0
    return TuckerPoint(core, [np.column_stack([np.ones(len(own)), own]) for own in effects])


def _working_residuals(cells: Cells, loss: EntrywiseLoss) -> tuple[Array, Array]:
    """Return the change in each predictor that a Newton step asks for, and its robust weight."""
    sample, curvature = cells.block, cells.curvature()
    if not cells.family.quadratic:  # The step may overshoot, so none goes far past its response.
        distance = np.abs(cells.family.initial(sample.y, **sample.inputs) - cells.eta)
        distance = np.maximum(distance, np.median(distance[::4]) + 1e-300)
        curvature = np.maximum(curvature, np.abs(cells.gradient) / distance)
    deviances = np.fmin(cells.deviance(), 1e300)
    # These are Cauchy's weights, which are a half at three deviations.
    weights = curvature / (
        1 + deviances / (9 * robust_variance(deviances[::4], least_variance(loss)))
    )
    steps = -cells.gradient / np.maximum(curvature, 1e-300)
    return np.nan_to_num(steps, posinf=0.0, neginf=0.0), np.nan_to_num(weights, posinf=0.0)


def fit_baseline(loss: EntrywiseLoss) -> TuckerPoint:
    """Fit the additive effects to the store's sample, by robust Newton steps and backfitting."""
    sample, level = loss.store.sample, intercept(loss)
    effects = [np.zeros(side) for side in loss.shape]
    for _ in range(_STEPS):
        steps, weights = _working_residuals(loss.sampled(_as_point(level, effects)), loss)
        prior = _PRIOR_CELLS * float(np.median(weights[::4])) + 1e-300
        move = float(weights @ steps / (weights.sum() + prior))
        level, before, steps = level + move, steps, steps - move
        for own, index in zip(effects, sample.indices, strict=True):
            sums, totals = (np.bincount(index, v, len(own)) for v in (weights * steps, weights))
            moves = (sums - prior * own) / (totals + prior)
            own += moves
            steps -= moves.take(index)
        gain, left = weights @ (before - steps) ** 2, weights @ steps**2
        if gain < _AT_REST * left * sum(loss.shape) / len(steps):
            break
    return _as_point(level, effects)
