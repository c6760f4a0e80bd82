"""A sum of one loss a fibre."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..families import fibrewise
from ..families.base import Family
from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..storage.fibres import Fibres
from .base import Loss
from .curvature import curvature_model
from .evaluation import Evaluation
from .ridge import Ridge

_RUNAWAY = 10.0  # Predictors of one fibre that lie so far apart are on their way to infinity.
_PROBES = 200


@dataclass(frozen=True, eq=False)
class FibreLoss(Loss):
    """The loss ``sum_f w_f (l(y_f, T_f + o_f) - least_f) + ridge |T|^2 / 2`` over fibres ``f``.

    Attributes
    ----------
    targets, least : ndarray
        The predictors that fit each fibre best, and its loss there.
    degrees : int
        The degrees of freedom of one fibre.
    robustness : ndarray
        The share of its weight that pruning leaves each fibre.
    """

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
        return cls(fibres, family, targets, least, degrees, np.ones(len(y)))

    def take(self, rows: Any) -> FibreLoss:
        """Return the loss of some of the fibres."""
        arrays = {name: getattr(self, name)[rows] for name in ("targets", "least", "robustness")}
        return replace(self, fibres=self.fibres.take(rows), **arrays)

    @cached_property
    def known_scale(self) -> float | None:
        """The least dispersion. An infinite target shows a discrete likelihood, which has 1."""
        counts = (self.fibres.y % 1 == 0).all() and self.degrees < self.fibres.y.shape[1]
        runaway = np.ptp(self.targets, axis=1).max() > _RUNAWAY and (self.fibres.y == 0).any()
        return self.family.loss_scale or (1.0 if counts or runaway else None)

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

    def curvatures(self, array: Array) -> Array:
        """Return the mean weighted curvature of each fibre, in the directions that have any."""
        fibres = self.fibres
        own = fibrewise.curvatures(self.family, fibres.y, self.predictors(array), fibres.inputs)
        return self.weights * own.clip(0.0).sum(axis=1) / self.degrees

    def slopes(self, array: Array) -> Array:
        """Return the weighted gradient of each fibre."""
        slopes = self.family.gradient(self.fibres.y, self.predictors(array), **self.fibres.inputs)
        return np.where(self.weights[:, None] > 0, self.weights[:, None] * slopes, 0.0)

    def value(self, array: Array) -> float:
        kept = self.robustness > 0
        deviance = self.robustness[kept] @ self.deviances(array)[kept]
        return float(deviance + self.ridge * np.vdot(array, array)) / 2

    def euclidean_gradient(self, array: Array) -> Array:
        return self.fibres.spread(self.slopes(array)) + self.ridge * array

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        evaluation = super().evaluate_at(point)
        if not curvature or np.isinf(evaluation.cost):
            return evaluation
        each = np.broadcast_to(self.curvatures(point.to_dense())[:, None], self.fibres.y.shape)
        sums: Any = {"squares": 0.0}
        for k, (index, side) in enumerate(zip(self.fibres.cells, point.shape, strict=True)):
            sums["curvature", k] = np.bincount(index.ravel(), each.ravel(), side)
        return replace(
            evaluation, curvature=curvature_model(sums, point.shape, Ridge(self.ridge))[0]
        )
