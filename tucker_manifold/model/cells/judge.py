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
from ...families.calibration import estimated
from ...families.derived import has_derived_law
from ...families.working import source_family
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from ...manifold.point import constant
from ..estimate import Estimate
from ..growth import significance
from ..holdout import Judge, Prediction
from ..noise.model import NoiseModel
from ..noise.residuals import least_variance
from ..noise.scale import robust_variance
from ..noise.tail import Tail
from ..noise.update import rescaled
from .baseline import fit_baseline, fit_effects, intercept
from .noise import CellEstimate

_CAP = 16.0  # Times the variance about a constant: four deviations.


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
    if has_derived_law(source):  # This makes the approximation exact at a variance of 1.
        least = np.nan_to_num(family.saturated(y, **inputs), posinf=0.0, neginf=0.0)
        return np.where(reachable, 2 * least - math.log(2 * math.pi), np.nan)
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
        apart=noise.tail.apart,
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
            return estimated(family, loss.working, cells.block.y[kept], inside, inputs)[0]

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
        robust = fit_baseline(loss)
        points = [robust.point, constant(loss.shape, intercept(loss))]
        if not loss.working.quadratic:  # Robust effects miss the mean of skewed responses.
            points.insert(1, fit_effects(loss, robust, lambda cells: 1.0).point)
        return [
            predicted(loss, loss.sampled(point, self._block), plain, self.unit) for point in points
        ]

    def is_significant(self, estimate: CellEstimate) -> bool:
        loss, parameters = estimate.loss, estimate.freedom.total
        null = self.own_deviances(estimate.at(constant(loss.shape, intercept(loss))))
        cap = _CAP * robust_variance(null, self.least_variance)
        own, null = (np.fmin(d, cap).mean() for d in (self.own_deviances(estimate), null))
        noise = max(own / max(1 - parameters / loss.count, 0.1), self.least_variance)
        return bool((null - own) * loss.count > significance(len(loss.shape)) * noise * parameters)

    def own_deviances(self, estimate: CellEstimate) -> Array:
        cells = estimate.loss.sampled(estimate.point)
        return cells.deviance() / self.noise.factors(cells.block)
