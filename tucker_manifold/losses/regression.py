"""Tensor regression with any family."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..families.base import Family
from ..geometry.approximation import complete_array, hooi
from ..geometry.multilinear import Array, Shape
from ..geometry.point import TuckerPoint
from ..geometry.ranks import Rank
from ..storage.labelled import Labels
from .base import Loss, require_shape
from .entrywise import EntrywiseLoss
from .ridge import require_ridge


def _column(values: Any, name: str, count: int) -> Any:
    if values is None or (np.ndim(values) == 0 and name != "responses"):
        return values
    if np.shape(values) != (count,):
        raise ValueError(
            f"{name} must have shape ({count},), one a sample, not {np.shape(values)}."
        )
    return np.asanyarray(values)[:, None]


class RegressionLoss(Loss):
    """The loss ``sum_i w_i l(y_i, <X_i, T> + o_i) + ridge |T|^2 / 2`` of a coefficient ``T``.

    ``PrunedGradientDescent`` starts from :meth:`spectral_start` unless given a point.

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

    def spectral_start(self, rank: Rank) -> TuckerPoint:
        """Return the HOOI of ``-grad L(0)``, scaled to minimise the loss.

        For random covariates this gradient points at the coefficient, whatever the family.
        """
        slopes = self._samples.euclidean_gradient(np.zeros((len(self._design), 1)))
        limit = np.quantile(np.abs(slopes), 0.95) or np.inf  # A few huge counts must not rule.
        point = hooi(-self._backward(slopes.clip(-limit, limit)), rank, max_iterations=10)
        size = float(np.sqrt(np.mean(self._forward(point.to_dense()) ** 2))) or 1.0
        unit = point.to_dense() / size
        grid = np.arange(-25.0, 40.0, 2.0)
        best = grid[np.argmin([self.value(np.exp(x) * unit) for x in grid])]
        with np.errstate(all="ignore"):
            search = scipy.optimize.minimize_scalar(
                lambda x: self.value(np.exp(x) * unit), bounds=(best - 2, best + 2)
            )
        return TuckerPoint(point.core * np.exp(search.x) / size, point.factors)
