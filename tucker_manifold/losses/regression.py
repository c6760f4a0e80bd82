"""Tensor regression with any family."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..data.labelled import Labels
from ..doubts import FitWarning
from ..families.base import Family
from ..families.constant import best_constant
from ..manifold.approximation import complete_array, hooi, retract
from ..manifold.charts import StiffDirection, StiffFrame
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import Rank
from .base import Loss, require_shape
from .entrywise import EntrywiseLoss
from .evaluation import Evaluation
from .ridge import require_ridge

_STIFF = 4.0  # Times the largest curvature that covariates with no level would give.
_MOVES = 8  # Newton steps that bring a start to the level.


def _column(values: Any, name: str, count: int) -> Any:
    if values is None or (np.ndim(values) == 0 and name != "responses"):
        return values
    if np.shape(values) != (count,):
        raise ValueError(
            f"{name} must have shape ({count},), one a sample, not {np.shape(values)}."
        )
    return np.asanyarray(values)[:, None]


class _Level(NamedTuple):
    """The mean of the covariates, and how they vary.

    ``variance`` is that of one covariate, apart from changes in the level itself. ``tensor``
    runs along the mean, and its norm is the typical size of the level in such deviations.
    """

    mean: Array
    variance: float
    tensor: Array


def _common_level(design: Array, seen: Array, shape: Shape) -> _Level | None:
    """Return the level of the observed covariates, if it rules their curvature."""
    count, width = int(seen.sum()), design.shape[1]
    mean = seen @ design / count
    size = float(np.linalg.norm(mean))
    if not size:
        return None
    unit, along, across = mean / size, 0.0, 0.0
    for rows in np.array_split(np.flatnonzero(seen), 1 + count * width // 2**20):
        centred = design[rows] - mean
        heights = centred @ unit
        along += float(heights @ heights) / count
        across += float(np.sum((centred - np.outer(heights, unit)) ** 2)) / count
    square, variance = size**2 + along, across / max(width - 1, 1)
    usual = variance * (1 + np.sqrt(width / count)) ** 2
    # Covariates that differ by rounding alone have no other direction to be slow in.
    if not _STIFF * usual < square < 1e28 * variance:
        return None
    return _Level(mean, variance, np.sqrt(square / variance) * unit.reshape(shape))


class RegressionLoss(Loss):
    """The loss ``sum_i w_i l(y_i, <X_i, T> + o_i) + ridge |T|^2 / 2`` of a coefficient ``T``.

    ``PrunedGradientDescent`` starts from :meth:`spectral_start` unless given a point.
    The covariates need not be centred, since its steps allow for their common level.

    Parameters
    ----------
    covariates : array_like
        The tensors ``X_i``, stacked with shape ``(n, d_1, ..., d_m)``.
    responses : array_like
        The ``n`` values ``y_i``. NaN means missing.
    family : Family or str
        The loss ``l`` of one sample.
    weights, offset : array_like, optional
        ``w`` and ``o``: a number, or one value a sample.
    ridge : float
        The strength of the penalty.
    inputs : mapping, optional
        The family's own inputs by name, each a number or one value a sample.

    Attributes
    ----------
    family : Family
    shape : tuple of int
        The shape of ``T``.
    ridge : float
    """

    def __init__(
        self,
        covariates: ArrayLike,
        responses: ArrayLike,
        family: Family | str = "gaussian",
        *,
        weights: Any = None,
        offset: Any = None,
        ridge: float = 0.0,
        inputs: Mapping[str, Any] | None = None,
    ) -> None:
        stacked = complete_array(covariates, "covariates")
        if stacked.ndim < 3:
            raise ValueError(f"covariates must have shape (n, d1, d2, ...), not {stacked.shape}.")
        count, self.shape = len(stacked), stacked.shape[1:]
        self._design = stacked.reshape(count, -1)
        self._samples = EntrywiseLoss(
            _column(responses, "responses", count),
            family,
            weights=_column(weights, "weights", count),
            offset=_column(offset, "offset", count),
            inputs={name: _column(v, name, count) for name, v in (inputs or {}).items()},
        )
        self.family, self.ridge = self._samples.family, require_ridge(ridge)
        if self.family.calibrates:
            warnings.warn(
                f"RegressionLoss does not estimate the free parameter of {self.family!r}, and "
                "takes its default. Give it a value, or use regress, which estimates it.",
                FitWarning,
                stacklevel=2,
            )
        seen = self._samples.store.summary.slice_counts[0] > 0
        self._level = _common_level(self._design, seen, self.shape)

    def _forward(self, array: Array) -> Array:
        return self._design @ np.reshape(array, (-1, 1))

    def _backward(self, values: Array) -> Array:
        return (values.T @ self._design).reshape(self.shape)

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        require_shape(self.shape, shape)
        return self

    def default_start(self, rank: Shape) -> TuckerPoint:
        return self.spectral_start(rank)

    def value(self, array: Array) -> float:
        return self._samples.value(self._forward(array)) + self.ridge * np.vdot(array, array) / 2

    def euclidean_gradient(self, array: Array) -> Array:
        slopes = self._samples.euclidean_gradient(self._forward(array))
        return self._backward(slopes) + self.ridge * array

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        product = self._samples.euclidean_hessian(self._forward(array), self._forward(direction))
        return self._backward(product) + self.ridge * direction

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        evaluation = super().evaluate_at(point, curvature=curvature)
        if self._level is None or np.isinf(evaluation.cost):
            return evaluation
        eta = self._forward(point.to_dense())
        curvatures = self._samples.euclidean_hessian(eta, np.ones(eta.shape))
        typical = self._level.variance * float(curvatures.clip(0.0).sum()) + self.ridge
        return replace(evaluation, stiff=StiffDirection(self._level.tensor, typical))

    def spectral_start(self, rank: Rank) -> TuckerPoint:
        """Return the HOOI of ``-grad L(0)``, scaled to minimise the loss.

        For random covariates this gradient points at the coefficient, whatever the family.
        Covariates with a common level are centred for it, and the point is then moved until
        that level predicts the best constant.
        """
        if self._level is None:
            return self._centred_start(rank, np.zeros(self._design.shape[1]), 0.0)
        mean, cells, family = self._level.mean, self._samples.store.sample, self._samples.working
        offset = 0.0 if cells.offset is None else cells.offset
        constant = best_constant(family, cells.y, cells.inputs, cells.weights, offset)
        point = self._centred_start(rank, mean, constant)
        for _ in range(_MOVES):
            miss = constant - float(mean @ point.to_dense().ravel())
            point = retract(point, StiffFrame(point, mean.reshape(self.shape)).rise(miss))
        return point

    def _centred_start(self, rank: Rank, mean: Array, constant: float) -> TuckerPoint:
        """Return the start for an intercept of ``constant`` and the covariates less ``mean``."""
        slopes = self._samples.euclidean_gradient(np.full((len(self._design), 1), constant))
        limit = np.quantile(np.abs(slopes), 0.95) or np.inf  # A few huge counts must not rule.
        slopes = slopes.clip(-limit, limit)
        descent = slopes.sum() * mean.reshape(self.shape) - self._backward(slopes)
        point = hooi(descent, rank, max_iterations=10)
        array = point.to_dense()
        change = self._forward(array) - mean @ array.ravel()
        size = float(np.sqrt(np.mean(change**2))) or 1.0

        def cost(x: float) -> float:
            scale = np.exp(x) / size
            if not mean.any():  # This is the loss itself, to which a subclass may have added.
                return self.value(scale * array)
            ridge = self.ridge * np.sum((scale * array) ** 2) / 2
            return self._samples.value(constant + scale * change) + ridge

        grid = np.arange(-25.0, 40.0, 2.0)
        best = grid[np.argmin([cost(x) for x in grid])]
        with np.errstate(all="ignore"):
            search = scipy.optimize.minimize_scalar(cost, bounds=(best - 2, best + 2))
        return TuckerPoint(point.core * np.exp(search.x) / size, point.factors)
