"""How held-out cells judge a fit, beside a constant and beside one additive effect a slice."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.stores.blocks import Block, CellBlock
from ...engine.stores.store import Store
from ...families.base import Family
from ...families.working import best_constant, source_family
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint, constant
from ..estimate import Estimate
from ..holdout import Judge, Prediction
from ..noise.model import NoiseModel
from ..noise.residuals import least_variance
from ..noise.scale import robust_variance
from ..noise.tail import Tail
from ..noise.update import rescaled
from .noise import CellEstimate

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


def _log_variance_function(block: Block, family: Family) -> Array:
    """Return ``log V(y)``, or NaN where the response has a probability of its own.

    ``V`` is the squared change in the mean that costs a deviance of 1. It is measured over a short
    secant, which a loss with a kink has too.
    """
    y, inputs = block.y, block.inputs
    source = source_family(family)
    target = source.target(y, **inputs)
    reachable = (target > source.domain[0]) & (target < source.domain[1])
    eta = np.where(reachable, target, family.initial(y, **inputs))
    if family.quadratic:
        return np.where(reachable, 0.0, np.nan)
    step = 1e-2 * float(np.median(np.abs(eta - np.median(eta))) or 1.0)
    ends = [family.inside(eta + move, **inputs) for move in (-step, step)]
    deviance = sum(family.deviance(y, end, **inputs) for end in ends) / 2
    change = (family.mean(ends[1], **inputs) - family.mean(ends[0], **inputs)) / 2
    logs = np.nan_to_num(np.log(change**2 / deviance), posinf=0.0, neginf=0.0)
    return np.where(reachable, logs, np.nan)


def log_density(cells: Cells, variances: Array | float, tail: Tail) -> Array:
    """Return each cell's log density, given the variances of their weighted deviance residuals.

    It is the saddlepoint approximation ``p(z) / sqrt(v V(y))``, for the score ``z``, the variance
    ``v`` and the family's variance function ``V``. That is exact for Gaussian data. A response that
    only an infinite predictor fits, such as a binary label or a zero count, has its probability.
    """
    block, family = cells.block, cells.family
    with np.errstate(all="ignore"):
        logs = block.remember(
            "variance function", family, lambda: _log_variance_function(block, family)
        )
        weights = 1.0 if block.weights is None else block.weights
        widths = np.nan_to_num(logs + np.log(2 * math.pi * variances / weights))
        return tail.log_density(np.fmin(cells.deviance() / variances, 1e300)) - widths / 2


def predicted(loss: EntrywiseLoss, cells: Cells, noise: NoiseModel, unit: Any = 1.0) -> Prediction:
    """Score held-out cells, which have been divided by a ``unit``, in the data's own units.

    Only the variance factors of ``noise`` are kept. Its scale and its tail are the cells' own.
    """
    noise = rescaled(noise, loss, cells)
    factors = noise.factors(cells.block)
    variances = noise.variance * factors
    with np.errstate(all="ignore"):
        deviances = cells.deviance()
    return Prediction(
        log_densities=log_density(cells, variances, noise.tail) - np.log(unit),
        deviances=deviances,
        variance=noise.variance,
        factors=factors,
        limits=variances * noise.tail.threshold**2,
    )


class ResponseJudge(Judge):
    """Scores single responses, which are cells or those of a regression's samples.

    Attributes
    ----------
    noise : NoiseModel
        Only its variance factors are kept. The scale and the tail are the held-out responses' own.
    unit : ndarray or float
        That by which the responses have been divided. Scores are in the data's own units.
    """

    noise: NoiseModel
    unit: Array | float = 1.0

    @abc.abstractmethod
    def held_out(
        self, fits: Sequence[Estimate], family: Family | None = None
    ) -> tuple[EntrywiseLoss, Cells]:
        """Return the loss of the responses and the held-out ones, under the fits' family or any."""

    def _calibrated(self, loss: EntrywiseLoss, cells: Cells, family: Family) -> Family:
        """Estimate a family's free parameters from the inliers among held-out responses."""
        noise = rescaled(self.noise, loss, cells)
        limits = noise.variance * noise.factors(cells.block) * noise.tail.threshold**2
        with np.errstate(all="ignore"):
            kept = np.flatnonzero(cells.deviance() <= limits)
            inputs = cells.block.inputs_at(kept)
            inside = cells.family.inside(cells.eta[kept], **inputs)
            return family.calibrate(cells.block.y[kept], inside, **inputs)

    def predict(self, fits: Sequence[Estimate]) -> Prediction:
        return predicted(*self.held_out(fits), self.noise, self.unit)

    def scores(self, fits: Sequence[Estimate]) -> Array:
        """Return the log densities, at the family's parameters that suit the held-out responses."""
        loss, cells = self.held_out(fits)
        free = fits[0].task.family
        if free.calibrates:
            loss, cells = self.held_out(fits, self._calibrated(loss, cells, free))
        return self.by_observation(predicted(loss, cells, self.noise, self.unit).log_densities)


class CellJudge(ResponseJudge):
    """Scores cells under the variance factors of a first estimate."""

    def __init__(self, first: CellEstimate, held_out: Sequence[Store]) -> None:
        self._block: CellBlock = held_out[0].sample
        self.noise = first.noise.measured(first)
        self.unit = first.task.units.at(self._block.grid)
        self.values, self.least_variance = len(self._block.y), least_variance(first.loss)

    def held_out(
        self, fits: Sequence[CellEstimate], family: Family | None = None
    ) -> tuple[EntrywiseLoss, Cells]:
        loss = fits[0].loss if family is None else fits[0].loss.varied(family=family)
        return loss, loss.sampled(fits[0].point, self._block)

    def baselines(self, fits: Sequence[CellEstimate]) -> list[Prediction]:
        loss, plain = fits[0].loss, replace(self.noise, tables=(), function=None)
        # Where the slices have no effects, the additive fit is noise, and a constant beats it.
        points = fit_baseline(loss), constant(loss.shape, intercept(loss))
        return [
            predicted(loss, loss.sampled(point, self._block), plain, self.unit) for point in points
        ]

    def own_deviances(self, estimate: CellEstimate) -> Array:
        cells = estimate.loss.sampled(estimate.point)
        return cells.deviance() / self.noise.factors(cells.block)
