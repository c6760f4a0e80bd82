"""Tensor regression with any family: the dense case of a loss through an operator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..families.base import Family
from ..families.constant import best_constant
from ..manifold.approximation import complete_array, hooi, retract
from ..manifold.charts import StiffFrame
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import Rank
from .through_operator import OperatorLoss

_MOVES = 8  # Newton steps that bring a start to the level.


class RegressionLoss(OperatorLoss):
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
        super().__init__(
            stacked.reshape(len(stacked), -1),
            responses,
            stacked.shape[1:],
            family,
            weights=weights,
            offset=offset,
            ridge=ridge,
            inputs=inputs,
        )

    def default_start(self, rank: Shape) -> TuckerPoint:
        return self.spectral_start(rank)

    def spectral_start(self, rank: Rank) -> TuckerPoint:
        """Return the HOOI of ``-grad L(0)``, scaled to minimise the loss.

        For random covariates this gradient points at the coefficient, whatever the family.
        Covariates with a common level are centred for it, and the point is then moved until
        that level predicts the best constant.
        """
        readings = self._readings
        if readings.level is None:
            return self._centred_start(rank, np.zeros(readings.operator.matrix.shape[1]), 0.0)
        mean, cells, family = readings.level.mean, readings.responses.store.sample, readings.family
        offset = 0.0 if cells.offset is None else cells.offset
        constant = best_constant(family, cells.y, cells.inputs, cells.weights, offset)
        point = self._centred_start(rank, mean, constant)
        for _ in range(_MOVES):
            miss = constant - float(mean @ point.to_dense().ravel())
            point = retract(point, StiffFrame(point, mean.reshape(self.shape)).rise(miss))
        return point

    def _centred_start(self, rank: Rank, mean: Array, constant: float) -> TuckerPoint:
        """Return the start for an intercept of ``constant`` and the covariates less ``mean``."""
        responses, operator = self._readings.responses, self._readings.operator
        slopes = responses.euclidean_gradient(np.full(responses.shape, constant))
        limit = np.quantile(np.abs(slopes), 0.95) or np.inf  # A few huge counts must not rule.
        slopes = slopes.clip(-limit, limit)
        descent = operator.to_dense(slopes.sum() * mean - operator.backward(slopes))
        point = hooi(descent, rank, max_iterations=10)
        array = point.to_dense()
        change = operator.forward(array.ravel()) - mean @ array.ravel()
        size = float(np.sqrt(np.mean(change**2))) or 1.0

        def cost(x: float) -> float:
            scale = np.exp(x) / size
            if not mean.any():  # This is the loss itself, to which a subclass may have added.
                return self.value(scale * array)
            ridge = self.ridge * np.sum((scale * array) ** 2) / 2
            return responses.value(constant + scale * change) + ridge

        grid = np.arange(-25.0, 40.0, 2.0)
        best = grid[np.argmin([cost(x) for x in grid])]
        with np.errstate(all="ignore"):
            search = scipy.optimize.minimize_scalar(cost, bounds=(best - 2, best + 2))
        return TuckerPoint(point.core * np.exp(search.x) / size, point.factors)
