"""A sum of one loss a fibre."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..engine.stores.blocks import CellBlock
from ..engine.stores.fibres import Fibres
from ..engine.stores.tables import Totals
from ..families import fibrewise
from ..families.base import Family
from ..families.calibration import estimated
from ..manifold.multilinear import Array, Shape, contract
from ..manifold.point import TuckerPoint, constant
from ..manifold.tangent import factor_gradient
from .evaluation import Evaluation, curvature_model
from .observed import FEWEST_HELD_OUT, SATURATED, ListedLoss
from .ridge import Ridge

_RUNAWAY = 10.0  # Predictors of one fibre that lie so far apart are on their way to infinity.
_FAR_STEP = 2.0
_PROBES = 200


@dataclass(frozen=True, eq=False)
class FibreLoss(ListedLoss):
    """The loss ``sum_f w_f (l(y_f, T_f + o_f) - least_f) + ridge |T|^2 / 2`` over fibres ``f``.

    Attributes
    ----------
    targets, least : ndarray
        The predictors that fit each fibre best, and its loss there.
    """

    shape: Shape
    fibres: Fibres
    family: Family
    targets: Array
    least: Array
    degrees: int
    robustness: Array
    ridge: float = 0.0

    @classmethod
    def of(cls, fibres: Fibres, family: Family) -> FibreLoss:
        """Check the family, and find what each fibre's loss is at least."""
        some = fibres.take(slice(None, None, len(fibres) // _PROBES + 1))
        fibrewise.check_fibres(family, some.y, some.inputs)
        y, inputs = fibres.y, fibres.inputs
        with np.errstate(all="ignore"):
            targets = fibrewise.best_predictors(family, y, inputs)
            least = fibrewise.least_losses(family, y, targets, inputs)
            degrees = fibrewise.degrees_of_freedom(family, some.y, some.inputs)
        return cls(fibres.shape, fibres, family, targets, least, degrees, np.ones(len(y)))

    def take(self, rows: Any) -> FibreLoss:
        """Return the loss of some of the fibres."""
        arrays = {name: getattr(self, name)[rows] for name in ("targets", "least", "robustness")}
        return replace(self, fibres=self.fibres.take(rows), **arrays)

    @property
    def origin(self) -> TuckerPoint:
        """The constant from which a fit sets out."""
        return constant(self.shape, 0.0)

    @property
    def with_effects(self) -> Array | float:
        """Where along a fibre the baseline has its effects."""
        return 1.0

    def profiled(self, array: Array) -> FibreLoss:
        """Return the loss with its least values at a tensor, if they depend on that."""
        return self

    @property
    def observations(self) -> FibreLoss:
        return self

    @property
    def count(self) -> int:
        return len(self.fibres) * self.degrees

    def on(self, observations: FibreLoss) -> FibreLoss:
        return replace(observations.with_family(self.family), ridge=self.ridge)

    def folds(self, share: float, seed: int) -> list[tuple[FibreLoss, FibreLoss]]:
        firsts = CellBlock(self.shape, [index[:, 0] for index in self.fibres.cells], self.least)
        held = firsts.subsample(share, seed)
        return [(self.take(~held), self.take(held))] if held.sum() >= FEWEST_HELD_OUT else []

    def with_family(self, family: Family) -> FibreLoss:
        """Return the loss under other parameters of its family."""
        if family is self.family:
            return self
        y, inputs = self.fibres.y, self.fibres.inputs
        with np.errstate(all="ignore"):
            targets = fibrewise.best_predictors(family, y, inputs, self.targets)
            least = fibrewise.least_losses(family, y, targets, inputs)
        return replace(self, family=family, targets=targets, least=least)

    def leverages(self, point: TuckerPoint, parameters: float) -> float:
        return min(parameters / self.count, SATURATED)

    def calibrated(self, family: Family, point: TuckerPoint, leverages: Array | float) -> FibreLoss:
        inliers = self.take(self.robustness > 0.5)
        y, inputs = inliers.fibres.y, inliers.fibres.inputs
        with np.errstate(all="ignore"):
            found = estimated(family, self.family, y, inliers.moved(point, leverages), inputs)[0]
        return self.with_family(found.guess_parameters(y, **inputs))

    def moved(self, point: TuckerPoint, leverages: Array | float) -> Array:
        """Return the predictors, moved away from the fibres to restore the noise they repeat."""
        eta = self.predictors(point.to_dense())
        curvatures = self.curvatures(eta)[:, None]  # A fibre's leverage follows its information.
        stretch = 1 / np.sqrt(1 - np.fmin(leverages * curvatures / curvatures.mean(), 0.75)) - 1
        # A zero has its best predictor at infinity, so each step is one of Newton's method at most.
        return eta - stretch * (self.targets - eta).clip(-_FAR_STEP, _FAR_STEP)

    def noise_deviances(self, point: TuckerPoint, leverages: Array | float) -> Array:
        return np.fmin(self.deviances(point.to_dense()) / (1 - leverages), 1e300)

    def reweighted(self, robustness: Array, dispersion: float) -> FibreLoss:
        return replace(self, robustness=robustness)

    @property
    def least_variance(self) -> float:
        return self.known_scale or 1e-12 * float(np.mean(np.abs(self.least))) + 1e-200

    @cached_property
    def known_scale(self) -> float | None:
        """The least dispersion. An infinite target shows a discrete likelihood, which has 1."""
        if self.family.loss_scale:
            return self.family.loss_scale
        counts = (self.fibres.y % 1 == 0).all() and self.degrees < self.fibres.y.shape[1]
        runaway = np.ptp(self.targets, axis=1).max() > _RUNAWAY and (self.fibres.y == 0).any()
        return 1.0 if counts or runaway else None

    @property
    def weights(self) -> Array:
        """Each fibre's weight, after pruning."""
        return self.fibres.weights * self.robustness

    def predictors(self, array: Array) -> Array:
        """Return those of the fibres, given the dense tensor."""
        return self.fibres.picked(array) + self.fibres.offset

    def deviances(self, array: Array) -> Array:
        """Return each fibre's weighted deviance, before pruning."""
        with np.errstate(all="ignore"):
            losses = self.family.loss(self.fibres.y, self.predictors(array), **self.fibres.inputs)
        return 2 * self.fibres.weights * (losses - self.least)

    def curvatures(self, eta: Array) -> Array:
        """Return the mean weighted curvature of each fibre, in the directions that have any."""
        own = fibrewise.curvatures(self.family, self.fibres.y, eta, self.fibres.inputs)
        return self.weights * own.clip(0.0).sum(axis=1) / self.degrees

    def value_and_slopes(self, eta: Array) -> tuple[float, Array]:
        """Return the loss without the ridge, and each fibre's weighted gradient."""
        family, y, inputs, weights = self.family, self.fibres.y, self.fibres.inputs, self.weights
        with np.errstate(all="ignore"):
            losses, slopes = family.loss_and_gradient(y, eta, **inputs)
            kept, slopes = weights > 0, weights[:, None] * slopes
            slopes[~kept] = 0.0  # A pruned fibre gives 0, even if it overflowed.
            return float(weights[kept] @ (losses - self.least)[kept]), slopes

    def _at(self, array: Array, eta: Array) -> tuple[float, Array]:
        """Return the loss and its dense gradient, given the dense tensor and the predictors."""
        value, slopes = self.value_and_slopes(eta)
        gradient = self.fibres.spread(slopes)
        if self.ridge:
            value += self.ridge * float(np.vdot(array, array)) / 2
            gradient += self.ridge * array
        return value, gradient

    def value(self, array: Array) -> float:
        kept = self.robustness > 0
        deviance = self.robustness[kept] @ FibreLoss.deviances(self, array)[kept]
        return float(deviance + self.ridge * np.vdot(array, array)) / 2

    def euclidean_gradient(self, array: Array) -> Array:
        return self._at(array, self.predictors(array))[1]

    def _curvatures_along(self, own: Array) -> Array:
        """Return the total curvature of each place in a fibre, given that of each cell."""
        return np.full(own.shape[1], self.weights @ own.sum(axis=1) / self.degrees)

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        with np.errstate(all="ignore"):
            array = point.to_dense()
            eta = self.predictors(array)
            value, gradient = self._at(array, eta)
            parts = factor_gradient(point, contract(gradient, point.factors))
        evaluation = Evaluation(point, value, parts)
        if not curvature or np.isinf(evaluation.cost):
            return evaluation
        own = fibrewise.curvatures(self.family, self.fibres.y, eta, self.fibres.inputs).clip(0.0)
        along = self._curvatures_along(own)
        each = self.weights * own.sum(axis=1)
        each *= along.mean() / (each.sum() or 1.0)
        sums = Totals(squares=np.vdot(gradient, gradient))
        for k, (index, side) in enumerate(zip(self.fibres.cells, point.shape, strict=True)):
            if k == self.fibres.along:
                sums["curvature", k] = along
            else:
                sums["curvature", k] = eta.shape[1] * np.bincount(index[:, 0], each, side)
        weights, noise = curvature_model(sums, point.shape, Ridge(self.ridge))
        return replace(evaluation, curvature=weights, noise=noise)
